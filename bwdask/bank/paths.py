"""The paths that a tracked frequency may take: its grid, its blocks of segments, and its steps between them.

These rules decide every number of a tracked search, so a change to them needs a new store format.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

# The share of `max_mismatch` that goes to the frequency grid. The lattice of orbits gets the rest.
FREQUENCY_SHARE = 1 / 3
# By default the frequency drifts at most this many of a segment's resolutions in a block.
BLOCK_DRIFT = 0.25
# Steps are allowed a little beyond the stated drift, so that a signal at the limit is not on the edge.
_STEP_ALLOWANCE = 1.2
# The sum is tuned to signals that StackSlide would find at this false-alarm probability, were their path known.
_TUNED_FALSE_ALARM = 1e-15
# A grid that falls on the orbit's sidebands is used unless it is this many times finer than needed.
_MOST_OVERSAMPLING = 4


def _blocks(times: NDArray, spans: NDArray, length: float) -> tuple[int, ...]:
    """The first segment of each block: as many segments as fit in `length` s, and at least one."""
    firsts = [0]
    for number in range(1, times.size):
        first = firsts[-1]
        if times[number] - times[first] + (spans[number] + spans[first]) / 2 > 1.02 * length:
            firsts.append(number)
    return tuple(firsts)


@dataclass(frozen=True)
class Paths:
    """`times` has each segment's middle, in s after the reference time, and `spans` its effective length in s.

    `firsts` has each block's first segment. The grid's step is about `dfreq` Hz, and exactly 1 / (`spacing` period)
    where `spacing`, the steps from one sideband of the orbit to the next, is not 0.
    """

    max_fdot: float
    times: tuple[float, ...]
    spans: tuple[float, ...]
    firsts: tuple[int, ...]
    dfreq: float
    spacing: int

    @classmethod
    def of(
        cls,
        max_fdot: float,
        block: float | None,
        times: NDArray,
        spans: NDArray,
        widest_step: float,
        periods: tuple[float, float],
    ) -> Self:
        """Paths on a grid no coarser than `widest_step` Hz, for orbits of these shortest and longest periods."""
        firsts = _blocks(times, spans, block or BLOCK_DRIFT / (spans.max() * max_fdot))
        spacing = ceil(1 / (periods[0] * widest_step)) if periods[1] * widest_step < _MOST_OVERSAMPLING else 0
        dfreq = 1 / (spacing * periods[1]) if spacing else widest_step
        return cls(max_fdot, tuple(times.tolist()), tuple(spans.tolist()), firsts, dfreq, spacing)

    def grid_step(self, period: float) -> float:
        return 1 / (self.spacing * period) if self.spacing else self.dfreq

    @property
    def n_blocks(self) -> int:
        return len(self.firsts)

    @cached_property
    def sizes(self) -> NDArray:
        """The number of segments in each block."""
        return np.diff(self.firsts, append=len(self.times))

    @cached_property
    def block_of(self) -> NDArray:
        """Each segment's block."""
        return np.repeat(np.arange(self.n_blocks), self.sizes)

    @cached_property
    def block_times(self) -> NDArray:
        return np.add.reduceat(self.times, self.firsts) / self.sizes

    @cached_property
    def middle(self) -> int:
        """The block in which a template's frequency holds: the nearest to the middle of the data."""
        return int(np.argmin(np.abs(self.block_times - (self.times[0] + self.times[-1]) / 2)))

    @cached_property
    def _widths(self) -> NDArray:
        return _STEP_ALLOWANCE * self.max_fdot * np.diff(self.block_times) / self.dfreq

    @cached_property
    def reaches(self) -> NDArray:
        """The longest step, in bins, from each block to the next."""
        return np.ceil(self._widths).astype(np.int64)

    @cached_property
    def steps(self) -> NDArray:
        """The probability of a step of 0, 1, 2... bins in one direction; shape (blocks - 1, longest step + 1).

        The true step is uniform within the allowed drift, and both of its ends are rounded to the grid.
        """

        def below(x: NDArray) -> NDArray:
            x = np.clip(x, -1, 1)
            return 0.5 + x - x * np.abs(x) / 2

        bins, widths = np.arange(self.reaches.max(initial=0) + 1), self._widths[:, None]
        return (below(widths - bins) - below(-widths - bins)) / (2 * widths)

    @cached_property
    def cone(self) -> int:
        """The furthest, in bins, that a path gets from its frequency in the middle block."""
        return int(max(self.reaches[: self.middle].sum(), self.reaches[self.middle :].sum()))

    @property
    def slack(self) -> float:
        """How far (Hz) the frequency can move from the reference time to the middle block."""
        return self.max_fdot * abs(float(self.block_times[self.middle]))

    @cached_property
    def tempering(self) -> float:
        """The beta of the tracking statistic: a path's weight grows as exp(beta sum2F / 2)."""
        dof = 4 * len(self.times)
        return float(1 - dof / chdtri(dof, _TUNED_FALSE_ALARM))
