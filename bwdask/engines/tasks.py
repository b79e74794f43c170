"""The units of a search's work. Each takes the job first, and plain data in and out."""

import time
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.engines import engine
from bwdask.job import Job
from bwdask.physics.orbit import Orbit
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.tally import Tally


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


def search_tile(job: Job, number: int, engine_name: str) -> TileResult:
    """Search every template of a tile."""
    began, tile = time.perf_counter(), job.tiling.tile(number)
    tally = Tally(job.ranking, job.search.toplist.size, job.slots(tile.band), job.least_peak(tile.band))
    engine(engine_name)(job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return TileResult(number, tile.band, tally.toplist, tally.histogram, time.perf_counter() - began, tally.peaks)


def _some_segments(job: Job, band: int, segments: range, clipped: bool) -> BandData:
    some = replace(job.dataset, segments=job.dataset.segments[segments.start : segments.stop])
    return replace(job.band_data(band), dataset=some, clipped=clipped)


def _by_block(paths: Paths, segments: range, values: NDArray) -> NDArray:
    """From shape (templates, some segments, bins) to (templates, all blocks, bins)."""
    sums = np.zeros((len(values), paths.n_blocks, values.shape[2]))
    np.add.at(sums.swapaxes(0, 1), paths.block_of[segments], values.swapaxes(0, 1))
    return sums


def recompute_with_lal(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """LAL's 2F for each template, summed over some of the segments.

    In a tracked search it is kept apart for each block and each bin that a path can reach.
    """
    from bwdask.engines.lal_fstat import SegmentFstat

    data, paths = _some_segments(job, band, segments, clipped), job.ranking.paths
    cone, steps = 0, np.full(len(templates), 1 / (1.05 * job.dataset.longest_span))
    if paths:
        cone, steps = paths.cone, np.array([paths.grid_step(period) for period in templates[:, 2]])
    values = np.zeros((len(templates), len(segments), 2 * cone + 1))
    # Loading is what takes the time, so grids that agree to a hundredth of a bin share it.
    grids = np.round(100 * cone * np.log(steps))
    for rows in (np.flatnonzero(grids == grid) for grid in np.unique(grids)):
        for number, segment in enumerate(data.dataset.segments):
            fstat = SegmentFstat(data, segment, step := float(steps[rows[0]]))
            for row, one in zip(rows, templates[rows], strict=True):
                values[row, number] = fstat(Orbit.of(one), one[0] - cone * step, 2 * cone + 1, one[6])[0]
    return _by_block(paths, segments, values) if paths else values.sum(axis=(1, 2))


def recompute_singly(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """The same from the fast engine's series, one template at a time."""
    from bwdask.engines.fast.points import segment_values
    from bwdask.engines.tracking.points import reachable_values

    data, paths = _some_segments(job, band, segments, clipped), job.ranking.paths
    if paths:
        return _by_block(paths, segments, np.array([reachable_values(data, paths, one, ())[0] for one in templates]))
    return segment_values(data, templates)[..., 0].sum(axis=1)
