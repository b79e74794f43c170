"""How a signal's frequency moves: a steady spin-up, and the wandering that accretion causes."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

# Seconds for which the torque keeps its sign, as in the Sco X-1 mock data challenge.
TORQUE_INTERVAL = 1e6


class Drift(NamedTuple):
    """A steady `fdot` (Hz/s). `ref_time` is the GPS time at which the template's frequency holds."""

    fdot: float
    ref_time: float


STEADY = Drift(0.0, 0.0)


@dataclass(frozen=True)
class Spin:
    """A frequency that is linear between `knots`, which are in seconds after the reference time.

    From `knots[i]` to the next knot, it changes at `rates[i]` Hz/s.
    """

    knots: NDArray
    rates: NDArray

    @classmethod
    def wandering(cls, fdot: float, max_fdot: float, seed: int, reach: float) -> Self:
        """A rate of `fdot` plus or minus `max_fdot`, with a new random sign every `TORQUE_INTERVAL`.

        It covers `reach` seconds on each side of the reference time. The past and the future have separate random
        streams, so a longer reach only continues the same path.
        """
        count = int(reach / TORQUE_INTERVAL) + 2
        past = np.random.default_rng([seed, 0]).random(count + 1)
        future = np.random.default_rng([seed, 1]).random(count + 1)
        # The first draw places the reference time within its interval, and the others give the signs.
        knots = (np.arange(-count, count) - future[0]) * TORQUE_INTERVAL
        draws = np.concatenate([past[:0:-1], future[1:]])
        signs = np.where(draws < 0.5, -1.0, 1.0)
        return cls(knots, fdot + max_fdot * signs)

    def offset(self, times: NDArray) -> NDArray:
        """The frequency (Hz) at `times`, less that at the reference time."""
        freq, _ = self._since_first_knot(times)
        reference_freq, _ = self._since_first_knot(np.zeros(1))
        return freq - reference_freq[0]

    def cycles(self, times: NDArray) -> NDArray:
        """The integral of `offset` from the reference time to `times`. It and its derivative are continuous."""
        _, cycles = self._since_first_knot(times)
        reference_freq, reference_cycles = self._since_first_knot(np.zeros(1))
        return cycles - reference_cycles[0] - reference_freq[0] * times

    def _since_first_knot(self, times: NDArray) -> tuple[NDArray, NDArray]:
        """The frequency (Hz) that has been gained since the first knot, and its integral (cycles)."""
        lengths = np.diff(self.knots)
        knot_freq = np.append(0, np.cumsum(self.rates[:-1] * lengths))
        knot_cycles = np.append(0, np.cumsum((knot_freq[:-1] + knot_freq[1:]) / 2 * lengths))
        last_knot = np.maximum(np.searchsorted(self.knots, times, side="right") - 1, 0)
        elapsed = times - self.knots[last_knot]
        rate = self.rates[last_knot]
        freq = knot_freq[last_knot] + rate * elapsed
        cycles = knot_cycles[last_knot] + (knot_freq[last_knot] + rate * elapsed / 2) * elapsed
        return freq, cycles
