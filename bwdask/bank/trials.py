"""How loud the loudest of many correlated templates is in Gaussian noise."""

from dataclasses import dataclass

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

    @classmethod
    def of(cls, tiling: Tiling) -> "Trials":
        settings, dimensions = tiling.region.settings, len(tiling.typical_axes)
        spacing = np.sqrt(settings.max_mismatch) / thickness(settings.lattice, dimensions) ** (1 / max(1, dimensions))
        return cls(4 * tiling.region.n_segments, dimensions, float(spacing))

    def independent(self, n_templates: NDArray) -> NDArray:
        """About how many independent values the templates hold: one for each unit of metric volume, at most."""
        return n_templates * min(1, self.spacing / 1.5) ** self.dimensions

    def expected_peaks(self, sum2f: NDArray, n_templates: NDArray) -> NDArray:
        """The mean number of separate peaks above `sum2f`.

        In a smooth chi-squared field a peak at height u is sqrt(2 pi u) / (u - dof) wide, in the metric, along
        each dimension. A bank coarser than that has one trial a template; the error function joins the two.
        """
        level = np.maximum(sum2f, self.dof + np.sqrt(2 * self.dof))
        per_step = self.spacing * (level - self.dof) / np.sqrt(2 * np.pi * level)
        trials = np.maximum(1, n_templates * erf(np.sqrt(np.pi) / 2 * per_step) ** self.dimensions)
        return trials * chdtrc(self.dof, sum2f)

    def loudest(self, n_templates: NDArray, false_alarm: float = 0.5) -> NDArray:
        """The sum2F that the loudest of so many templates exceeds with this probability; by default, its median."""
        peaks = -np.log1p(-false_alarm)
        level = chdtri(self.dof, np.minimum(0.5, peaks / np.maximum(n_templates, 1)))
        for _ in range(6):
            trials = self.expected_peaks(level, n_templates) / chdtrc(self.dof, level)
            level = chdtri(self.dof, np.minimum(0.5, peaks / trials))
        return level
