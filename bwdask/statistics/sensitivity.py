"""How sum2F responds to a signal, and the depth that follows, from the non-central chi-squared law (arXiv:1808.02459).

A signal's power is the non-centrality of that law: the amount by which it raises the mean of sum2F.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtri, chndtr, ndtri

from bwdask.bank.lattice import mismatch_samples
from bwdask.data.dataset import DataSet
from bwdask.physics.spin import Spin
from bwdask.physics.windows import window_efficiency
from bwdask.statistics.orientations import UNKNOWN, Orientations, midpoints

# The false-alarm probability of one template at which the BinaryWeave paper quotes its depths.
FALSE_ALARM = 1e-10
_FEW_ORIENTATIONS = 16


def antenna_integral(dataset: DataSet, detectors: Sequence[str] = ()) -> NDArray:
    """The integrals (s) of the products of the antenna patterns a and b; shape (2, 2).

    They run over the data of the given detectors or, by default, of all.
    """
    names = detectors or dataset.detectors
    matrices = [states.antenna_matrix() for name in names for states in dataset.states_of(name)]
    return np.sum(matrices, axis=0) * dataset.tsft * window_efficiency(dataset.taper)


def signal_power(antenna: NDArray, cosi: NDArray, psi: NDArray) -> NDArray:
    """The power of signals with h0 = sqrt(S_n), for antenna integrals of shape (..., 2, 2); shape (..., signals)."""
    plus_direction = np.stack([np.cos(2 * psi), np.sin(2 * psi)], axis=-1)
    plus = np.einsum("ni,...ij,nj->...n", plus_direction, antenna, plus_direction)
    cross = np.trace(antenna, axis1=-2, axis2=-1)[..., None] - plus
    return ((1 + cosi**2) / 2) ** 2 * plus + cosi**2 * cross


def theoretical_losses(lattice: str, dimensions: int, max_mismatch: float) -> NDArray:
    """Samples of the share of signal power that a lattice loses. The exponential keeps a large mismatch below 1."""
    return -np.expm1(-max_mismatch * mismatch_samples(lattice, dimensions))


def unit_spins(count: int, reach: float) -> list[Spin]:
    """Frequencies that wander at 1 Hz/s for `reach` s on each side of time 0. They are the same on every call."""
    return [Spin.wandering(0, 1, seed, reach) for seed in range(count)]


@dataclass(frozen=True)
class Sensitivity:
    """The response of sum2F to a population of signals. Another score overrides all the methods but `depth`.

    Attributes
    ----------
    n_segments
        The number of segments.
    antenna
        From `antenna_integral`, or a stack of such matrices for a population over the sky.
    losses
        Samples of the share of a signal's power that is lost.
    orientations
        Those of the signals. By default, all are equally likely.
    """

    n_segments: int
    antenna: NDArray
    losses: NDArray
    orientations: Orientations = field(default=UNKNOWN, kw_only=True)

    @property
    def dof(self) -> int:
        return 4 * self.n_segments

    def threshold(self, false_alarm: float = FALSE_ALARM) -> float:
        """The score that one template exceeds with this probability in Gaussian noise."""
        return float(chdtri(self.dof, false_alarm))

    def miss_probability(self, threshold: float, powers: NDArray) -> NDArray:
        """The probability that a signal of each power stays below the threshold."""
        return chndtr(threshold, self.dof, powers)

    def certain_power(self, threshold: float) -> float:
        """A power at which no signal is missed."""
        return 2 * (max(threshold - self.dof, 0) + 10 * np.sqrt(threshold))

    def power_from_score(self, score: float) -> float:
        """The power of the signal that typically gives this score."""
        return float(score - self.dof)

    def least_score(self, power: float, scatter: float, risk: float) -> float:
        """The score that a signal falls below with the probability `risk`, if its power is `power` +- `scatter`."""
        return self.dof + power + ndtri(risk) * scatter

    def depth(self, confidence: float, threshold: float | None = None) -> float:
        """The depth, sqrt(S_n) / h0 in 1 / sqrt(Hz), at which the share `confidence` of signals exceed a threshold.

        The default threshold is that of `FALSE_ALARM`. The depth is infinite if noise alone exceeds it that often.
        """
        if not threshold:
            threshold = self.threshold()
        # The powers at a depth of 1, on a grid of orientations and losses, gathered into a histogram.
        # With few orientations, the weakest signals are those that lose most, so the losses get a finer grid.
        n_losses = 16 if self.orientations.cosi.size > _FEW_ORIENTATIONS else 200
        kept_shares = 1 - np.quantile(self.losses, midpoints(n_losses))
        all_powers = np.multiply.outer(signal_power(self.antenna, *self.orientations), kept_shares)
        counts, log_edges = np.histogram(np.log(all_powers), 300)
        powers = np.exp((log_edges[1:] + log_edges[:-1]) / 2)
        shares = counts / counts.sum()

        def surplus(log_depth: float) -> float:
            """The share of signals that are found, less the share that is wanted."""
            missed = shares @ self.miss_probability(threshold, powers * np.exp(-2 * log_depth))
            return 1 - missed - confidence

        all_are_found = np.log(powers[0] / self.certain_power(threshold)) / 2
        all_are_silent = np.log(powers[-1] / 1e-4) / 2
        if surplus(all_are_silent) >= 0:
            return np.inf
        return float(np.exp(brentq(surplus, all_are_found, all_are_silent, xtol=1e-5)))
