"""Fitting lines to a panel by least squares, each with as few numbers as it needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

from bwdask.data.cleaning.shapes import FITTED_SHAPES, carriers, line_shapes, outside_shapes, shape_noise, slow_shapes
from bwdask.data.cleaning.stretches import Stretch
from bwdask.data.levels import noise_power

FREE = -1
# In units of the noise: what a polynomial term, or an SFT's own amplitude, must gain, and a shape as a whole.
_TERM_COST, _SFT_COST, _ENTRY_COST = 3.0, 2.0, 6.0
# Lines that lie close together can share a term.
_RIDGE = 1e-7


@dataclass(frozen=True)
class LineFilter:
    """What to take out of a panel. Once chosen, it is linear in the data.

    A line has a `freq` at the middle of the stretch, and a `drift`. Each of its shapes has an amplitude that is a
    polynomial in time with some `terms`, shape (lines, FITTED_SHAPES), or is `FREE` in every SFT. The `outside`
    shapes with these numbers are free too. `weights` are one over each SFT's noise power.
    """

    weights: NDArray
    freq: NDArray = field(default_factory=lambda: np.empty(0))
    drift: NDArray = field(default_factory=lambda: np.empty(0))
    terms: NDArray = field(default_factory=lambda: np.empty((0, FITTED_SHAPES), int))
    outside: NDArray = field(default_factory=lambda: np.empty(0, int))

    def __bool__(self) -> bool:
        return bool(self.freq.size or self.outside.size)

    def with_lines(self, freq: NDArray, drift: NDArray) -> Self:
        """With more lines, at first taken to be steady."""
        terms = np.vstack([self.terms, np.tile(np.arange(FITTED_SHAPES) == 0, (freq.size, 1))])
        return replace(self, freq=np.append(self.freq, freq), drift=np.append(self.drift, drift), terms=terms)

    def only(self, kept: NDArray) -> Self:
        return replace(self, freq=self.freq[kept], drift=self.drift[kept], terms=self.terms[kept])


def mixed(matrix: NDArray, rows: NDArray) -> NDArray:
    """A real matrix times complex64 rows."""
    return (matrix.astype(np.float32, copy=False) @ rows.view(np.float32)).view(np.complex64)


def power_of(values: NDArray) -> NDArray:
    return np.abs(values) ** 2


class LineFit:
    """A filter fitted to a panel. `shapes` are those of its lines, if they are at hand."""

    def __init__(
        self, panel: NDArray, bins: range, stretch: Stretch, lines: LineFilter, shapes: NDArray | None = None
    ) -> None:
        self._panel, self._stretch, self.lines = panel, stretch, lines
        self.shapes = line_shapes(lines.freq, bins, stretch.taper, FITTED_SHAPES) if shapes is None else shapes
        self._outside = outside_shapes(len(bins), stretch.taper)
        self._amplitudes = np.zeros((*lines.terms.shape, panel.shape[1]), np.complex64)
        self._leaks = np.zeros((len(self._outside), panel.shape[1]), np.complex64)
        self.residual = self._solve() if lines else panel

    @cached_property
    def _slow(self) -> NDArray:
        return slow_shapes(self._stretch.times, self.lines.weights)

    @cached_property
    def _carriers(self) -> NDArray:
        return carriers(self.lines.freq, self.lines.drift, self._stretch.times)

    def _solve(self) -> NDArray:
        """Fill in the amplitudes, and return what is left of the panel."""
        lines, shapes, roots = self.lines, self.shapes[:, :FITTED_SHAPES], np.sqrt(self.lines.weights)
        is_free, is_smooth = lines.terms == FREE, lines.terms > 0
        free, smooth = np.vstack([self._outside[lines.outside], shapes[is_free]]), shapes[is_smooth]
        to_free = np.linalg.solve(free @ free.T + _RIDGE * np.eye(len(free)), free)
        left = self._panel
        if len(smooth):
            # Each unknown multiplies one shape, without what the free ones can hold, and one function of time.
            blind, counts = smooth - smooth @ free.T @ to_free, lines.terms[is_smooth]
            owners, firsts = np.repeat(np.arange(counts.size), counts), np.cumsum(counts) - counts
            functions = self._carriers[np.nonzero(is_smooth)[0][owners]]
            functions = functions * self._slow.T[np.arange(owners.size) - firsts[owners]]
            normal = (blind @ blind.T)[np.ix_(owners, owners)] * (functions.conj() @ functions.T)
            normal.flat[:: owners.size + 1] += _RIDGE
            seen = np.einsum("ut,ut->u", functions.conj(), (mixed(blind, left) * roots)[owners])
            values = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal, check_finite=False), seen)
            self._amplitudes[is_smooth] = np.add.reduceat(values[:, None] * functions, firsts) / roots
            left = left - mixed(smooth.T, self._amplitudes[is_smooth])
        if len(free):
            amplitudes = mixed(to_free, left)
            self._leaks[lines.outside], self._amplitudes[is_free] = np.split(amplitudes, [lines.outside.size])
            left = left - mixed(free.T, amplitudes)
        return left

    @property
    def strengths(self) -> NDArray:
        """Each line's mean power in an SFT, over the noise's in a bin."""
        return power_of(self._amplitudes).sum(axis=1) @ self.lines.weights / self.lines.weights.size

    def leaking_shapes(self, weights: NDArray) -> NDArray:
        """The numbers of the outside shapes that hold far more than noise and the lines account for."""
        seen = mixed(self._outside, self.residual)
        totals = power_of(self._leaks + seen) @ weights / shape_noise(self._outside, self._stretch.taper)
        # Whatever is still in the panel, a loud signal perhaps, leaks into these shapes too.
        within = (power_of(self.residual).sum(axis=0) - power_of(seen).sum(axis=0)) @ weights
        loud = max(0, within - 1.2 * len(self.residual) * weights.size)
        return np.flatnonzero(totals > _SFT_COST * weights.size + 3 * _ENTRY_COST + 0.1 * loud)

    def best_terms(self, weights: NDArray, allow_free: bool) -> NDArray:
        """How many terms pay for themselves in each shape, given the others as they are. Needs all the shapes."""
        (n_lines, n_shapes, n_bins), times = self.shapes.shape, self._stretch.times
        series = mixed(self.shapes.reshape(-1, n_bins), self.residual).reshape(n_lines, n_shapes, times.size)
        series[:, :FITTED_SHAPES] += self._amplitudes
        series *= (self._carriers.conj() * np.sqrt(weights, dtype=np.float32))[:, None]
        series *= shape_noise(self.shapes, self._stretch.taper)[..., None] ** -0.5
        slow = slow_shapes(times, weights).astype(np.complex64)
        held = power_of(series[:, :FITTED_SHAPES].reshape(-1, times.size) @ slow)
        held, counts = np.cumsum(held, axis=1).reshape(n_lines, FITTED_SHAPES, len(slow.T)), np.arange(len(slow.T)) + 1
        # A loud signal that sweeps past is noise to the line, and must not be fitted with it. Other lines are narrow.
        fade = np.sqrt(2) * np.sin(np.pi * (np.arange(times.size) + 0.5) / times.size)
        others = scipy.fft.fft(series[:, FITTED_SHAPES:] * fade.astype(np.float32), norm="ortho")
        broad = noise_power(power_of(others), axis=-1).mean(axis=1, keepdims=True)
        level = 1 + 4 * np.maximum(0, broad - 1 - 2 / np.sqrt(times.size))
        gains = held / level[..., None] - _TERM_COST * counts
        terms = np.where(gains.max(axis=-1) > _ENTRY_COST, gains.argmax(axis=-1) + 1, 0)
        if not allow_free:
            return terms
        totals = power_of(series).sum(axis=-1)
        level = np.maximum(level, 1 + 4 * (totals[:, FITTED_SHAPES:].mean(axis=1, keepdims=True) / times.size - 1.3))
        left = totals[:, :FITTED_SHAPES] - np.take_along_axis(held, terms[..., None] - 1, -1)[..., 0] * (terms > 0)
        return np.where(left / level > _SFT_COST * (times.size - terms) + _ENTRY_COST, FREE, terms)
