"""How loud the loudest of many correlated templates is in Gaussian noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc, chdtri, erf

from bwdask.bank.lattice import thickness
from bwdask.bank.tiling import Tiling


@dataclass(frozen=True)
class Trials:
    """A bank as the noise sees it: chi-squared with `dof`, on a lattice of `dimensions` and mean `spacing`."""

    dof: int
    dimensions: int
    spacing: float

    @staticmethod
    def of(tiling: Tiling) -> "Trials":
        region, dimensions = tiling.region, len(tiling.typical_axes)
        spacing = np.sqrt(region.budget) / thickness(region.settings.lattice, dimensions) ** (1 / max(1, dimensions))
        lattice = 4 * region.n_segments, dimensions, float(spacing)
        if not region.paths:
            return Trials(*lattice)
        from bwdask.bank.path_noise import noise_tail

        scores, chances, widths = noise_tail(region.paths)
        equivalents = chdtri(lattice[0], np.clip(chances, 1e-300, 1 - 1e-6))
        return TrackedTrials(*lattice, *(tuple(table.round(3).tolist()) for table in (scores, equivalents, widths)))

    @staticmethod
    def stored(fields: dict[str, Any]) -> "Trials":
        """From the fields that a store's provenance keeps."""
        return TrackedTrials(**fields) if "scores" in fields else Trials(**fields)

    def chance(self, score: Any) -> NDArray:
        """The probability that one template exceeds a score."""
        return chdtrc(self.dof, score)

    def level(self, chance: Any) -> NDArray:
        """The score that one template exceeds with this probability."""
        return chdtri(self.dof, chance)

    def independent(self, n_templates: NDArray) -> NDArray:
        """About how many independent values the templates hold: one for each unit of metric volume, at most."""
        return n_templates * min(1, self.spacing / 1.5) ** self.dimensions

    def _separate(self, score: NDArray) -> NDArray:
        """One over the number of templates in a peak of this height.

        In a smooth chi-squared field a peak at height u is sqrt(2 pi u) / (u - dof) wide, in the metric, along
        each dimension. A bank coarser than that has one trial a template; the error function joins the two.
        """
        level = np.maximum(score, self.dof + np.sqrt(2 * self.dof))
        per_step = self.spacing * (level - self.dof) / np.sqrt(2 * np.pi * level)
        return erf(np.sqrt(np.pi) / 2 * per_step) ** self.dimensions

    def expected_peaks(self, score: NDArray, n_templates: NDArray) -> NDArray:
        """The mean number of separate peaks above a score."""
        return np.maximum(1, n_templates * self._separate(score)) * self.chance(score)

    def loudest(self, n_templates: NDArray, false_alarm: float = 0.5) -> NDArray:
        """The score that the loudest of so many templates exceeds with this probability; by default, its median."""
        peaks = -np.log1p(-false_alarm)
        level = self.level(np.minimum(0.5, peaks / np.maximum(n_templates, 1)))
        for _ in range(6):
            trials = self.expected_peaks(level, n_templates) / self.chance(level)
            level = self.level(np.minimum(0.5, peaks / trials))
        return level


def _continued(x: Any, xs: tuple[float, ...], ys: tuple[float, ...]) -> NDArray:
    """Interpolate, and go on with a slope of 1 beyond the ends."""
    return np.interp(x, xs, ys) + x - np.clip(x, xs[0], xs[-1])


@dataclass(frozen=True)
class TrackedTrials(Trials):
    """The same for the tracking statistic, whose lattice holds the orbits alone.

    At each of `scores`: the chi-squared value that is as rare, and the width of a peak in frequency bins.
    """

    scores: tuple[float, ...]
    equivalents: tuple[float, ...]
    widths: tuple[float, ...]

    def chance(self, score: Any) -> NDArray:
        return super().chance(np.maximum(0, _continued(score, self.scores, self.equivalents)))

    def level(self, chance: Any) -> NDArray:
        return _continued(super().level(chance), self.equivalents, self.scores)

    def independent(self, n_templates: NDArray) -> NDArray:
        return super().independent(n_templates) / np.interp(self.level(0.5), self.scores, self.widths)

    def _separate(self, score: NDArray) -> NDArray:
        # An orbit's error takes away a share of the power along the path, which the tail's steepness tells.
        level, spread = _continued(score, self.scores, self.equivalents), np.sqrt(2 * self.dof)
        steepness = 2 * spread / (_continued(level + 2 * spread, self.equivalents, self.scores) - score)
        tilt = np.clip(steepness * (1 - self.dof / np.maximum(level, 1e-9)), 0, 0.9)
        return super()._separate(self.dof / (1 - tilt)) / np.interp(score, self.scores, self.widths)
