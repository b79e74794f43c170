"""The running toplist, peaks and histogram of the templates searched so far."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.search.fields import Interval
from bwdask.toplist.ranking import HISTOGRAM_BINS, Ranking, merge
from bwdask.toplist.slots import Slots

_NO_SLOTS = Slots(Interval(0, 0), Interval(0, 0), 1)


class Floor(NamedTuple):
    """To enter the toplist a template must beat this `rank`, or equal it at a frequency of at most `freq` Hz."""

    rank: float
    freq: float


def _require_finite(templates: NDArray, scores: NDArray) -> None:
    if not np.isfinite(scores).all():
        raise FloatingPointError(f"sum2F is not finite near {templates['freq'][0]:.5f} Hz: check the noise level")


class Tally:
    """What an engine adds its templates to. A `copy.copy` of it takes offers without changing the original.

    Parameters
    ----------
    ranking
        How entries are made and ordered.
    size
        The length of the toplist.
    slots
        The grid in which peaks are kept.
    least_peak
        The score from which a template can be a peak. By default no peaks are kept.
    least
        The rank below which an engine need not offer a template.
    n_tiles
        The number of tiles whose histograms are added up with this one. With more, an engine can sample less.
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
        self.ranking = ranking
        self.size = size
        self.slots = slots
        self.least_peak = least_peak
        self.n_tiles = n_tiles
        self.peaks = ranking.empty()
        self.histogram = np.zeros(HISTOGRAM_BINS, np.int64)
        self._least_rank = least
        self._toplist = ranking.empty()
        self._unsorted: tuple[NDArray, ...] = ()

    @property
    def floor(self) -> Floor:
        """What a template must beat to be worth offering."""
        if len(self._toplist) < self.size:
            return Floor(self._least_rank, np.inf)
        last = self._toplist[-1]
        return Floor(last["rank"], last["freq"])

    @property
    def toplist(self) -> NDArray:
        self._sort_in()
        return self._toplist

    @property
    def least_score(self) -> float:
        """No template below this score is worth offering."""
        for_toplist = float(self.ranking.screening_bound(self.floor.rank).score)
        return min(for_toplist, self.least_peak)

    def may_count(self, entries: NDArray) -> NDArray:
        """Which entries could enter the toplist or the peaks, if only their network's score is known."""
        self._sort_in()
        for_toplist = self.ranking.screening_bound(self.floor.rank).score
        for_each_slot = self.ranking.screening_bound(self.slots.heights(self.peaks)).score
        for_peak = np.maximum(self.least_peak, for_each_slot[self.slots.of(entries)])
        return (entries["score"] >= for_peak) | (entries["score"] >= for_toplist)

    def worth_offering(self, templates: NDArray, scores: NDArray) -> NDArray:
        """Which templates can enter the toplist or the peaks. An engine asks this before it prepares a costly offer."""
        _require_finite(templates, scores)
        ranks = self.ranking.rank(scores)
        least_rank = self.floor.rank
        if ranks.size > self.size:
            least_rank = max(least_rank, np.partition(ranks, -self.size)[-self.size])

        slots = self.slots.of(templates)
        can_be_peak = scores[:, 0] >= self.least_peak
        heights = self.slots.heights(self.peaks)
        np.maximum.at(heights, slots[can_be_peak], ranks[can_be_peak])
        return (ranks >= least_rank) | (can_be_peak & (ranks >= heights[slots]))

    def offer(self, templates: NDArray, scores: NDArray, details: NDArray | None = None) -> None:
        """Consider templates for the toplist and the peaks. The arguments are those of `Ranking.entries`."""
        _require_finite(templates, scores)
        entries = self.ranking.entries(templates, scores, details)
        self._unsorted += (entries,)
        can_be_peak = entries["score"] >= self.least_peak
        if can_be_peak.any():
            self.peaks = self.slots.merge(self.peaks, entries[can_be_peak])
        # Sorting waits until the new entries would fill a quarter of the toplist.
        if 4 * sum(map(len, self._unsorted)) >= self.size:
            self._sort_in()

    def count(self, scores: NDArray) -> None:
        """Add network scores to the histogram."""
        bins = np.searchsorted(self.ranking.histogram_edges[1:-1], scores, side="right")
        self.histogram += np.bincount(bins, minlength=HISTOGRAM_BINS)

    def _sort_in(self) -> None:
        if self._unsorted:
            self._toplist = merge(self._toplist, np.concatenate(self._unsorted), self.size)
            self._unsorted = ()
