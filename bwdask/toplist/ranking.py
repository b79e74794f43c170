"""What a toplist holds, and how it is ordered.

A toplist is a NumPy structured array of entries, best first. An entry has a template's columns, and these:

- `score`: the statistic of the whole network of detectors, such as sum2F. Histograms and false alarms speak of it.
- `detector_scores`: each detector's own score, if the ranking needs them.
- `rank`: the value by which the toplist is ordered. It is the score itself, or a function of all the scores.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE, TEMPLATE_DTYPE

# The histogram of scores starts 8 standard deviations below the mean of noise, with 8 bins to each.
# That takes it to 24 above. These numbers are part of the store format.
HISTOGRAM_BINS = 256


class ScreeningBound(NamedTuple):
    """What a template needs to reach a rank: a network `score`, and an `excess` of that over each detector's."""

    score: Any
    excess: Any


@dataclass(frozen=True)
class Ranking:
    """The part of a statistic that the engines and toplists need. `bwdask.statistics` adds the rest.

    By itself, it ranks by the network's score. A score is on the scale of sum2F: in Gaussian noise its mean is
    about 4 `n_segments`, and a signal adds about its own power. `detectors` are those whose scores the rank needs.
    """

    n_segments: int
    detectors: tuple[str, ...] = ()

    @property
    def n_channels(self) -> int:
        """The number of scores that an engine computes for a template: the network's, then the detectors'."""
        return 1 + len(self.detectors)

    @property
    def noise_mean(self) -> int:
        """The mean of sum2F in Gaussian noise."""
        return 4 * self.n_segments

    @property
    def sigma(self) -> float:
        """The standard deviation of sum2F in Gaussian noise."""
        return float(np.sqrt(8 * self.n_segments))

    @property
    def histogram_edges(self) -> NDArray:
        """The edges of the histogram of scores. The first and last bins also count every value beyond them."""
        lowest = max(0, self.noise_mean - 8 * self.sigma)
        return lowest + np.arange(HISTOGRAM_BINS + 1) * self.sigma / 8

    def extra_columns(self) -> list[tuple]:
        """The columns that entries have beyond the usual ones, as `numpy.dtype` takes them."""
        return []

    @cached_property
    def dtype(self) -> np.dtype:
        """The type of a toplist entry."""
        scores = [("score", np.float64), ("detector_scores", np.float64, (len(self.detectors),)), ("rank", np.float64)]
        return np.dtype([*TEMPLATE_DTYPE.descr, *scores, *self.extra_columns()])

    def empty(self) -> NDArray:
        """A toplist with no entries."""
        return np.empty(0, self.dtype)

    def entries(self, templates: NDArray, scores: NDArray, details: NDArray | None = None) -> NDArray:
        """Make toplist entries.

        Parameters
        ----------
        templates
            Shape (templates,).
        scores
            Shape (templates, channels): the network's score, then that of each of `detectors`.
        details
            Whatever else the engine found, from which a subclass fills its extra columns.
        """
        entries = np.zeros(len(templates), self.dtype)
        for name in TEMPLATE:
            entries[name] = templates[name]
        entries["score"] = scores[:, 0]
        entries["detector_scores"] = scores[:, 1:]
        entries["rank"] = self.rank(scores)
        return entries

    def rank(self, scores: NDArray) -> NDArray:
        """The ranking statistic, from scores of shape (templates, channels)."""
        return scores[:, 0]

    def screening_bound(self, rank: Any) -> ScreeningBound:
        """The least that a template needs to reach a rank, or each of many. An engine may skip the other templates."""
        return ScreeningBound(score=rank, excess=np.full_like(rank, -np.inf))

    def by_score(self) -> "Ranking":
        """The same search's ranking by the network's score alone."""
        return self


def channel_scores(entries: NDArray) -> NDArray:
    """The network's score of each entry, then the detectors'; shape (entries, channels)."""
    return np.column_stack([entries["score"], entries["detector_scores"]])


def as_matrix(entries: NDArray) -> NDArray:
    """Entries, or templates, as plain numbers with a row for each. It serves to compare them whole."""
    return np.ascontiguousarray(entries).view(np.float64).reshape(len(entries), entries.itemsize // 8)


def distinct(entries: NDArray) -> NDArray:
    """The entries without repeats, in order of freq, then asini, and so on."""
    _, first_of_each = np.unique(as_matrix(entries), axis=0, return_index=True)
    return entries[first_of_each]


def best(entries: NDArray, size: int) -> NDArray:
    """The `size` entries of the highest rank, in order. Ties go to the lowest freq, then asini, and so on."""
    if len(entries) > size:
        lowest_rank = np.partition(entries["rank"], -size)[-size]
        entries = entries[entries["rank"] >= lowest_rank]
    tie_breakers = [entries[name] for name in reversed(TEMPLATE)]
    order = np.lexsort([*tie_breakers, -entries["rank"]])
    return entries[order[:size]]


def lowest_rank(toplist: NDArray, size: int) -> float:
    """The rank that an entry needs to join a toplist of at most `size` entries: -inf until the toplist is full."""
    return toplist["rank"][-1] if len(toplist) == size else -np.inf


def merge(toplist: NDArray, entries: NDArray, size: int) -> NDArray:
    """Take more entries, in any order, into a toplist. Returns the same object if none of them is good enough."""
    entries = entries[entries["rank"] >= lowest_rank(toplist, size)]
    if not len(entries):
        return toplist
    return best(np.concatenate([toplist, entries]), size)
