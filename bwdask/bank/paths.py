"""The paths that a tracked frequency may take: its grid, its blocks of segments, and its steps between them.

A path has one frequency bin for each block of segments. These rules decide every number of a tracked search, so a
change to them needs a new store format. The constants are choices, not tuned.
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
# By default the frequency drifts by at most this much in a block, in units of 1 / (a segment's length).
BLOCK_DRIFT = 0.25
# Steps are allowed a little beyond the stated drift, so that a signal at the limit is not on the edge.
_STEP_ALLOWANCE = 1.2
# The statistic is tuned to signals that StackSlide would find at this false-alarm probability, were their path known.
_TUNED_FALSE_ALARM = 1e-15
# The grid's step is made to divide 1 / period, the spacing of the orbit's sidebands. For a long period that forces a
# fine grid, so it is not done if 1 / period is this many times finer than the step that the mismatch allows.
_MOST_OVERSAMPLING = 4
# A block may be longer than asked by this factor, as gaps make the segments' lengths and middles a little uneven.
_BLOCK_TOLERANCE = 1.02


def _first_segments(times: NDArray, spans: NDArray, length: float) -> tuple[int, ...]:
    """The first segment of each block. A block has as many segments as fit in `length` s, and at least one."""
    firsts = [0]
    for number in range(1, times.size):
        first = firsts[-1]
        length_with_this = times[number] - times[first] + (spans[number] + spans[first]) / 2
        if length_with_this > _BLOCK_TOLERANCE * length:
            firsts.append(number)
    return tuple(firsts)


def _triangular_cdf(x: NDArray) -> NDArray:
    """The probability that the difference of two rounding errors, each uniform over one bin, is below `x` bins."""
    x = np.clip(x, -1, 1)
    return 0.5 + x - x * np.abs(x) / 2


@dataclass(frozen=True)
class Paths:
    """The hidden Markov model of a frequency that changes by up to `max_fdot` Hz/s.

    Attributes
    ----------
    times, spans
        Each segment's middle, in s after the reference time, and its effective length in s.
    firsts
        The first segment of each block.
    dfreq
        The step (Hz) of the frequency grid, at the longest period. `grid_step` gives it for any period.
    spacing
        The number of steps from one sideband of the orbit to the next, or 0 if the grid is not tied to the sidebands.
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
        """Make the paths on a grid no coarser than `widest_step` Hz.

        `block` is the length of a block in s, or None for the default. `periods` are the shortest and the longest
        orbital period of the search, in s.
        """
        block_length = block or BLOCK_DRIFT / (spans.max() * max_fdot)
        firsts = _first_segments(times, spans, block_length)
        shortest_period, longest_period = periods
        if longest_period * widest_step < _MOST_OVERSAMPLING:
            spacing = ceil(1 / (shortest_period * widest_step))
            dfreq = 1 / (spacing * longest_period)
        else:
            spacing = 0
            dfreq = widest_step
        return cls(max_fdot, tuple(times.tolist()), tuple(spans.tolist()), firsts, dfreq, spacing)

    def grid_step(self, period: float) -> float:
        """The step (Hz) of the frequency grid for orbits of this period."""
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
        """Each block's mean time, in s after the reference time."""
        return np.add.reduceat(self.times, self.firsts) / self.sizes

    @cached_property
    def middle(self) -> int:
        """The block nearest to the middle of the data. A template's frequency is that of its paths in this block."""
        return int(np.argmin(np.abs(self.block_times - (self.times[0] + self.times[-1]) / 2)))

    @cached_property
    def _allowed_drifts(self) -> NDArray:
        """The largest allowed drift, in bins, from each block to the next."""
        return _STEP_ALLOWANCE * self.max_fdot * np.diff(self.block_times) / self.dfreq

    @cached_property
    def reaches(self) -> NDArray:
        """The largest number of bins by which a path can move from each block to the next."""
        return np.ceil(self._allowed_drifts).astype(np.int64)

    @cached_property
    def steps(self) -> NDArray:
        """The probability that a path moves up by 0, 1, 2... bins after each block; shape (blocks - 1, reach + 1).

        A move down is as likely as the same move up. The true change of frequency is uniform within the allowed drift,
        and the frequencies before and after it are each rounded to the grid.
        """
        step_sizes = np.arange(self.reaches.max(initial=0) + 1)
        drifts = self._allowed_drifts[:, None]
        return (_triangular_cdf(drifts - step_sizes) - _triangular_cdf(-drifts - step_sizes)) / (2 * drifts)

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
        """The beta of track2F (see docs/wandering.md): a path's weight grows as exp(beta sum2F / 2)."""
        dof = 4 * len(self.times)
        return float(1 - dof / chdtri(dof, _TUNED_FALSE_ALARM))
