"""The Kepler orbit's time delay, in LAL's convention."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.compiling import kernel
from bwdask.kernels.trigonometry import cos_sin_of


def sharpness(eccentricity: float) -> float:
    """How much steeper than a circular orbit's the delay can be."""
    return (1 + eccentricity) / (1 - eccentricity) ** 2


@dataclass(frozen=True)
class Orbit:
    """`asini` in light-seconds, `period` in s, `tasc` in GPS s, and the Laplace-Lagrange parameters."""

    asini: float
    period: float
    tasc: float
    kappa: float = 0.0
    eta: float = 0.0

    @classmethod
    def of(cls, template: NDArray) -> Self:
        """The orbit of a template or a toplist entry."""
        return cls(*(float(template[name]) for name in ("asini", "period", "tasc", "kappa", "eta")))

    @property
    def omega(self) -> float:
        return 2 * np.pi / self.period

    @property
    def eccentricity(self) -> float:
        return float(np.hypot(self.kappa, self.eta))

    @property
    def sharpness(self) -> float:
        return sharpness(self.eccentricity)

    @property
    def max_speed(self) -> float:
        """The largest speed along the line of sight, over that of light."""
        return abs(self.asini) * self.omega * (1 + self.eccentricity) / (1 - self.eccentricity**2) ** 0.5

    def delay_at_emission(self, time: NDArray, epoch: float) -> NDArray:
        """The delay (s) of the waves emitted `time` seconds after GPS `epoch`."""
        return self._solve(time, epoch, 0.0)[0]

    def emission_time(self, arrival: NDArray, epoch: float) -> tuple[NDArray, NDArray]:
        """When waves that reach the barycentre at `arrival` were emitted, and d(emission) / d(arrival).

        Both times are in seconds after GPS `epoch`.
        """
        delay, speed = self._solve(arrival, epoch, self.asini * self.omega)
        return arrival - delay, 1 / (1 + speed)

    def _solve(self, time: NDArray, epoch: float, retardation: float) -> tuple[NDArray, NDArray]:
        phase = self.omega * (np.ravel(time) + (epoch - self.tasc) % self.period)
        shape, slope = unit_delay(phase, float(self.kappa), float(self.eta), retardation)
        size = np.shape(time)
        return self.asini * shape.reshape(size), self.asini * self.omega * slope.reshape(size)


@kernel
def unit_delay(phase: NDArray, kappa: float, eta: float, retardation: float) -> tuple[NDArray, NDArray]:
    """The delay over asini, and its derivative by the mean anomaly, at orbital phases from the ascending node.

    Newton's method on Kepler's equation, written for the eccentric anomaly plus the argument of periapsis
    so that a circular orbit is no special case. `retardation` is asini Omega if the phases are those of
    arrival, and 0 if they are those of emission.
    """
    squash = 1 / (1 + np.sqrt(1 - kappa**2 - eta**2))
    along, across = 1 - squash * kappa**2, squash * kappa * eta
    shape, slope, leads = np.empty_like(phase), np.empty_like(phase), np.zeros_like(phase)
    # All phases take a step together, which the CPU does several at a time. One that has arrived stays where it is.
    for _ in range(50):
        moving = 0
        for i in range(phase.size):
            cycles = phase[i] * (0.5 / np.pi)
            cosine, sine = cos_sin_of(cycles - np.rint(cycles) + leads[i] * (0.5 / np.pi))
            delay = along * sine + across * cosine - eta
            rate = along * cosine - across * sine
            radius = 1 - kappa * cosine - eta * sine
            step = (kappa * sine - eta * cosine - retardation * delay - leads[i]) / (radius + retardation * rate)
            shape[i], slope[i], moves = delay + rate * step, rate / radius, abs(step) >= 1e-7
            leads[i] += step * moves
            moving += moves
        if not moving:
            break
    return shape, slope
