"""The time delay of a Kepler orbit, in LAL's convention."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.compiling import kernel
from bwdask.kernels.trigonometry import cos_sin_of

# Newton's method stops at a step (rad) below this. It converges quadratically, so that step leaves about 1e-14.
_LAST_STEP = 1e-7
# Far more steps than any allowed orbit needs.
_MOST_STEPS = 50


def sharpness(eccentricity: float) -> float:
    """A bound on how many times steeper the delay can be than that of a circular orbit."""
    return (1 + eccentricity) / (1 - eccentricity) ** 2


@dataclass(frozen=True)
class Orbit:
    """A binary orbit. `asini` is in light-seconds, `period` in s, and `tasc` in GPS s.

    `kappa` and `eta` are the eccentricity times the cosine and the sine of the argument of periapsis.
    """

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
        """The mean angular frequency, in rad/s."""
        return 2 * np.pi / self.period

    @property
    def eccentricity(self) -> float:
        return float(np.hypot(self.kappa, self.eta))

    @property
    def sharpness(self) -> float:
        return sharpness(self.eccentricity)

    @property
    def max_speed(self) -> float:
        """The largest speed along the line of sight, as a fraction of the speed of light."""
        return abs(self.asini) * self.omega * (1 + self.eccentricity) / (1 - self.eccentricity**2) ** 0.5

    def delay_at_emission(self, time: NDArray, epoch: float) -> NDArray:
        """The delay (s) of the waves that are emitted `time` seconds after GPS `epoch`."""
        delay, _ = self._delay_and_speed(time, epoch, 0.0)
        return delay

    def emission_time(self, arrival: NDArray, epoch: float) -> tuple[NDArray, NDArray]:
        """When the waves that reach the barycentre at `arrival` were emitted, and d(emission) / d(arrival).

        Both times are in seconds after GPS `epoch`.
        """
        delay, speed = self._delay_and_speed(arrival, epoch, self.asini * self.omega)
        return arrival - delay, 1 / (1 + speed)

    def _delay_and_speed(self, time: NDArray, epoch: float, retardation: float) -> tuple[NDArray, NDArray]:
        """The delay (s), and its derivative by the time of emission. `retardation` is as in `unit_delay`."""
        phase = self.omega * (np.ravel(time) + (epoch - self.tasc) % self.period)
        delay, slope = unit_delay(phase, float(self.kappa), float(self.eta), retardation)
        shape = np.shape(time)
        return self.asini * delay.reshape(shape), self.asini * self.omega * slope.reshape(shape)


@kernel
def unit_delay(phase: NDArray, kappa: float, eta: float, retardation: float) -> tuple[NDArray, NDArray]:
    """The delay over asini, and its derivative by the mean anomaly, at orbital phases (rad) from the ascending node.

    This is Newton's method on Kepler's equation. The unknown is the eccentric anomaly plus the argument of periapsis,
    so a circular orbit is no special case. `retardation` is asini times omega if the phases are those of arrival, and
    0 if they are those of emission.
    """
    # In terms of that angle, the delay is `sine_factor` * sin + `cosine_factor` * cos - eta.
    flattening = 1 / (1 + np.sqrt(1 - kappa**2 - eta**2))
    sine_factor = 1 - flattening * kappa**2
    cosine_factor = flattening * kappa * eta
    delays = np.empty_like(phase)
    slopes = np.empty_like(phase)
    # How far the angle is ahead of the phase.
    leads = np.zeros_like(phase)
    # All phases take each step together, so that the CPU can do several at a time. A phase that has converged stays.
    for _ in range(_MOST_STEPS):
        n_moving = 0
        for i in range(phase.size):
            cycles = phase[i] * (0.5 / np.pi)
            cosine, sine = cos_sin_of(cycles - np.rint(cycles) + leads[i] * (0.5 / np.pi))
            delay = sine_factor * sine + cosine_factor * cosine - eta
            rate = sine_factor * cosine - cosine_factor * sine
            radius = 1 - kappa * cosine - eta * sine
            step = (kappa * sine - eta * cosine - retardation * delay - leads[i]) / (radius + retardation * rate)
            delays[i] = delay + rate * step
            slopes[i] = rate / radius
            is_moving = abs(step) >= _LAST_STEP
            leads[i] += step * is_moving
            n_moving += is_moving
        if not n_moving:
            break
    return delays, slopes
