"""The units of a search's work. Each takes the job first, and plain data in and out.

A worker imports the module of each task that it runs, so tasks live apart from Dask, Zarr and the dashboard.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.engines import engine
from bwdask.job import Job
from bwdask.toplist.ranking import SUM2F


@dataclass(frozen=True)
class TileResult:
    number: int
    band: int
    toplist: NDArray
    histogram: NDArray
    seconds: float
    peaks: NDArray

    @property
    def n_templates(self) -> int:
        return int(self.histogram.sum())

    @property
    def loudest(self) -> float:
        return float(self.toplist[:, SUM2F].max()) if len(self.toplist) else np.nan


TileFunction = Callable[[Job, int, str], TileResult]


def search_tile(job: Job, number: int, engine_name: str) -> TileResult:
    """Search every template of a tile."""
    began, tile = time.perf_counter(), job.tiling.tile(number)
    tally = job.tally(tile.band)
    engine(engine_name)(job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return TileResult(number, tile.band, tally.toplist, tally.histogram, time.perf_counter() - began, tally.peaks)


def trimmed(tile: TileFunction, job: Job, number: int, engine_name: str, floor: float) -> TileResult:
    """A tile's result without the entries that are too weak to count. Its loudest stays."""
    result = tile(job, number, engine_name)
    entries = result.toplist
    return replace(result, toplist=entries[(entries[:, -1] >= floor) | (entries[:, SUM2F] == result.loudest)])
