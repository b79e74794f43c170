"""Deciding what to take out of one panel: the loudest lines first, then those that they hid, then the glitches."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.fitting import LineFilter, LineFit, power_of
from bwdask.data.cleaning.glitches import glitch_gains
from bwdask.data.cleaning.judging import are_lines
from bwdask.data.cleaning.peaks import Peaks, find_peaks, fine_power, measure_peaks
from bwdask.data.cleaning.shapes import line_shapes
from bwdask.data.cleaning.stretches import Stretch
from bwdask.data.levels import noise_power, sft_levels, usual_power
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import neighbour_correlation

_MOST_ROUNDS = 8
_GLITCH_RATIO = 1.5


@dataclass(frozen=True)
class Panel:
    """`values` over `bins`, in this `unit`. The SFTs marked `empty` count for nothing.

    If the search has `assumed` a noise level, that is the unit.
    """

    values: NDArray
    unit: float
    bins: range
    stretch: Stretch
    empty: NDArray
    assumed: bool

    def noise(self, residual: NDArray) -> NDArray:
        """Each SFT's noise power."""
        return np.maximum(noise_power(power_of(_middle(residual)), axis=0), self._least_noise)

    def weights(self, residual: NDArray, leaky: bool) -> NDArray:
        """One over each SFT's noise power, and less if it has a glitch. Into a `leaky` residual, lines still leak."""
        whole = power_of(residual).mean(axis=0)
        if leaky:
            middle = _middle(residual)
            own = sft_levels(middle.T * np.resize(np.array([1, -1], np.float32), len(middle)), self.stretch.taper)
            own = np.maximum(own, self._least_noise)
        else:
            own = self.noise(residual)
        own = np.maximum(own, whole / (_GLITCH_RATIO * max(1, np.median(whole / own))))
        return np.where(self.empty, 1e-9 / own.max(), 1 / own)

    @property
    def _least_noise(self) -> float:
        return 1.0 if self.assumed else 1e-12


def _middle(panel: NDArray) -> NDArray:
    """The outside shapes take the noise near the edges with them."""
    return panel[len(panel) // 10 : -(len(panel) // 10)]


@dataclass(frozen=True)
class Removal:
    """What is taken out of a panel.

    `strengths` are the lines' powers over a bin's noise. `doubtful`, shape (peaks, 2), has the frequency and
    steadiness of the peaks that were left because they could be signals. `gains` multiply the `glitched` SFTs.
    """

    lines: LineFilter
    strengths: NDArray
    doubtful: NDArray
    glitched: NDArray
    gains: NDArray

    def __bool__(self) -> bool:
        return bool(self.lines) or bool(self.glitched.size)

    def apply(self, panel: Panel) -> NDArray:
        cleaned = LineFit(panel.values, panel.bins, panel.stretch, self.lines).residual.copy()
        cleaned[:, self.glitched] *= self.gains
        return cleaned


def _expected_peaks(power: NDArray, panel: Panel, expected: NDArray) -> NDArray:
    """The loudest frequency in each of the ranges, shape (ranges, 2), of those at least a bin apart."""
    cells, flat, found = panel.stretch.cells, power.ravel(), [-np.inf]
    for low, high in np.clip(np.round((expected - panel.bins.start) * cells), 0, flat.size - 1).astype(int):
        found.append(panel.bins.start + (low + flat[low : high + 1].argmax()) / cells)
    freq = np.sort(found)
    return freq[1:][np.diff(freq) >= 1]


def _could_be_leakage(peaks: Peaks, residual: NDArray, bins: range, weights: NDArray) -> NDArray:
    """Which peaks must wait until something louder has been taken out."""
    distance, energy = np.abs(peaks.freq[:, None] - np.array(bins)), power_of(residual) @ weights - weights.size
    return np.any(0.4 * energy > peaks.excess[:, None] * np.maximum(distance, 0.75) ** 2, axis=1)


def _new_lines(
    panel: Panel, residual: NDArray, lines: LineFilter, orbit: Orbit, expected: NDArray
) -> tuple[LineFilter, NDArray]:
    """The filter with the lines that stand out in the residual, and the doubtful peaks."""
    bins, stretch, weights = panel.bins, panel.stretch, lines.weights
    freq = find_peaks(fine_power(residual, bins, stretch, weights), bins, stretch)
    if not freq.size or panel.empty.all():
        return lines, np.empty((0, 2))
    # A very loud signal weighs down the SFTs that it leaks into most, and must not look steadier for that.
    weights = np.minimum(weights, 1.5 * np.quantile(weights[~panel.empty], 0.25))
    peaks = measure_peaks(residual, bins, stretch, weights, freq)
    accepted = are_lines(peaks, orbit, stretch, weights)
    accepted |= np.any((peaks.freq[:, None] > expected[:, 0]) & (peaks.freq[:, None] < expected[:, 1]), axis=1)
    doubtful = np.column_stack([peaks.freq, peaks.steady / peaks.excess])[~accepted]
    accepted &= ~_could_be_leakage(peaks, residual, bins, weights)
    # What a fit has left so far looks like lines beside it. They wait until there is nothing else to take.
    nearest = np.abs(peaks.freq[:, None] - lines.freq).min(axis=1, initial=np.inf)
    accepted &= nearest > 1 / stretch.length
    apart = accepted & (nearest > 3.5)
    accepted = apart if apart.any() else accepted
    return lines.with_lines(peaks.freq[accepted], peaks.drift[accepted]), doubtful


def _refit(panel: Panel, fit: LineFit, lines: LineFilter, allow_free: bool = False) -> LineFit:
    """Fit a filter that may have more lines than the last, then choose its terms and weights anew, twice."""
    added = line_shapes(lines.freq[len(fit.shapes) :], panel.bins, panel.stretch.taper)
    if len(added):
        shapes = np.concatenate([fit.shapes, added]) if len(fit.shapes) else added
        fit = LineFit(panel.values, panel.bins, panel.stretch, lines, shapes)
    for _ in range(2):
        weights = panel.weights(fit.residual, leaky=not allow_free)
        terms = fit.best_terms(weights, allow_free) if lines.freq.size else lines.terms
        better = replace(lines, weights=weights, terms=terms, outside=fit.leaking_shapes(weights))
        same = np.array_equal(terms, fit.lines.terms) and np.array_equal(better.outside, fit.lines.outside)
        if same and np.all(np.abs(np.log(weights / fit.lines.weights)) < 0.7):
            break
        fit = LineFit(panel.values, panel.bins, panel.stretch, better, fit.shapes)
    return fit


def _fit_lines(panel: Panel, orbit: Orbit, expected: NDArray) -> tuple[LineFit, NDArray]:
    """The fit, and the doubtful peaks."""
    fit = LineFit(panel.values, panel.bins, panel.stretch, LineFilter(panel.weights(panel.values, leaky=False)))
    for round_ in range(_MOST_ROUNDS):
        lines, doubtful = _new_lines(panel, fit.residual, fit.lines, orbit, expected)
        if lines.freq.size == fit.lines.freq.size and (round_ or not fit.leaking_shapes(lines.weights).size):
            break
        fit = _refit(panel, fit, lines)
    lines = fit.lines
    near = (lines.freq > expected[:, :1] - 0.5) & (lines.freq < expected[:, 1:] + 0.5)
    if (missing := expected[~near.any(axis=1)]).size:
        freq = _expected_peaks(fine_power(fit.residual, panel.bins, panel.stretch, lines.weights), panel, missing)
        lines = lines.with_lines(freq, np.zeros(freq.size))
    return _refit(panel, fit, lines, allow_free=True) if lines else fit, doubtful


def examine(panel: Panel, orbit: Orbit, expected: NDArray) -> Removal:
    """Find a panel's lines and glitches. `orbit` is the search's slowest.

    In the `expected` ranges of frequency, shape (ranges, 2), whatever stands out is taken for a line.
    """
    fit, doubtful = _fit_lines(panel, orbit, expected)
    used, power = np.count_nonzero(fit.lines.terms, axis=1) > 0, power_of(fit.residual)
    floor = np.where(panel.empty, np.inf, panel.noise(fit.residual))
    if panel.assumed:
        # With no running median, nothing else weighs down an SFT that is loud throughout.
        floor = np.minimum(floor, usual_power(floor))
    independent = 1 / (1 + 2 * neighbour_correlation(panel.stretch.taper) ** 2)
    glitches = glitch_gains(power / floor.astype(np.float32), independent)
    return Removal(fit.lines.only(used), fit.strengths[used], doubtful, *glitches)
