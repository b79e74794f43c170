"""A new, empty store. Every file that the search will need is made now, so their number never grows."""

import shutil
import tempfile
from math import ceil, prod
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
from bwdask.store.format_versions import FORMAT_VERSION, rank_dimension
from bwdask.store.manifest import SEARCH_GROUPS, Manifest
from bwdask.store.metadata import METADATA, split_path
from bwdask.store.schema import TILE_RECORD, variable

# Shared file systems are slow with many small files. So an array has at most this many chunks, each with at least this
# many values. Both are choices, not tuned.
_MOST_CHUNKS = 128
_LEAST_CHUNK_VALUES = 32_768
# Where each tile lies, in the order in which `Tiling.extents` gives it.
_TILE_EXTENTS = ("band", "asini_low", "asini_high")


def _segment_columns(job: Job) -> dict[str, NDArray]:
    dataset = job.dataset
    columns = {
        "start": np.array([segment.start for segment in dataset.segments]),
        "end": np.array([segment.end for segment in dataset.segments]),
        **job.statistic.segment_columns(),
    }
    for detector in dataset.detectors:
        n_sfts = [
            sum(len(states) for states in segment.detector_states if states.detector == detector)
            for segment in dataset.segments
        ]
        columns[f"live_time_{detector}"] = dataset.tsft * np.array(n_sfts)
    return columns


def _band_columns(job: Job) -> dict[str, NDArray]:
    band_edges = job.tiling.band_edges
    bin_edges = job.statistic.histogram_edges
    return {
        "freq_low": band_edges[:-1],
        "freq_high": band_edges[1:],
        "n_tiles": job.tiling.tiles,
        "bin_low": bin_edges[:-1],
        "bin_high": bin_edges[1:],
    }


def fixed_values(job: Job, path: str, rows: range) -> NDArray | None:
    """Compute some rows of an array that follows from the job alone. Returns None for an array that holds results."""
    group, name = split_path(path)
    if group == "tiles" and name in _TILE_EXTENTS:
        return job.tiling.extents(np.array(rows))[_TILE_EXTENTS.index(name)]
    columns = {}
    if group == "segments":
        columns = _segment_columns(job)
    elif group == "bands":
        columns = _band_columns(job)
    return columns[name][rows.start : rows.stop] if name in columns else None


def fixed_root_attrs(job: Job) -> dict[str, Any]:
    """Return the attributes of the root that follow from the job alone."""
    attrs = {
        "format_version": FORMAT_VERSION,
        "n_segments": job.statistic.n_segments,
        "n_tiles": job.tiling.n_tiles,
        "rank_by": job.statistic.name,
    }
    if job.statistic.has_fdot or job.statistic.is_tracked:
        attrs["ref_time"] = job.search.space.ref_time
    return attrs


def _array_sizes(job: Job) -> dict[str, dict[str, int]]:
    """Return the length of each dimension of each array, by the array's path."""
    statistic = job.statistic
    bands = {"band": job.tiling.n_bands}
    bins = {"bin": statistic.histogram_edges.size - 1}
    segments = {"segment": statistic.n_segments}

    # The overall toplist starts empty, and grows.
    sizes = {name: {"rank": 0} for name in (*statistic.stored_names, "mean2F")}
    for name in statistic.track_names:
        sizes[name] = {"rank": 0} | segments

    for name in ("freq_low", "freq_high", "n_tiles", "n_tiles_done"):
        sizes[f"bands/{name}"] = bands
    sizes["bands/bin_low"] = bins
    sizes["bands/bin_high"] = bins
    sizes["bands/histogram"] = bands | bins
    for group, length in {"bands": job.band_toplist_size, "peaks": job.slots(0).size}.items():
        for name in statistic.stored_names:
            sizes[f"{group}/{name}"] = bands | {rank_dimension(group, matches_root=False): length}

    for name in (*TILE_RECORD, *_TILE_EXTENTS):
        sizes[f"tiles/{name}"] = {"tile": job.tiling.n_tiles}
    for name in _segment_columns(job):
        sizes[f"segments/{name}"] = segments
    return sizes


def _write_array(group: zarr.Group, path: str, sizes: dict[str, int], job: Job) -> None:
    """Create an array, and write every chunk of it."""
    _, name = split_path(path)
    n_rows, *row_shape = sizes.values()
    rows_per_chunk = max(ceil(n_rows / _MOST_CHUNKS), _LEAST_CHUNK_VALUES // prod(row_shape))
    if n_rows:
        rows_per_chunk = min(rows_per_chunk, n_rows)

    declaration = variable(name)
    array = create_array(group, name, sizes, rows_per_chunk, declaration.dtype, declaration.attrs)
    for first in range(0, n_rows, max(1, rows_per_chunk)):
        rows = range(first, min(first + rows_per_chunk, n_rows))
        values = fixed_values(job, path, rows)
        array[rows.start : rows.stop] = declaration.fill if values is None else values


def _write_empty_store(folder: Path, job: Job, engine: str) -> None:
    progress = {"complete": 0, "n_templates": 0, "n_tiles_done": 0, "n_tiles_failed": 0, "self_check": "pending"}
    attrs: dict[str, Any] = {
        "tiles": {"generation": 0, "share_done": 0.0, "failures": {}},
        "segments": {"detectors": list(job.dataset.detectors)},
        "provenance": provenance.describe(job, engine),
    }
    with writing(folder) as target:
        root = zarr.create_group(target, attributes=fixed_root_attrs(job) | progress, zarr_format=3)
        groups = {name: root.create_group(name, attributes=attrs.get(name)) if name else root for name in SEARCH_GROUPS}
        for path, sizes in _array_sizes(job).items():
            group, _ = split_path(path)
            _write_array(groups[group], path, sizes, job)
        consolidate(target)
        Manifest.begin(target, SEARCH_GROUPS)


def create_store(path: Path, job: Job, engine: str) -> None:
    """Make a store, unless something is there already. It is built aside and renamed, so it is never half made."""
    is_taken = path.exists() and (not path.is_dir() or any(path.iterdir()))
    if is_taken:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        aside = Path(tempfile.mkdtemp(prefix=f".{path.name}.new-", dir=path.parent))
    except OSError as error:
        raise InputError(f"Cannot create {path}: {error.strerror}. Choose a writable place with free space.") from None
    try:
        _write_empty_store(aside / "store", job, engine)
        with writing(path):
            try:
                (aside / "store").rename(path.resolve())
            except OSError:
                # If another run got there first, the lock and the provenance decide what happens next.
                if not (path / METADATA).exists():
                    raise
            sync_folder(path.parent)
    finally:
        shutil.rmtree(aside, ignore_errors=True)
