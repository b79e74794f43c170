"""The grid of setups among which a budget is shared out: each one's depth, and its cost in each part of the band."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import BLOCK_DRIFT
from bwdask.bank.wandering import longest_segment
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.dataset import DataSet
from bwdask.data.loading import MAX_SEGMENTS, barycentre_source, cut_dataset
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.wandering import Wanderers
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import Sensitivity

SHORTEST_SEGMENT = 3 * 3600.0
MISMATCHES = (2.5, 1.7, 1.15, 0.8, 0.55, 0.37, 0.25, 0.17, 0.11, 0.07, 0.04, 0.02)
_HOURS = (3, 4, 6, 8, 12, 18)
_DAYS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 90, 120, 180, 360, np.inf)
_MOST_HALVINGS = 7
# A finer grid of frequencies makes a tracked search dear, and hardly deeper.
_FINEST_TRACKED = 0.17
_BLOCKS = {1: 1.0, 2: 2.0, 3: 0.5}
_QUANTILES = (np.arange(24) + 0.5) / 24


def segment_lengths(span: float, longest: float) -> list[float]:
    """Lengths (s) that divide `span` s evenly, longest first. They are just under round ones, whatever the limit."""
    rounds = np.append(3600 * np.array(_HOURS), 86400 * np.array(_DAYS))
    counts = np.maximum(1, np.ceil(span / rounds - 1e-6))
    lengths = np.unique(np.minimum(rounds, np.ceil(span / counts))[counts <= MAX_SEGMENTS])
    return lengths[lengths <= longest][::-1].tolist()


class Place(NamedTuple):
    """Steps from the longest segments, the coarsest bank and all of the data. `tracking` is 0, or a block's length."""

    length: int
    mismatch: int
    halvings: int
    tracking: int

    def neighbours(self) -> list["Place"]:
        moves = [(1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, -1)]
        moved = [np.add(self[:3], np.multiply(way, move)).tolist() for move in moves for way in (1, -1)]
        others = {0, 1, *_BLOCKS} if self.tracking else {1}
        return [Place(a, b, c, self.tracking) for a, b, c in moved] + [self._replace(tracking=one) for one in others]


@dataclass
class Setup:
    """`seconds` has each part's time on one core; infinite where it cannot run. It is a quick guess until `costed`."""

    search: Search
    depth: float
    seconds: NDArray
    costed: bool = False


def sensitivity_under(job: Job, max_fdot: float) -> Sensitivity:
    """A search's sensitivity to signals that wander at this rate (Hz/s). A tracked search has its own rate."""
    plain = sensitivity_of(job)
    if job.statistic.is_tracked or not max_fdot:
        return plain
    kept = (1 - np.quantile(losses, _QUANTILES) for losses in (plain.losses, Wanderers(job.dataset).losses(max_fdot)))
    return sensitivity_of(job, 1 - np.outer(*kept).ravel())


class Setups:
    """Setups for a search's space, which is cut into parts at `edges` Hz. Each is worked out when first asked for."""

    def __init__(self, search: Search, edges: NDArray, longest: float | None) -> None:
        self._search, self._edges, self._barycentred = search, edges, barycentre_source(search)
        self._rate = search.wandering.max_fdot if search.wandering else 0.0
        whole = cut_dataset(search, self._barycentred)
        self._start = whole.segments[0].start
        self._span = min(whole.segments[-1].end, self._barycentred.end) - self._start
        longest = min(self._span, longest or np.inf, longest_segment(self._rate) if self._rate else np.inf)
        self._durations = np.array(segment_lengths(self._span, ceil(longest)))
        self._datasets: dict[tuple[int, int], DataSet] = {}
        self.known: dict[Place, Setup | None] = {}

    def seeds(self) -> list[Place]:
        """Places from the cheapest to nearly the deepest."""
        last = self._durations.size - 1
        cheap = [Place(max(0, last - 2), 1, halvings, 0) for halvings in (_MOST_HALVINGS, 4, 2, 0)]
        return [*cheap, Place(last // 2, 4, 0, 0), Place(min(last, 2), 3, 0, 1), Place(min(last, 2), 0, 1, 1)]

    def _search_at(self, place: Place) -> Search | None:
        limits = (self._durations.size, len(MISMATCHES), _MOST_HALVINGS + 1)
        if not all(0 <= step < limit for step, limit in zip(place, limits, strict=False)):
            return None
        duration, mismatch, wandering = float(self._durations[place.length]), MISMATCHES[place.mismatch], None
        if place.tracking:
            if not self._rate or mismatch < _FINEST_TRACKED:
                return None
            block = BLOCK_DRIFT / (duration * self._rate)
            # Blocks of one segment are all alike.
            if place.tracking > 1 and max(block, block * _BLOCKS[place.tracking]) < 2 * duration:
                return None
            own = None if place.tracking == 1 else round(block * _BLOCKS[place.tracking])
            wandering = {"max_fdot": self._rate, "block": own}
        end = self._start + min(self._span, ceil(self._span / duration / 2**place.halvings - 1e-6) * duration)
        segments = self._search.segments.recut(duration, self._start, end)
        return self._search.replace(segments=segments, bank={"max_mismatch": mismatch}, wandering=wandering)

    def _job(self, place: Place, search: Search) -> Job:
        if (cut := (place.length, place.halvings)) not in self._datasets:
            self._datasets[cut] = cut_dataset(search, self._barycentred)
        # The whole band may have more tiles than a search is allowed, where its parts do not.
        return prepare(search.replace(bank={"tile_templates": 1e13}), self._datasets[cut])

    def _seconds(self, job: Job, quick: bool) -> NDArray:
        cost, edges = estimate_cost(job, quick), job.tiling.band_edges
        seconds = np.diff(np.interp(self._edges, edges, np.append(0, np.cumsum(cost.band_seconds["fast"]))))
        seconds += cost.check_seconds
        memory = np.interp(self._edges[1:], edges[1:], cost.band_memory)
        return np.where(memory <= WORKER_MEMORY, seconds if np.ptp(edges) else cost.seconds["fast"], np.inf)

    def add(self, place: Place) -> None:
        self.known[place] = None
        if search := self._search_at(place):
            try:
                job = self._job(place, search)
            except InputError:
                # No usable segment, or too many of something.
                return
            if job.statistic.remarks():
                return
            self.known[place] = Setup(
                search, sensitivity_under(job, self._rate).depth(0.9), self._seconds(job, quick=True)
            )

    def cost_fully(self, place: Place, setup: Setup) -> None:
        setup.seconds, setup.costed = self._seconds(self._job(place, setup.search), quick=False), True
