"""The law of a score in Gaussian noise: for one template, and for the loudest of many correlated ones."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri, erf

from bwdask.bank.lattice import thickness
from bwdask.bank.tiling import Tiling

# A histogram's width is measured from its median up to this quantile. A sampled histogram has too few counts above it.
UPPER_QUANTILE = 0.99
# The metric distance beyond which two templates count as independent. There they share about a tenth of their power.
_INDEPENDENT_DISTANCE = 1.5


class Calibration(NamedTuple):
    """How a search's scores differ from the law: by a factor `scale` in each band, and in their `width`."""

    scale: NDArray
    width: float


class Lattice(NamedTuple):
    """A bank's lattice: its number of `dimensions`, and the mean `spacing` of its templates in the metric."""

    dimensions: int
    spacing: float

    @classmethod
    def of(cls, tiling: Tiling) -> Self:
        region = tiling.region
        dimensions = len(tiling.typical_axes)
        spacing = np.sqrt(region.budget) / thickness(region.settings.lattice, dimensions) ** (1 / max(1, dimensions))
        return cls(dimensions, float(spacing))


@dataclass(frozen=True)
class NoiseLaw:
    """Chi-squared with `dof` degrees of freedom, on a lattice with the given `dimensions` and mean `spacing`.

    A store's provenance keeps the fields, so that later steps need no data to make the law again.

    Attributes
    ----------
    scale_exponent
        The score grows as this power of the noise's level.
    reference_quantile
        The quantile of a histogram of scores that tells the noise's level best.
    """

    scale_exponent: ClassVar[float] = 1
    reference_quantile: ClassVar[float] = 0.5

    dof: int
    dimensions: int
    spacing: float

    @classmethod
    def for_bank(cls, tiling: Tiling) -> Self:
        """The law of sum2F, to which each segment adds four degrees of freedom."""
        return cls(4 * tiling.region.n_segments, *Lattice.of(tiling))

    @property
    def description(self) -> str:
        """A label for a plot."""
        return f"chi-squared, {self.dof} degrees of freedom"

    def tail_probability(self, score: Any) -> NDArray:
        """The probability that one template exceeds a score."""
        return chdtrc(self.dof, score)

    def score_at(self, probability: Any) -> NDArray:
        """The score that one template exceeds with this probability."""
        return chdtri(self.dof, probability)

    def n_independent(self, n_templates: NDArray) -> NDArray:
        """About how many independent values a number of templates hold."""
        return n_templates * min(1, self.spacing / _INDEPENDENT_DISTANCE) ** self.dimensions

    def _peaks_per_template(self, score: NDArray) -> NDArray:
        """One over the number of templates in a noise peak of this height.

        In a smooth chi-squared field, a peak of height u is sqrt(2 pi u) / (u - dof) wide in the metric, along each
        dimension. In a bank that is coarser than this, every template is its own peak. The error function joins the
        two cases.
        """
        height = np.maximum(score, self.dof + np.sqrt(2 * self.dof))
        peaks_per_step = self.spacing * (height - self.dof) / np.sqrt(2 * np.pi * height)
        return erf(np.sqrt(np.pi) / 2 * peaks_per_step) ** self.dimensions

    def expected_peaks(self, score: NDArray, n_templates: NDArray) -> NDArray:
        """The mean number of separate noise peaks above a score, among a number of templates."""
        n_trials = np.maximum(1, n_templates * self._peaks_per_template(score))
        return n_trials * self.tail_probability(score)

    def loudest(self, n_templates: NDArray, false_alarm: float = 0.5) -> NDArray:
        """The score that the loudest of a number of templates exceeds with this probability; by default, its median."""
        mean_peaks = -np.log1p(-false_alarm)
        score = self.score_at(np.minimum(0.5, mean_peaks / np.maximum(n_templates, 1)))
        # The number of trials depends only weakly on the score, so a few iterations settle it.
        for _ in range(6):
            n_trials = self.expected_peaks(score, n_templates) / self.tail_probability(score)
            score = self.score_at(np.minimum(0.5, mean_peaks / n_trials))
        return score

    def calibrate(self, scale: NDArray, width: float, width_is_precise: bool) -> Calibration:
        """Choose the correction to the law, from each band's measured median and the quiet bands' measured width.

        Both are relative to the law. An error in the width grows far into the tail, so a rough one is not used.
        """
        return Calibration(scale, width if width_is_precise else 1.0)
