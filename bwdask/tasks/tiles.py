"""The units of a search's work. Each takes the job first, and plain data in and out.

A worker imports the module of each task that it runs, so tasks live apart from Dask, Zarr and the dashboard.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.tasks.band_levels import BandLevel, measure_band_level


@dataclass(frozen=True)
class TileResult:
    """What one tile found, and the `seconds` that it took. A band's first tile also brings the band's `level`."""

    number: int
    band: int
    toplist: NDArray
    histogram: NDArray
    seconds: float
    peaks: NDArray
    level: BandLevel | None = None

    @property
    def n_templates(self) -> int:
        return int(self.histogram.sum())

    @property
    def loudest(self) -> float:
        """The highest score in the toplist; NaN if the tile has no templates."""
        return float(self.toplist["score"].max()) if len(self.toplist) else np.nan


TileFunction = Callable[[Job, int, str], TileResult]


def search_tile(job: Job, number: int, engine_name: str) -> TileResult:
    """Search every template of a tile."""
    began = time.perf_counter()
    tile = job.tiling.tile(number)
    tally = job.tally(tile.band)
    job.statistic.search(engine_name, job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return TileResult(number, tile.band, tally.toplist, tally.histogram, time.perf_counter() - began, tally.peaks)


def trimmed(tile: TileFunction, job: Job, number: int, engine_name: str, floor: float) -> TileResult:
    """Search a tile, and leave out the entries that rank below `floor`. The entry with the highest score stays."""
    result = tile(job, number, engine_name)
    entries = result.toplist
    is_kept = (entries["rank"] >= floor) | (entries["score"] == result.loudest)
    is_first = number == job.tiling.first_tiles[result.band]
    return replace(result, toplist=entries[is_kept], level=measure_band_level(job, result.band) if is_first else None)
