"""The grid of setups among which a budget is shared out: each one's depth, and its cost in each part of the band."""

from dataclasses import dataclass
from enum import IntEnum
from math import ceil
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import BLOCK_DRIFT
from bwdask.bank.wandering import longest_segment
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.recutting import ROUNDING, Recutter, prepare_with_any_tiles, segment_lengths
from bwdask.forecast.wandering import WanderingSignals, midpoints
from bwdask.job import Job
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import Sensitivity

# The grid is a choice, not tuned: mismatches about a factor of 1.5 apart, and down to 1 / 128 of the data.
MISMATCHES = (2.5, 1.7, 1.15, 0.8, 0.55, 0.37, 0.25, 0.17, 0.11, 0.07, 0.04, 0.02)
_MOST_HALVINGS = 7
# A finer grid of frequencies makes a tracked search dear, and hardly deeper.
_FINEST_TRACKED = 0.17
# The steps from a point to its neighbours, in length, mismatch and halvings. Each is taken both ways. The last three
# trade one against another at about the same cost or depth.
_MOVES = ((1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, -1))
# The losses to the bank and to wandering are combined from this many quantiles of each.
_N_QUANTILES = 24


class Tracking(IntEnum):
    """Whether a setup tracks the frequency, and with blocks of what length."""

    NONE = 0
    USUAL_BLOCKS = 1
    LONG_BLOCKS = 2
    SHORT_BLOCKS = 3


_BLOCK_FACTORS = {Tracking.LONG_BLOCKS: 2.0, Tracking.SHORT_BLOCKS: 0.5}


class GridPoint(NamedTuple):
    """A setup, as steps from the longest segments, from the coarsest bank, and from all of the data by halves."""

    length: int
    mismatch: int
    halvings: int
    tracking: Tracking

    def neighbours(self) -> list["GridPoint"]:
        """List the points one move away. Some may lie outside the grid."""
        points = []
        for length, mismatch, halvings in _MOVES:
            for sign in (1, -1):
                moved = self._replace(
                    length=self.length + sign * length,
                    mismatch=self.mismatch + sign * mismatch,
                    halvings=self.halvings + sign * halvings,
                )
                points.append(moved)
        trackings = [Tracking.USUAL_BLOCKS] if self.tracking == Tracking.NONE else list(Tracking)
        return points + [self._replace(tracking=tracking) for tracking in trackings]


@dataclass
class Setup:
    """A search of the whole band, and its 90% depth.

    `seconds` has the time on one core for each part of the band, and is infinite where the setup cannot run. It is a
    quick estimate until `is_fully_costed`.
    """

    search: Search
    depth: float
    seconds: NDArray
    is_fully_costed: bool = False


def sensitivity_under(job: Job, max_fdot: float) -> Sensitivity:
    """Return a search's sensitivity to signals that wander at `max_fdot` Hz/s.

    A statistic that follows wandering has a sensitivity for its own rate, which is returned as it is.
    """
    sensitivity = sensitivity_of(job)
    if job.statistic.max_fdot or not max_fdot:
        return sensitivity
    quantiles = midpoints(_N_QUANTILES)
    kept_by_bank = 1 - np.quantile(sensitivity.losses, quantiles)
    kept_despite_wandering = 1 - np.quantile(WanderingSignals(job.dataset).losses(max_fdot), quantiles)
    return sensitivity_of(job, 1 - np.outer(kept_by_bank, kept_despite_wandering).ravel())


class SetupGrid:
    """The setups for a search whose band is cut into parts at `edges` Hz, with segments of at most `longest` s.

    `tried` has each point that has been worked out, with its setup, or None if it has no usable one.
    """

    def __init__(self, search: Search, edges: NDArray, longest: float | None) -> None:
        self._edges = edges
        self._recutter = Recutter(search)
        self._max_fdot = search.wandering.max_fdot if search.wandering else 0.0
        longest = min(self._recutter.span, longest or np.inf)
        if self._max_fdot:
            longest = min(longest, longest_segment(self._max_fdot))
        self._durations = segment_lengths(self._recutter.span, ceil(longest))
        self._datasets: dict[tuple[int, int], DataSet] = {}
        self.tried: dict[GridPoint, Setup | None] = {}

    def starting_points(self) -> list[GridPoint]:
        """List points from the cheapest to nearly the deepest."""
        shortest = len(self._durations) - 1
        short = max(0, shortest - 2)
        long = min(shortest, 2)
        cheap = [GridPoint(short, 1, halvings, Tracking.NONE) for halvings in (_MOST_HALVINGS, 4, 2, 0)]
        return [
            *cheap,
            GridPoint(length=shortest // 2, mismatch=4, halvings=0, tracking=Tracking.NONE),
            GridPoint(length=long, mismatch=3, halvings=0, tracking=Tracking.USUAL_BLOCKS),
            GridPoint(length=long, mismatch=0, halvings=1, tracking=Tracking.USUAL_BLOCKS),
        ]

    def try_point(self, point: GridPoint) -> None:
        """Work out a point's depth and a quick estimate of its cost, and add it to `tried`."""
        self.tried[point] = None
        if not self._is_worth_trying(point):
            return
        search = self._search_at(point)
        try:
            job = self._job(point, search)
        except InputError:
            # It has no usable segment, or too many of something.
            return
        if job.statistic.remarks():
            # The statistic does not suit these segments.
            return
        depth = self._recutter.depth(sensitivity_under(job, self._max_fdot), job.dataset)
        self.tried[point] = Setup(search, depth, self._part_seconds(job, quick=True))

    def cost_fully(self, point: GridPoint, setup: Setup) -> None:
        """Replace a setup's quick estimate with the full one."""
        setup.seconds = self._part_seconds(self._job(point, setup.search), quick=False)
        setup.is_fully_costed = True

    def _usual_block(self, duration: float) -> float:
        """Return the length (s) of a block in which the frequency stays within a bin of segments of `duration` s."""
        return BLOCK_DRIFT / (duration * self._max_fdot)

    def _is_worth_trying(self, point: GridPoint) -> bool:
        is_on_grid = (
            0 <= point.length < len(self._durations)
            and 0 <= point.mismatch < len(MISMATCHES)
            and 0 <= point.halvings <= _MOST_HALVINGS
        )
        if not is_on_grid or point.tracking == Tracking.NONE:
            return is_on_grid
        if not self._max_fdot or MISMATCHES[point.mismatch] < _FINEST_TRACKED:
            return False
        if point.tracking == Tracking.USUAL_BLOCKS:
            return True
        # Blocks of one segment are all alike. So these blocks, or the usual ones, must hold at least two.
        duration = self._durations[point.length]
        return self._usual_block(duration) * max(1, _BLOCK_FACTORS[point.tracking]) >= 2 * duration

    def _search_at(self, point: GridPoint) -> Search:
        duration = self._durations[point.length]
        count = ceil(self._recutter.span / duration / 2**point.halvings - ROUNDING)
        wandering: dict[str, Any] | None = None
        if point.tracking != Tracking.NONE:
            wandering = {"max_fdot": self._max_fdot, "block": None}
            if point.tracking in _BLOCK_FACTORS:
                wandering["block"] = round(self._usual_block(duration) * _BLOCK_FACTORS[point.tracking])
        bank = {"max_mismatch": MISMATCHES[point.mismatch]}
        return self._recutter.recut(duration, count).replace(bank=bank, wandering=wandering)

    def _job(self, point: GridPoint, search: Search) -> Job:
        segmentation = (point.length, point.halvings)
        if segmentation not in self._datasets:
            self._datasets[segmentation] = self._recutter.dataset(search)
        # The whole band may have more tiles than a run may have, where its parts do not.
        return prepare_with_any_tiles(search, self._datasets[segmentation])

    def _part_seconds(self, job: Job, quick: bool) -> NDArray:
        cost = estimate_cost(job, quick)
        band_edges = job.tiling.band_edges
        if np.ptp(band_edges):
            seconds_below = np.append(0, np.cumsum(cost.band_seconds["fast"]))
            # Each part is a search of its own, with its own closing check.
            seconds = np.diff(np.interp(self._edges, band_edges, seconds_below)) + cost.check_seconds
        else:
            seconds = np.array([cost.seconds["fast"]])
        memory = np.interp(self._edges[1:], band_edges[1:], cost.band_memory)
        return np.where(memory <= WORKER_MEMORY, seconds, np.inf)
