"""A store's provenance: the search, data and programs that made it, and whether a later run is the same search."""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import asdict, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from bwdask.console import say
from bwdask.data.dataset import LOCAL_NOISE_KEY
from bwdask.errors import InputError
from bwdask.job import Job
from bwdask.search.model import Search
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.statistics.registry import stored_statistic_type
from bwdask.store.format_versions import format_of
from bwdask.store.reading import StorePath, group_attrs
from bwdask.versions import package_versions

# Files may move, and the data's identity covers what they hold. Of the target, only its position enters the search.
_KEYS_FREE_TO_CHANGE = (
    "data.sfts",
    "data.lines",
    "data.simulate.observing",
    "data.simulate.timestamps",
    "segments.file",
    "segments.within",
    "target.name",
    "target.distance",
    "target.flux",
    "target.inclination",
    "target.psi",
)
_BEGUN_BY = "This search was begun by"


def _identity(job: Job) -> dict[str, Any]:
    """Return what must stay the same for all the tiles of a store: the search, the data and the tiles' layout."""
    tiling = job.tiling
    layout = hashlib.sha256(tiling.cells.tobytes() + tiling.tiles.tobytes()).hexdigest()
    return {"search": job.search.to_dict(), "data": job.dataset.identity(), "tile_layout": layout}


def _present_versions() -> dict[str, str]:
    return {"python": sys.version.split()[0], **package_versions()}


def describe(job: Job, engine: str) -> dict[str, Any]:
    """Return the attributes of a new store's provenance group."""
    return _identity(job) | {
        "engine": engine,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": [_present_versions()],
        "notes": list(job.dataset.notes),
        "validated_files": "",
        "trials": asdict(job.noise_law),
    }


def _program_name(versions: dict[str, str]) -> str:
    """Name the program that recorded these versions. Releases before 0.3.0 recorded no digest of their source."""
    return f"bwdask {versions['bwdask']} (source {versions.get('bwdask_source', 'not recorded')})"


def join_search(stored: dict[str, Any]) -> dict[str, Any]:
    """Count this program among those that search a store's tiles, and tell the user if it is not the only one.

    `stored` has the attributes of the provenance group. Returns their new `versions` and `notes`.
    """
    all_versions = list(stored["versions"])
    if _present_versions() not in all_versions:
        all_versions.append(_present_versions())

    first_program, *later_programs = dict.fromkeys(map(_program_name, all_versions))
    notes = [note for note in stored["notes"] if not note.startswith(_BEGUN_BY)]
    if later_programs:
        note = (
            f"{_BEGUN_BY} {first_program} and continued by {', then by '.join(later_programs)}. "
            "They search the same templates, but their values may differ slightly."
        )
        say(f"Note: {note}")
        notes.append(note)
    return {"versions": all_versions, "notes": notes}


def _differences(stored: Any, given: Any, key: str) -> Iterator[str]:
    """Yield a line for each value that differs between two nested tables. `key` is their dotted name."""
    if key in _KEYS_FREE_TO_CHANGE or stored == given:
        return
    if key == "injection" and len(stored or ()) == len(given or ()):
        stored = dict(enumerate(stored))
        given = dict(enumerate(given))
    if isinstance(stored, dict) and isinstance(given, dict):
        for name in stored | given:
            yield from _differences(stored.get(name), given.get(name), f"{key}.{name}".lstrip("."))
    else:
        yield f"  {key}: found {given}, but the store has {stored}"


def require_same(store: Path, job: Job, engine: str | None = None) -> None:
    """Refuse a store that belongs to another search, to other data or, if `engine` is given, to another engine."""
    stored = group_attrs(store, "provenance")
    given = _identity(job)
    checks = {
        "another search": _differences(stored["search"], given["search"], ""),
        "other data": _differences(stored["data"], given["data"], ""),
        "another engine": _differences(stored["engine"], engine, "engine") if engine else (),
        "another layout of tiles": _differences(stored["tile_layout"], given["tile_layout"], "tile layout"),
    }
    for owner, differences in checks.items():
        lines = "\n".join(differences)
        if lines:
            has_results = group_attrs(store)["n_tiles_done"] > 0
            remedy = "Undo the difference, or use a new store" if has_results else "It holds no results, so delete it"
            raise InputError(f"{store} belongs to {owner}:\n{lines}\nNothing was changed. {remedy}.")


def joins_sfts(store: StorePath) -> bool:
    """Return whether overlapping SFTs are joined for this store, or for a new store at this path."""
    return format_of(Path(store).expanduser()).joins_sfts


def with_stored_noise_estimate(store: Path, job: Job, quiet: bool = False) -> Job:
    """Return the job without the local estimate of the noise, if the store was begun before that existed."""
    if not job.dataset.cleaner.space or LOCAL_NOISE_KEY in group_attrs(store, "provenance")["data"]:
        return job
    if not quiet:
        say(
            f"Note: {store} was begun with the running median as its only estimate of the noise, and keeps that. "
            "A new store would follow bumps and unsteady lines too."
        )
    return replace(job, dataset=replace(job.dataset, cleaner=replace(job.dataset.cleaner, space=None)))


def stored_search(store: Path, **data: Any) -> Search:
    """Return the search that a store was made for, with these keys of [data] changed."""
    tables = group_attrs(store, "provenance")["search"]
    return Search(**(tables | {"data": tables["data"] | data}))


def stored_noise_law(store: Path) -> NoiseLaw:
    """Return the law of a store's score in Gaussian noise."""
    provenance = group_attrs(store, "provenance")
    return stored_statistic_type(provenance).noise_law_type(**provenance["trials"])
