"""A new, empty store. Every file that the search will need is made now, so their number never grows."""

import shutil
import tempfile
from math import ceil
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.job import Job
from bwdask.store import provenance
from bwdask.store.arrays import create_array
from bwdask.store.files import consolidate, sync_folder, writing
from bwdask.store.manifest import SEARCH_GROUPS, Manifest
from bwdask.store.schema import FORMAT_VERSION, TILE_RECORD, rank_dimension, variable

_MOST_CHUNKS = 128
_LEAST_CHUNK_VALUES = 32_768
_EXTENTS = ("tiles/band", "tiles/asini_low", "tiles/asini_high")


def _segment_columns(job: Job) -> dict[str, NDArray]:
    data = job.dataset
    columns = {"start": [one.start for one in data.segments], "end": [one.end for one in data.segments]}
    columns |= {name: values.tolist() for name, values in job.statistic.segment_columns().items()}
    for detector in data.detectors:
        counts = [
            sum(len(states) for states in one.detector_states if states.detector == detector) for one in data.segments
        ]
        columns[f"live_time_{detector}"] = [data.tsft * count for count in counts]
    return {name: np.array(values) for name, values in columns.items()}


def fixed_values(job: Job, path: str, rows: range) -> NDArray | None:
    """Rows of an array that follows from the job alone. None for one that holds results."""
    tiling, edges, (group, _, name) = job.tiling, job.statistic.histogram_edges, path.rpartition("/")
    if path in _EXTENTS:
        return tiling.extents(np.array(rows))[_EXTENTS.index(path)]
    bands = {"freq_low": tiling.band_edges[:-1], "freq_high": tiling.band_edges[1:], "n_tiles": tiling.tiles}
    bands |= {"bin_low": edges[:-1], "bin_high": edges[1:]}
    columns = _segment_columns(job) if group == "segments" else bands if group == "bands" else {}
    return columns[name][rows.start : rows.stop] if name in columns else None


def _arrays(job: Job) -> dict[str, dict[str, int]]:
    """The dimensions of each array, by its path."""
    ranking, bands, bins = job.statistic, {"band": job.tiling.n_bands}, {"bin": job.statistic.histogram_edges.size - 1}
    arrays = {name: {"rank": 0} for name in (*ranking.stored_names, "mean2F")}
    for name in ranking.track_names:
        arrays[name] = {"rank": 0, "segment": ranking.n_segments}
    arrays |= {f"bands/{name}": bands for name in ("freq_low", "freq_high", "n_tiles", "n_tiles_done")}
    arrays |= {"bands/bin_low": bins, "bands/bin_high": bins, "bands/histogram": bands | bins}
    for group, size in (("bands", job.band_toplist_size), ("peaks", job.slots(0).size)):
        arrays |= {f"{group}/{name}": bands | {rank_dimension(group, False): size} for name in ranking.stored_names}
    arrays |= {path: {"tile": job.tiling.n_tiles} for path in (*(f"tiles/{name}" for name in TILE_RECORD), *_EXTENTS)}
    return arrays | {f"segments/{name}": {"segment": ranking.n_segments} for name in _segment_columns(job)}


def root_attrs(job: Job) -> dict[str, Any]:
    """Those that never change."""
    attrs = {"n_segments": job.statistic.n_segments, "n_tiles": job.tiling.n_tiles, "rank_by": job.statistic.name}
    has_epoch = job.statistic.has_fdot or job.statistic.is_tracked
    return {"format_version": FORMAT_VERSION} | attrs | ({"ref_time": job.search.space.ref_time} if has_epoch else {})


def _fill(folder: Path, job: Job, engine: str) -> None:
    counts = dict.fromkeys(("complete", "n_templates", "n_tiles_done", "n_tiles_failed"), 0)
    attrs: dict[str, Any] = {
        "tiles": {"generation": 0, "share_done": 0.0, "failures": {}},
        "segments": {"detectors": list(job.dataset.detectors)},
        "provenance": provenance.describe(job, engine),
    }
    with writing(folder) as target:
        root = zarr.create_group(target, attributes=root_attrs(job) | counts | {"self_check": "pending"}, zarr_format=3)
        groups = {name: root.create_group(name, attributes=attrs.get(name)) if name else root for name in SEARCH_GROUPS}
        for path, sizes in _arrays(job).items():
            (group, _, name), (length, *rest) = path.rpartition("/"), sizes.values()
            step, declared = max(ceil(length / _MOST_CHUNKS), _LEAST_CHUNK_VALUES // int(np.prod(rest))), variable(name)
            array = create_array(groups[group], name, sizes, min(step, length or step), declared.dtype, declared.attrs)
            for first in range(0, length, step):
                values = fixed_values(job, path, range(first, min(first + step, length)))
                array[first : first + step] = declared.fill if values is None else values
        consolidate(target)
        Manifest.begin(target, SEARCH_GROUPS)


def create_store(path: Path, job: Job, engine: str) -> None:
    """Make the store unless something is there already. It is built aside and renamed, so it is never half made."""
    if path.exists() and (not path.is_dir() or any(path.iterdir())):
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=f".{path.name}.new-", dir=path.parent))
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose a writable place with free space.") from None
    try:
        _fill(aside / "store", job, engine)
        with writing(path):
            try:
                (aside / "store").rename(path.resolve())
            except OSError:
                # Another run got there first: the lock and the provenance decide what happens next.
                if not (path / "zarr.json").exists():
                    raise
            sync_folder(path.parent)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
