"""Templates, in the form in which the engines take them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.physics.orbit import Orbit
from bwdask.search.sections import PARAMETERS

# A template's columns. The frequency holds at the search's reference time.
TEMPLATE = (*PARAMETERS, "fdot")


@dataclass(frozen=True)
class Sheet:
    """Rows of templates that share a period, an eccentricity and `fdot`, in order of `asini`.

    Row i has the orbit (`asini[i]`, `tasc[i]`) and the frequencies `freq[i] + dfreq * range(n_bins[i])`.
    """

    period: float
    kappa: float
    eta: float
    dfreq: float
    asini: NDArray
    tasc: NDArray
    freq: NDArray
    n_bins: NDArray
    fdot: float = 0.0

    def __len__(self) -> int:
        return self.asini.size

    def __getitem__(self, rows: NDArray | slice) -> Self:
        return replace(
            self, asini=self.asini[rows], tasc=self.tasc[rows], freq=self.freq[rows], n_bins=self.n_bins[rows]
        )

    @property
    def n_templates(self) -> int:
        return int(self.n_bins.sum())

    @property
    def band(self) -> tuple[float, float]:
        """The lowest and highest frequency."""
        return float(self.freq.min()), float(np.max(self.freq + (self.n_bins - 1) * self.dfreq))

    def orbit(self, row: int) -> Orbit:
        return Orbit(float(self.asini[row]), self.period, float(self.tasc[row]), self.kappa, self.eta)

    def templates(self, rows: NDArray, bins: NDArray) -> NDArray:
        """Shape (templates, 7), with the columns of `TEMPLATE`."""
        freq = self.freq[rows] + bins * self.dfreq
        columns = (freq, self.asini[rows], self.period, self.tasc[rows], self.kappa, self.eta, self.fdot)
        return np.column_stack(np.broadcast_arrays(*columns))
