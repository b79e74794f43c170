"""What a toplist holds, how it is ordered, and the bins of the sum2F histogram."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import TEMPLATE
from bwdask.errors import InputError
from bwdask.search.model import Search

# The column of the network's `score`: sum2F or, in a tracked search, its sum over paths.
SUM2F = len(TEMPLATE)
HISTOGRAM_BINS = 256
# A single detector's sum2F starts to count against a template at this false-alarm probability.
_TRANSITION_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Ranking:
    """A toplist is a float64 array with one row a template and these `columns`, loudest first by the last.

    `detectors` are those whose own score the ranking needs: none for sum2F. A tracked search has `paths`.
    """

    name: str
    n_segments: int
    detectors: tuple[str, ...]
    has_fdot: bool = False
    paths: Paths | None = None

    @property
    def score(self) -> str:
        """The name of the network's statistic, of which the histograms and false-alarm probabilities speak."""
        return "track2F" if self.paths else "sum2F"

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """A name that starts with an underscore is not stored as it is."""
        template = (*TEMPLATE[1:-1], "fdot" if self.has_fdot else "_fdot")
        scores = (self.score, *(f"{self.score}_{detector}" for detector in self.detectors))
        if not self.paths:
            return ("freq", *template, *scores, *(["log10BSGL"] if self.detectors else []))
        path = (f"_block{block}" for block in range(self.paths.n_blocks))
        return ("freq_mid", *template, *scores, "freq", "sum2F", *path, "log10BSGL" if self.detectors else "_rank")

    @cached_property
    def stored(self) -> tuple[str, ...]:
        return tuple(name for name in self.columns if not name.startswith("_"))

    @property
    def parameters(self) -> tuple[str, ...]:
        """The stored columns that say where a template is."""
        return tuple(name for name in self.stored if name in (*TEMPLATE, "freq_mid"))

    def named(self, entries: NDArray) -> dict[str, NDArray]:
        """The stored columns of entries of shape (..., columns)."""
        return {name: entries[..., self.columns.index(name)] for name in self.stored}

    def stack(self, read: Callable[[str], NDArray], tracks: NDArray | None = None) -> NDArray:
        """Entries again, from a function that reads a stored column. Without `tracks`, their paths are 0."""
        values = {name: np.asarray(read(name)) for name in self.stored}
        values["_rank"], nothing = values[self.score], np.zeros(values[self.score].shape)
        if self.paths and tracks is not None:
            values |= {f"_block{block}": tracks[:, first] for block, first in enumerate(self.paths.firsts)}
        return np.stack([values.get(name, nothing) for name in self.columns], axis=-1)

    def tracks(self, entries: NDArray) -> NDArray:
        """The frequency (Hz) of each entry's best path in each segment; shape (entries, segments)."""
        assert self.paths
        times, blocks = np.array(self.paths.times), self.paths.block_of
        since = times - times[list(self.paths.firsts)][blocks]
        return entries[:, -1 - self.paths.n_blocks + blocks] + entries[:, SUM2F - 1, None] * since

    @property
    def sigma(self) -> float:
        """The standard deviation of sum2F in Gaussian noise."""
        return float(np.sqrt(8 * self.n_segments))

    @property
    def histogram_edges(self) -> NDArray:
        """The first and last bins also count every value beyond them."""
        return max(0, 4 * self.n_segments - 8 * self.sigma) + np.arange(HISTOGRAM_BINS + 1) * self.sigma / 8

    def by_score(self) -> "Ranking":
        """The same search's ranking by the network's score alone."""
        return replace(self, name=self.score, detectors=())

    def empty(self) -> NDArray:
        return np.empty((0, len(self.columns)))

    def entries(self, templates: NDArray, sums: NDArray, best_paths: NDArray | None = None) -> NDArray:
        """Toplist rows from templates, shape (n, 7), and the score of the network and of each detector.

        `best_paths` has the sum2F along each one's best path, and then its offset (Hz) in each block.
        """
        columns, rank = [templates, sums], self.rank(sums)
        if paths := self.paths:
            best_paths = np.zeros((len(sums), 1 + paths.n_blocks)) if best_paths is None else best_paths
            freq, offsets = templates[:, :1], best_paths[:, 1:]
            mean = freq[:, 0] + np.sum(offsets * paths.sizes, axis=1) / self.n_segments
            drift = templates[:, -1:] * np.array(paths.times)[list(paths.firsts)]
            columns += [mean, best_paths[:, 0], freq + offsets + drift]
        return np.column_stack([*columns, rank] if paths or self.detectors else columns)

    def rank(self, sums: NDArray) -> NDArray:
        """The ranking statistic, from the score of the network and of each detector."""
        return log10_bsgl(sums[:, 0], sums[:, 1:], self.n_segments) if self.detectors else sums[:, 0]

    def needs(self, rank: Any) -> tuple[Any, Any]:
        """The least score, and the least excess over any one detector, with which a template can reach a rank."""
        if not self.detectors:
            return rank, np.full_like(rank, -np.inf)
        # BSGL is at most what any one term of its denominator allows. The slack covers rounding.
        odds = 2 * rank * np.log(10) - 0.01
        return odds + 2 * (transition_scale(self.n_segments) - np.log(2)), odds - 2 * np.log(2 * len(self.detectors))


def make_ranking(search: Search, n_segments: int, detectors: tuple[str, ...], paths: Paths | None) -> Ranking:
    is_robust, has_fdot = search.toplist.rank_by == "log10BSGL", search.space.fdot is not None
    if is_robust and len(detectors) < 2:
        raise InputError(
            f'Found only {detectors[0]} data, but rank_by = "log10BSGL" compares two or more detectors. Use "sum2F".'
        )
    statistic = "log10BSGL" if is_robust else "track2F" if paths else "sum2F"
    return Ranking(statistic, n_segments, detectors if is_robust else (), has_fdot, paths)


def transition_scale(n_segments: int) -> float:
    """LAL's Fstar0sc, in F rather than 2F."""
    return float(chdtri(4 * n_segments, _TRANSITION_FALSE_ALARM) / 2)


def log10_bsgl(network: NDArray, detectors: NDArray, n_segments: int) -> NDArray:
    """The odds of a signal against Gaussian noise or a line (arXiv:1311.5738), with even prior odds of a line.

    From sum2F of the network, shape (n,), and of each detector, shape (n, detectors).
    """
    lines = np.logaddexp.reduce(np.asarray(detectors, float) / 2, axis=1) - np.log(detectors.shape[1])
    noise = np.logaddexp(transition_scale(n_segments), lines) - np.log(2)
    return (np.asarray(network, float) / 2 - noise) / np.log(10)


def best(entries: NDArray, size: int) -> NDArray:
    """The `size` rows with the highest last column, in order. Ties go to the lowest freq, then asini, and so on."""
    if len(entries) > size:
        entries = entries[entries[:, -1] >= np.partition(entries[:, -1], -size)[-size]]
    order = np.lexsort((*entries[:, SUM2F - 1 :: -1].T, -entries[:, -1]))
    return entries[order[:size]]


def merge(toplist: NDArray, entries: NDArray, size: int) -> NDArray:
    """A toplist with more entries, in any order, taken into account. The same object if none of them counts."""
    if len(toplist) == size:
        entries = entries[entries[:, -1] >= toplist[-1, -1]]
    return best(np.concatenate([toplist, entries]), size) if len(entries) else toplist
