"""Fitting lines to a panel by least squares, each with as few numbers as it needs."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.fft
import scipy.linalg
from numpy.typing import NDArray

from bwdask.data.cleaning.shapes import (
    FITTED_SHAPES,
    carriers,
    line_shapes,
    outside_shapes,
    shape_noise,
    time_polynomials,
)
from bwdask.data.cleaning.stretches import Stretch
from bwdask.data.levels import noise_power

# In place of a number of terms: the shape has an amplitude of its own in every SFT.
FREE = -1
# A fitted number takes one unit of noise power out of pure noise. To be kept, a polynomial's term must take out
# `_TERM_COST` units, and the free amplitude of one SFT `_SFT_COST`. A shape must take `_SHAPE_COST` on top of those.
_TERM_COST = 3.0
_SFT_COST = 2.0
_SHAPE_COST = 6.0
# Power in the unfitted shapes is not the line's own. This many times its excess is added to the noise of the others.
_INTERFERENCE_GAIN = 4
# Added to the diagonal of the normal equations, which lines that lie close together would make singular.
_RIDGE = 1e-7


@dataclass(frozen=True)
class LineFilter:
    """The model of the lines in a panel. Once it is chosen, fitting and subtracting it is linear in the data.

    Attributes
    ----------
    weights
        One over each SFT's noise power.
    freq, drift
        Each line's frequency (bins) in the middle of the stretch, and its drift (bins per SFT length).
    terms
        Shape (lines, FITTED_SHAPES). The amplitude of each shape is a polynomial in time with this many terms, which
        may be 0, or it is `FREE`.
    outside
        The indices of the outside shapes that are fitted. They are always free.
    """

    weights: NDArray
    freq: NDArray = field(default_factory=lambda: np.empty(0))
    drift: NDArray = field(default_factory=lambda: np.empty(0))
    terms: NDArray = field(default_factory=lambda: np.empty((0, FITTED_SHAPES), int))
    outside: NDArray = field(default_factory=lambda: np.empty(0, int))

    def __bool__(self) -> bool:
        return bool(self.freq.size or self.outside.size)

    def with_lines(self, freq: NDArray, drift: NDArray) -> Self:
        """The filter with more lines. Each starts out as steady: one term in its first shape."""
        new_terms = np.zeros((freq.size, FITTED_SHAPES), int)
        new_terms[:, 0] = 1
        terms = np.vstack([self.terms, new_terms])
        return replace(self, freq=np.append(self.freq, freq), drift=np.append(self.drift, drift), terms=terms)

    def only(self, is_kept: NDArray) -> Self:
        """The filter with only some of its lines."""
        return replace(self, freq=self.freq[is_kept], drift=self.drift[is_kept], terms=self.terms[is_kept])


def _real_times_complex(matrix: NDArray, rows: NDArray) -> NDArray:
    """The product of a real matrix and complex64 rows, at half the cost of a complex product."""
    return (matrix.astype(np.float32, copy=False) @ rows.view(np.float32)).view(np.complex64)


def power_of(values: NDArray) -> NDArray:
    return np.abs(values) ** 2


class LineFit:
    """A filter, fitted to a panel. `residual` is the panel without the lines.

    A caller that has the `shapes` of the lines, shape (lines, shapes, bins), can pass them to save their computing.
    """

    def __init__(
        self, panel: NDArray, bins: range, stretch: Stretch, lines: LineFilter, shapes: NDArray | None = None
    ) -> None:
        n_sfts = panel.shape[1]
        self._stretch = stretch
        self.lines = lines
        self.shapes = line_shapes(lines.freq, bins, stretch.taper, FITTED_SHAPES) if shapes is None else shapes
        self._outside_shapes = outside_shapes(len(bins), stretch.taper)
        self._amplitudes = np.zeros((*lines.terms.shape, n_sfts), np.complex64)
        self._outside_amplitudes = np.zeros((len(self._outside_shapes), n_sfts), np.complex64)
        self.residual = self._solve(panel) if lines else panel

    @cached_property
    def _carriers(self) -> NDArray:
        return carriers(self.lines.freq, self.lines.drift, self._stretch.times)

    def _solve(self, panel: NDArray) -> NDArray:
        """Fill in the amplitudes, and return what is left of the panel."""
        lines = self.lines
        shapes = self.shapes[:, :FITTED_SHAPES]
        is_free = lines.terms == FREE
        is_smooth = lines.terms > 0
        free_shapes = np.vstack([self._outside_shapes[lines.outside], shapes[is_free]])
        smooth_shapes = shapes[is_smooth]
        # This matrix takes an SFT's bins to the least-squares amplitudes of the free shapes.
        to_free = np.linalg.solve(free_shapes @ free_shapes.T + _RIDGE * np.eye(len(free_shapes)), free_shapes)
        residual = panel
        if len(smooth_shapes):
            # The smooth shapes are fitted first, in the part of the data that the free shapes cannot hold.
            projected_shapes = smooth_shapes - smooth_shapes @ free_shapes.T @ to_free
            self._amplitudes[is_smooth] = self._smooth_amplitudes(panel, projected_shapes, is_smooth)
            residual = residual - _real_times_complex(smooth_shapes.T, self._amplitudes[is_smooth])
        if len(free_shapes):
            amplitudes = _real_times_complex(to_free, residual)
            self._outside_amplitudes[lines.outside] = amplitudes[: lines.outside.size]
            self._amplitudes[is_free] = amplitudes[lines.outside.size :]
            residual = residual - _real_times_complex(free_shapes.T, amplitudes)
        return residual

    def _smooth_amplitudes(self, panel: NDArray, shapes: NDArray, is_smooth: NDArray) -> NDArray:
        """The least-squares amplitudes, shape (shapes, SFTs), of the shapes whose amplitudes are polynomials.

        Each unknown multiplies one shape across the bins, and one function of time: a carrier times a polynomial.
        """
        weights = self.lines.weights
        n_terms = self.lines.terms[is_smooth]
        line_of_shape, _ = np.nonzero(is_smooth)
        shape_of_unknown = np.repeat(np.arange(n_terms.size), n_terms)
        n_unknowns = shape_of_unknown.size
        first_unknowns = np.cumsum(n_terms) - n_terms
        order_of_unknown = np.arange(n_unknowns) - first_unknowns[shape_of_unknown]
        polynomials = time_polynomials(self._stretch.times, weights).T
        functions = self._carriers[line_of_shape[shape_of_unknown]] * polynomials[order_of_unknown]

        shape_products = (shapes @ shapes.T)[np.ix_(shape_of_unknown, shape_of_unknown)]
        normal_matrix = shape_products * (functions.conj() @ functions.T)
        normal_matrix[np.diag_indices(n_unknowns)] += _RIDGE
        weighted_series = _real_times_complex(shapes, panel) * np.sqrt(weights)
        right_side = np.einsum("ut,ut->u", functions.conj(), weighted_series[shape_of_unknown])
        unknowns = scipy.linalg.cho_solve(scipy.linalg.cho_factor(normal_matrix, check_finite=False), right_side)
        return np.add.reduceat(unknowns[:, None] * functions, first_unknowns) / np.sqrt(weights)

    @property
    def strengths(self) -> NDArray:
        """Each line's mean power in an SFT, over that of the noise in a bin."""
        return power_of(self._amplitudes).sum(axis=1) @ self.lines.weights / self.lines.weights.size

    def leaking_shapes(self, weights: NDArray) -> NDArray:
        """The indices of the outside shapes that hold far more power than the noise and the lines account for."""
        n_bins, n_sfts = self.residual.shape
        unfitted = _real_times_complex(self._outside_shapes, self.residual)
        noise = shape_noise(self._outside_shapes, self._stretch.taper)
        shape_power = power_of(self._outside_amplitudes + unfitted) @ weights / noise
        # Whatever is still in the panel, a loud signal perhaps, leaks into these shapes too. So the threshold rises by
        # a tenth of the power that the panel has beyond 1.2 times the noise's.
        power_inside = (power_of(self.residual).sum(axis=0) - power_of(unfitted).sum(axis=0)) @ weights
        excess_inside = max(0, power_inside - 1.2 * n_bins * n_sfts)
        return np.flatnonzero(shape_power > _SFT_COST * n_sfts + 3 * _SHAPE_COST + 0.1 * excess_inside)

    def best_terms(self, weights: NDArray, allow_free: bool) -> NDArray:
        """The number of terms that is worth its cost for each shape, given the other shapes as they are fitted now.

        The result is like `LineFilter.terms`. The fit must have been given all `SHAPES` of its lines.
        """
        n_lines = len(self.shapes)
        n_sfts = weights.size
        series = self._whitened_series(weights)
        polynomials = time_polynomials(self._stretch.times, weights).astype(np.complex64)
        n_polynomials = polynomials.shape[1]
        term_power = power_of(series[:, :FITTED_SHAPES].reshape(-1, n_sfts) @ polynomials)
        # The power that a fit with 1, 2, ... terms takes out.
        power_taken = np.cumsum(term_power, axis=1).reshape(n_lines, FITTED_SHAPES, n_polynomials)
        noise = _noise_with_interference(series[:, FITTED_SHAPES:])
        gains = power_taken / noise[..., None] - _TERM_COST * (np.arange(n_polynomials) + 1)
        terms = np.where(gains.max(axis=-1) > _SHAPE_COST, gains.argmax(axis=-1) + 1, 0)
        if not allow_free:
            return terms

        # Free amplitudes would take out narrow interference too, so here all of it counts, beyond 1.3 times the noise.
        total_power = power_of(series).sum(axis=-1)
        unfitted_power = total_power[:, FITTED_SHAPES:].mean(axis=1, keepdims=True) / n_sfts
        noise = np.maximum(noise, 1 + _INTERFERENCE_GAIN * (unfitted_power - 1.3))
        taken_by_terms = np.take_along_axis(power_taken, terms[..., None] - 1, -1)[..., 0] * (terms > 0)
        power_left = total_power[:, :FITTED_SHAPES] - taken_by_terms
        return np.where(power_left / noise > _SFT_COST * (n_sfts - terms) + _SHAPE_COST, FREE, terms)

    def _whitened_series(self, weights: NDArray) -> NDArray:
        """The amplitude along each shape, without the line's carrier, in units of the noise: (lines, shapes, SFTs)."""
        n_lines, n_shapes, n_bins = self.shapes.shape
        series = _real_times_complex(self.shapes.reshape(-1, n_bins), self.residual)
        series = series.reshape(n_lines, n_shapes, weights.size)
        series[:, :FITTED_SHAPES] += self._amplitudes
        series *= (self._carriers.conj() * np.sqrt(weights, dtype=np.float32))[:, None]
        series *= shape_noise(self.shapes, self._stretch.taper)[..., None] ** -0.5
        return series


def _noise_with_interference(series: NDArray) -> NDArray:
    """The noise power, shape (lines, 1), against which a line's terms are judged, from its unfitted shapes' `series`.

    A loud signal that sweeps past is noise to the line, and must not be fitted with it. It has a broad spectrum, and
    other lines have narrow spectra, which `noise_power` hardly counts.
    """
    n_sfts = series.shape[-1]
    window = np.sqrt(2) * np.sin(np.pi * (np.arange(n_sfts) + 0.5) / n_sfts)
    spectra = scipy.fft.fft(series * window.astype(np.float32), norm="ortho")
    broad_power = noise_power(power_of(spectra), axis=-1).mean(axis=1, keepdims=True)
    chance_excess = 2 / np.sqrt(n_sfts)
    return 1 + _INTERFERENCE_GAIN * np.maximum(0, broad_power - 1 - chance_excess)
