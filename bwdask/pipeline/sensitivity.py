"""The store's group "sensitivity": each band's noise, and the SFTs' times. With it, limits need no SFTs."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.data.absent import AbsentSfts
from bwdask.job import Job
from bwdask.pipeline.resumable import TaskLog
from bwdask.store.groups import write_group
from bwdask.store.reading import has_group, read_group
from bwdask.store.schema import declared
from bwdask.tasks.band_levels import BandLevel, measure_band_level, reference_band

GROUP = "sensitivity"
_MATRIX = ("detector", "row", "column")
# A matrix gets this share of its trace on its diagonal before it is factored, in case a detector has very little data.
_RIDGE = 1e-12


def _log(store: Path) -> TaskLog:
    return TaskLog(store / f".{GROUP}.unfinished")


def _task(band: int) -> Task:
    return Task(band, measure_band_level, (band,))


def note_band_level(store: Path, band: int, level: BandLevel) -> None:
    """Log a band's level that a tile has measured, so that the band need not be read again for it."""
    if not (store / GROUP).exists():
        _log(store).record(_task(band), level)


def _as_dataset(job: Job, levels: list[BandLevel]) -> xr.Dataset:
    source = job.dataset.source
    variables = (
        declared(("band", *_MATRIX), band_antenna=[np.sum(level.antennas, axis=0) for level in levels])
        | declared(("segment", *_MATRIX), segment_antenna=levels[reference_band(job)].antennas)
        | declared(("band", "quantile"), response=[level.responses for level in levels])
    )
    for detector, times in source.times.items():
        variables |= declared(f"sft_{detector}", **{f"sft_start_{detector}": times})
    return xr.Dataset(variables, attrs={"tsft": source.tsft, "taper": source.taper})


def stored_sensitivity(store: Path, job: Job, open_pool: Callable[[], AbstractContextManager[Pool]]) -> xr.Dataset:
    """Read the group. If the store lacks it, measure the bands that are not in the log yet, and write it."""
    if not has_group(store, GROUP):
        bands = range(job.tiling.n_bands)
        log = _log(store)
        results = log.compute([[_task(band)] for band in bands], "bands' levels", open_pool, kind=GROUP, quiet=True)
        write_group(store, GROUP, _as_dataset(job, [BandLevel(*results[band]) for band in bands]))
        log.discard()
    return read_group(store, GROUP)


def _cholesky_factors(matrices: NDArray) -> NDArray:
    traces = np.einsum("...ii->...", matrices)[..., None, None]
    return np.linalg.cholesky(matrices + _RIDGE * traces * np.eye(2))


def antennas_by_segment(band_antenna: NDArray, segment_antenna: NDArray) -> NDArray:
    """Share a band's antenna matrices among the segments, in the proportions of the reference band's `segment_antenna`.

    `band_antenna` has the shape (detectors, 2, 2). `segment_antenna` and the result have (segments, detectors, 2, 2).
    """
    to_band = _cholesky_factors(band_antenna) @ np.linalg.inv(_cholesky_factors(segment_antenna.sum(axis=0)))
    return to_band @ segment_antenna @ to_band.swapaxes(1, 2)


def absent_sfts(store: Path, problem: str) -> AbsentSfts:
    """Stand in for a search's SFTs, which cannot be read for the reason `problem`."""
    stored = read_group(store, GROUP)
    names = sorted(str(name) for name in stored if str(name).startswith("sft_start_"))
    times = {name.removeprefix("sft_start_"): stored[name].values for name in names}
    return AbsentSfts(stored.attrs["tsft"], stored.attrs["taper"], True, times, (), problem)
