"""The sensitivity depth of a StackSlide search, from the non-central chi-squared law (arXiv:1808.02459)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import chdtri, chndtr

from bwdask.bank.lattice import mismatch_samples
from bwdask.data.dataset import DataSet
from bwdask.physics.windows import window_efficiency

FALSE_ALARM = 1e-10
_MISMATCH_QUANTILES = (np.arange(16) + 0.5) / 16


def antenna_integral(dataset: DataSet, detectors: Sequence[str] = ()) -> NDArray:
    """The integrals (s) of the products of a and b over the data of some detectors, or of all; shape (2, 2)."""
    matrices = (
        states.antenna_matrix() for name in detectors or dataset.detectors for states in dataset.states_of(name)
    )
    return np.sum(list(matrices), axis=0) * dataset.tsft * window_efficiency(dataset.taper)


def signal_power(antenna: NDArray, cosi: NDArray, psi: NDArray) -> NDArray:
    """The non-centrality of a signal with h0 = sqrt(S_n), for antenna integrals of shape (..., 2, 2)."""
    along = np.stack([np.cos(2 * psi), np.sin(2 * psi)], axis=-1)
    plus = np.einsum("ni,...ij,nj->...n", along, antenna, along)
    cross = np.trace(antenna, axis1=-2, axis2=-1)[..., None] - plus
    return ((1 + cosi**2) / 2) ** 2 * plus + cosi**2 * cross


def theoretical_losses(lattice: str, dimensions: int, max_mismatch: float) -> NDArray:
    """The shares of signal power lost to a lattice. The exponential keeps a large metric mismatch below 1."""
    return -np.expm1(-max_mismatch * mismatch_samples(lattice, dimensions))


@dataclass(frozen=True)
class Sensitivity:
    """`antenna` is from `antenna_integral`, or a stack of them for a population over the sky. `losses` are samples."""

    n_segments: int
    antenna: NDArray
    losses: NDArray

    def threshold(self, false_alarm: float = FALSE_ALARM) -> float:
        """The sum2F that one template exceeds with this probability in Gaussian noise."""
        return float(chdtri(4 * self.n_segments, false_alarm))

    def missed(self, threshold: float, powers: NDArray) -> NDArray:
        """The probability that a signal of each power stays below the threshold."""
        return chndtr(threshold, 4 * self.n_segments, powers)

    def enough(self, threshold: float) -> float:
        """A power that is never missed."""
        return 2 * (max(threshold - 4 * self.n_segments, 0) + 10 * np.sqrt(threshold))

    def depth(self, confidence: float, threshold: float | None = None) -> float:
        """sqrt(S_n) / h0 at which this share of randomly oriented signals exceed the threshold on sum2F."""
        threshold = threshold or self.threshold()
        cosi, psi = np.meshgrid((np.arange(48) + 0.5) / 48, (np.arange(8) + 0.5) / 8 * np.pi / 2)
        kept = 1 - np.quantile(self.losses, _MISMATCH_QUANTILES)
        log_power = np.log(np.multiply.outer(signal_power(self.antenna, cosi.ravel(), psi.ravel()), kept))
        counts, edges = np.histogram(log_power, 300)
        powers, shares = np.exp((edges[1:] + edges[:-1]) / 2), counts / counts.sum()

        def surplus(log_depth: float) -> float:
            return 1 - shares @ self.missed(threshold, powers * np.exp(-2 * log_depth)) - confidence

        lowest, highest = np.log(powers[0] / self.enough(threshold)) / 2, np.log(powers[-1] / 1e-4) / 2
        return float(np.exp(brentq(surplus, lowest, highest, xtol=1e-5))) if surplus(highest) < 0 else np.inf
