"""How a signal's frequency moves: a steady spin-up, and the wandering that accretion causes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

# Seconds for which the torque keeps its sign, as in the Sco X-1 mock data challenge.
TORQUE_INTERVAL = 1e6


class Drift(NamedTuple):
    """A steady `fdot` (Hz/s), from the GPS time at which the frequency holds."""

    fdot: float
    ref_time: float


STEADY = Drift(0.0, 0.0)


@dataclass(frozen=True)
class Spin:
    """A frequency whose rate (Hz/s) is `rates[i]` from `knots[i]` on. Times are in s after the reference time."""

    knots: NDArray
    rates: NDArray

    @classmethod
    def wandering(cls, fdot: float, max_fdot: float, seed: int, reach: float) -> Self:
        """`fdot`, plus `max_fdot` with a new random sign every interval, for `reach` s on each side.

        A longer reach only continues the same path.
        """
        count = int(reach / TORQUE_INTERVAL) + 2
        before, after = (np.random.default_rng([seed, side]).random(count + 1) for side in range(2))
        signs = np.where(np.concatenate([before[:0:-1], after[1:]]) < 0.5, -1.0, 1.0)
        return cls((np.arange(-count, count) - after[0]) * TORQUE_INTERVAL, fdot + max_fdot * signs)

    def _integrals(self, times: NDArray) -> tuple[NDArray, NDArray]:
        lengths = np.diff(self.knots)
        freq = np.append(0, np.cumsum(self.rates[:-1] * lengths))
        cycles = np.append(0, np.cumsum((freq[:-1] + freq[1:]) / 2 * lengths))
        piece = np.maximum(np.searchsorted(self.knots, times, side="right") - 1, 0)
        since, rate = times - self.knots[piece], self.rates[piece]
        return freq[piece] + rate * since, cycles[piece] + (freq[piece] + rate * since / 2) * since

    def offset(self, times: NDArray) -> NDArray:
        """The frequency (Hz), less that at the reference time."""
        return self._integrals(times)[0] - self._integrals(np.zeros(1))[0][0]

    def cycles(self, times: NDArray) -> NDArray:
        """The integral of `offset` from the reference time: continuous, and so is its derivative."""
        (freq,), (cycles,) = self._integrals(np.zeros(1))
        return self._integrals(times)[1] - cycles - freq * times
