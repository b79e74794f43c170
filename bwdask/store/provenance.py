"""What a store remembers of its search, and whether a later run is the same one."""

import hashlib
import sys
from collections.abc import Iterator
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from bwdask.errors import InputError
from bwdask.job import Job
from bwdask.search.model import Search
from bwdask.store.manifest import MANIFEST
from bwdask.store.reading import StorePath, group_attrs, stated_format
from bwdask.versions import package_versions

# Files may move, and a target may be renamed: the data's own identity covers what the files hold.
_FREE_TO_CHANGE = (
    *("data.sfts", "data.lines", "data.simulate.observing", "data.simulate.timestamps"),
    *("segments.file", "segments.within", "target.name"),
)


def _identity(job: Job) -> dict[str, Any]:
    tiling = job.tiling
    layout = hashlib.sha256(tiling.cells.tobytes() + tiling.tiles.tobytes()).hexdigest()
    return {"search": job.search.to_dict(), "data": job.dataset.identity(), "tile_layout": layout}


def describe(job: Job, engine: str) -> dict[str, Any]:
    """The attributes of the provenance group."""
    return _identity(job) | {
        "engine": engine,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": [this_environment()],
        "notes": list(job.dataset.notes),
        "validated_files": "",
        "trials": asdict(job.trials),
    }


def this_environment() -> dict[str, str]:
    return {"python": sys.version.split()[0], **package_versions()}


def _differences(stored: Any, given: Any, name: str) -> Iterator[str]:
    if name in _FREE_TO_CHANGE or stored == given:
        return
    if name == "injection" and len(stored or ()) == len(given or ()):
        stored, given = dict(enumerate(stored)), dict(enumerate(given))
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in {**stored, **given}:
            yield from _differences(stored.get(key), given.get(key), f"{name}.{key}".lstrip("."))
    else:
        yield f"  {name}: found {given}, but the store has {stored}"


def require_same(store: Path, job: Job, engine: str | None = None) -> None:
    """Refuse a store that belongs to another search, other data or another engine."""
    stored, given = group_attrs(store, "provenance"), _identity(job)
    checks = {
        "another search": _differences(stored["search"], given["search"], ""),
        "other data": _differences(stored["data"], given["data"], ""),
        "another engine": _differences(stored["engine"], engine or stored["engine"], "engine"),
        "another layout of tiles": _differences(stored["tile_layout"], given["tile_layout"], "tile layout"),
    }
    for what, differences in checks.items():
        if listed := "\n".join(differences):
            has_results = group_attrs(store)["n_tiles_done"]
            remedy = "Undo the difference, or use a new store" if has_results else "It holds no results, so delete it"
            raise InputError(f"{store} belongs to {what}:\n{listed}\nNothing was changed. {remedy}.")


def joins_sfts(store: StorePath) -> bool:
    """Whether overlapping SFTs are joined for this store, or for a new one there."""
    path = Path(store).expanduser()
    return stated_format(path) != 1 or (path / MANIFEST).exists()


def stored_search(store: Path) -> Search:
    return Search(**group_attrs(store, "provenance")["search"])
