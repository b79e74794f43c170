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
from bwdask.store.files import consolidate, sync_folder, writing
from bwdask.store.schema import FORMAT_VERSION, TILE_RECORD, variable

_MOST_CHUNKS = 128
_LEAST_CHUNK_VALUES = 32_768


def _add(group: zarr.Group, name: str, sizes: dict[str, int], values: NDArray | None = None) -> zarr.Array:
    declared, (length, *rest) = variable(name), sizes.values()
    rows = max(ceil(length / _MOST_CHUNKS), _LEAST_CHUNK_VALUES // int(np.prod(rest)))
    array = group.create_array(
        name,
        shape=(length, *rest),
        chunks=(min(rows, length or rows), *rest),
        dtype=declared.dtype,
        fill_value=declared.fill,
        dimension_names=list(sizes),
        attributes=dict[str, Any](declared.attrs),
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )
    array[...] = declared.fill if values is None else values
    return array


def _add_bands(group: zarr.Group, job: Job) -> None:
    tiling, edges = job.tiling, job.ranking.histogram_edges
    bands, bins = {"band": tiling.n_bands}, {"bin": edges.size - 1}
    _add(group, "freq_low", bands, tiling.band_edges[:-1])
    _add(group, "freq_high", bands, tiling.band_edges[1:])
    _add(group, "n_tiles", bands, tiling.tiles)
    _add(group, "n_tiles_done", bands)
    _add(group, "bin_low", bins, edges[:-1])
    _add(group, "bin_high", bins, edges[1:])
    _add(group, "histogram", bands | bins)
    for name in job.ranking.stored:
        _add(group, name, bands | {"rank": job.band_toplist_size})


def _add_tiles(group: zarr.Group, job: Job) -> None:
    tiles = {"tile": job.tiling.n_tiles}
    for name in TILE_RECORD:
        _add(group, name, tiles)
    arrays = [_add(group, name, tiles) for name in ("band", "asini_low", "asini_high")]
    for start in range(0, tiles["tile"], step := arrays[0].chunks[0]):
        numbers = np.arange(start, min(start + step, tiles["tile"]))
        for array, values in zip(arrays, job.tiling.extents(numbers), strict=True):
            array[start : start + step] = values


def _add_segments(group: zarr.Group, job: Job) -> None:
    data = job.dataset
    segments = {"segment": len(data.segments)}
    _add(group, "start", segments, np.array([segment.start for segment in data.segments]))
    _add(group, "end", segments, np.array([segment.end for segment in data.segments]))
    if job.ranking.paths:
        _add(group, "block", segments, job.ranking.paths.block_of)
    for detector in data.detectors:
        counts = [sum(len(track) for track in one.tracks if track.detector == detector) for one in data.segments]
        _add(group, f"live_time_{detector}", segments, data.tsft * np.array(counts))


def _fill(folder: Path, job: Job, engine: str) -> None:
    attrs: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "complete": False,
        "n_segments": job.ranking.n_segments,
        "n_templates": 0,
        "n_tiles": job.tiling.n_tiles,
        "n_tiles_done": 0,
        "n_tiles_failed": 0,
        "rank_by": job.ranking.statistic,
        "self_check": "pending",
    }
    if job.ranking.has_fdot or job.ranking.paths:
        attrs["ref_time"] = job.search.space.ref_time
    with writing(folder) as target:
        root = zarr.create_group(target, attributes=attrs, zarr_format=3)
        for name in (*job.ranking.stored, "mean2F"):
            _add(root, name, {"rank": 0})
        if job.ranking.paths:
            _add(root, "track", {"rank": 0, "segment": job.ranking.n_segments})
        _add_bands(root.create_group("bands"), job)
        peaks = root.create_group("peaks")
        for name in job.ranking.stored:
            _add(peaks, name, {"band": job.tiling.n_bands, "rank": job.slots(0).size})
        _add_tiles(root.create_group("tiles", attributes={"generation": 0, "share_done": 0.0, "failures": {}}), job)
        _add_segments(root.create_group("segments", attributes={"detectors": list(job.dataset.detectors)}), job)
        root.create_group("provenance", attributes=provenance.describe(job, engine))
        consolidate(target)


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
