"""The running toplist, peaks and histogram of the templates searched so far."""

import numpy as np
from numpy.typing import NDArray

from bwdask.search.fields import Interval
from bwdask.toplist.ranking import HISTOGRAM_BINS, SUM2F, Ranking, merge
from bwdask.toplist.slots import Slots

_NO_SLOTS = Slots(Interval(0, 0), Interval(0, 0), 1)


class Tally:
    """Keeps the best `size` templates, and the `peaks` of the `slots` among those whose sum2F reaches `least_peak`.

    Templates that rank below `least` need not be offered. A `copy` takes offers without changing the original.
    Its histogram will be added to those of `n_tiles` tiles in all, so a sample for it can be the smaller.
    """

    def __init__(
        self,
        ranking: Ranking,
        size: int,
        slots: Slots = _NO_SLOTS,
        least_peak: float = np.inf,
        least: float = -np.inf,
        n_tiles: int = 1,
    ) -> None:
        self.ranking, self.size, self.slots, self.least_peak, self._least = ranking, size, slots, least_peak, least
        self.peaks, self.n_tiles = ranking.empty(), n_tiles
        self.histogram = np.zeros(HISTOGRAM_BINS, np.int64)
        self._toplist = ranking.empty()
        self._waiting: tuple[NDArray, ...] = ()

    @property
    def floor(self) -> tuple[float, float]:
        """The statistic and frequency of an entry that a template must beat to be worth offering."""
        return (
            (self._toplist[-1, -1], self._toplist[-1, 0]) if len(self._toplist) == self.size else (self._least, np.inf)
        )

    @property
    def toplist(self) -> NDArray:
        self._settle()
        return self._toplist

    @property
    def least_score(self) -> float:
        """No template below this score is worth offering."""
        return min(float(self.ranking.needs(self.floor[0])[0]), self.least_peak)

    def may_count(self, entries: NDArray) -> NDArray:
        """Which entries, whose network's score is all that is known, could enter the toplist or the peaks."""
        self._settle()
        needs, scores = self.ranking.needs(self.slots.heights(self.peaks))[0], entries[:, SUM2F]
        as_peak = scores >= np.maximum(self.least_peak, needs[self.slots.of(entries)])
        return as_peak | (scores >= self.ranking.needs(self.floor[0])[0])

    def worth_offering(self, templates: NDArray, sums: NDArray) -> NDArray:
        """Which of these templates can enter the toplist or the peaks, for an engine that pays to offer one."""
        if not np.isfinite(sums).all():
            raise FloatingPointError(f"2F is not finite near {templates[0, 0]:.5f} Hz: check the noise level")
        ranks, slots, loud = self.ranking.rank(sums), self.slots.of(templates), sums[:, 0] >= self.least_peak
        last = np.partition(ranks, -self.size)[-self.size] if ranks.size > self.size else -np.inf
        heights = self.slots.heights(self.peaks)
        np.maximum.at(heights, slots[loud], ranks[loud])
        return (ranks >= max(last, self.floor[0])) | (loud & (ranks >= heights[slots]))

    def offer(self, templates: NDArray, sums: NDArray, best_paths: NDArray | None = None) -> None:
        """Consider templates for the toplist; see `Ranking.entries`."""
        if not np.isfinite(sums).all():
            raise FloatingPointError(f"sum2F is not finite near {templates[0, 0]:.5f} Hz: check the noise level")
        self._waiting += (entries := self.ranking.entries(templates, sums, best_paths),)
        if (loud := entries[:, SUM2F] >= self.least_peak).any():
            self.peaks = self.slots.merge(self.peaks, entries[loud])
        if 4 * sum(map(len, self._waiting)) >= self.size:
            self._settle()

    def count(self, sum2f: NDArray) -> None:
        """Add values to the histogram."""
        bins = np.searchsorted(self.ranking.histogram_edges[1:-1], sum2f, side="right")
        self.histogram += np.bincount(bins, minlength=HISTOGRAM_BINS)

    def _settle(self) -> None:
        if self._waiting:
            self._toplist = merge(self._toplist, np.concatenate(self._waiting), self.size)
            self._waiting = ()
