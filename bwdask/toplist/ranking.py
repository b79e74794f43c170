"""What a toplist holds, how it is ordered, and the bins of the sum2F histogram."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.errors import InputError
from bwdask.search.sections import PARAMETERS

SUM2F = len(PARAMETERS)
HISTOGRAM_BINS = 256
# A single detector's sum2F starts to count against a template at this false-alarm probability.
_TRANSITION_FALSE_ALARM = 1e-6


@dataclass(frozen=True)
class Ranking:
    """A toplist is a float64 array with one row a template and these `columns`, loudest first.

    `detectors` are those whose own sum2F the ranking needs: none for sum2F.
    """

    statistic: str
    n_segments: int
    detectors: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        robust = (*(f"sum2F_{detector}" for detector in self.detectors), "log10BSGL") if self.detectors else ()
        return (*PARAMETERS, "sum2F", *robust)

    @property
    def sigma(self) -> float:
        """The standard deviation of sum2F in Gaussian noise."""
        return float(np.sqrt(8 * self.n_segments))

    @property
    def histogram_edges(self) -> NDArray:
        """The first and last bins also count every value beyond them."""
        return max(0, 4 * self.n_segments - 8 * self.sigma) + np.arange(HISTOGRAM_BINS + 1) * self.sigma / 8

    def empty(self) -> NDArray:
        return np.empty((0, len(self.columns)))

    def entries(self, templates: NDArray, sums: NDArray) -> NDArray:
        """Toplist rows from templates, shape (n, 6), and the sum2F of the network and of each detector."""
        if not self.detectors:
            return np.column_stack([templates, sums])
        return np.column_stack([templates, sums, log10_bsgl(sums[:, 0], sums[:, 1:], self.n_segments)])


def make_ranking(statistic: str, n_segments: int, detectors: tuple[str, ...]) -> Ranking:
    if statistic == "log10BSGL" and len(detectors) < 2:
        raise InputError(
            f'Found only {detectors[0]} data, but rank_by = "log10BSGL" compares two or more detectors. Use "sum2F".'
        )
    return Ranking(statistic, n_segments, detectors if statistic == "log10BSGL" else ())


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
