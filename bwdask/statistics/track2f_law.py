"""The law of track2F in Gaussian noise, as a table that maps its scores to chi-squared values that are as rare."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.bank.tiling import Tiling
from bwdask.statistics.noise_law import UPPER_QUANTILE, Calibration, Lattice, NoiseLaw


def _interpolate_and_extend(x: Any, known_x: tuple[float, ...], known_y: tuple[float, ...]) -> NDArray:
    """Interpolate within a table, and go on with a slope of 1 beyond its ends."""
    return np.interp(x, known_x, known_y) + x - np.clip(x, known_x[0], known_x[-1])


def _rounded(table: NDArray) -> tuple[float, ...]:
    return tuple(table.round(3).tolist())


@dataclass(frozen=True)
class TrackedNoiseLaw(NoiseLaw):
    """The lattice holds the orbits alone, since the frequency has a grid of its own.

    Attributes
    ----------
    scores
        Rising values of track2F.
    equivalents
        For each score, the value of chi-squared that is as rare.
    widths
        For each score, the width in frequency bins of a noise peak that high.
    """

    # Measured in simulations. It is above 1 because a sum over paths favours the loud ones.
    scale_exponent = 1.5
    # The median depends on the pattern of gaps in the data, which the simulation leaves out. The tail does far less.
    reference_quantile = UPPER_QUANTILE

    scores: tuple[float, ...]
    equivalents: tuple[float, ...]
    widths: tuple[float, ...]

    @classmethod
    def for_bank(cls, tiling: Tiling) -> Self:
        from bwdask.statistics.track2f_noise import noise_tail

        dof = 4 * tiling.region.n_segments
        tail = noise_tail(tiling.region.paths)
        equivalents = chdtri(dof, np.clip(tail.probabilities, 1e-300, 1 - 1e-6))
        return cls(dof, *Lattice.of(tiling), _rounded(tail.scores), _rounded(equivalents), _rounded(tail.widths))

    @property
    def description(self) -> str:
        return "Gaussian noise, simulated"

    def _to_chi_squared(self, score: Any) -> NDArray:
        return _interpolate_and_extend(score, self.scores, self.equivalents)

    def _from_chi_squared(self, value: Any) -> NDArray:
        return _interpolate_and_extend(value, self.equivalents, self.scores)

    def _peak_width(self, score: Any) -> NDArray:
        return np.interp(score, self.scores, self.widths)

    def tail_probability(self, score: Any) -> NDArray:
        return super().tail_probability(np.maximum(0, self._to_chi_squared(score)))

    def score_at(self, probability: Any) -> NDArray:
        return self._from_chi_squared(super().score_at(probability))

    def n_independent(self, n_templates: NDArray) -> NDArray:
        return super().n_independent(n_templates) / self._peak_width(self.score_at(0.5))

    def _peaks_per_template(self, score: NDArray) -> NDArray:
        """Across orbits, a peak is as wide as a chi-squared peak whose tail falls as steeply with the score."""
        equivalent = self._to_chi_squared(score)
        sigma = np.sqrt(2 * self.dof)
        steepness = 2 * sigma / (self._from_chi_squared(equivalent + 2 * sigma) - score)
        # The logarithm of chi-squared's tail falls at the rate (1 - dof / u) / 2.
        tail_slope = np.clip(steepness * (1 - self.dof / np.maximum(equivalent, 1e-9)), 0, 0.9)
        as_steep = self.dof / (1 - tail_slope)
        return super()._peaks_per_template(as_steep) / self._peak_width(score)

    def calibrate(self, scale: NDArray, width: float, width_is_precise: bool) -> Calibration:
        """Match the law to the upper quantile alone, which depends little on the gaps in the data."""
        median, upper = self.score_at([0.5, 1 - UPPER_QUANTILE])
        return Calibration(scale * (median + width * (upper - median)) / upper, 1.0)
