"""Templates, in the form in which the engines take them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.templates import make_templates
from bwdask.physics.orbit import Orbit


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
        """The lowest and highest frequency, in Hz."""
        return float(self.freq.min()), float(np.max(self.freq + (self.n_bins - 1) * self.dfreq))

    def orbit(self, row: int) -> Orbit:
        return Orbit(float(self.asini[row]), self.period, float(self.tasc[row]), self.kappa, self.eta)

    def templates(self, rows: NDArray, bins: NDArray) -> NDArray:
        """The templates in these rows and frequency bins, which broadcast together; shape (templates,)."""
        return make_templates(
            freq=np.atleast_1d(self.freq[rows] + bins * self.dfreq),
            asini=self.asini[rows],
            period=self.period,
            tasc=self.tasc[rows],
            kappa=self.kappa,
            eta=self.eta,
            fdot=self.fdot,
        )
