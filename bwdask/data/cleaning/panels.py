"""Deciding what to take out of one panel: the loudest lines first, then the lines that they hid, then the glitches."""

from dataclasses import dataclass, replace
from typing import NamedTuple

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

# The panel is searched for further lines at most this many times.
_MOST_ROUNDS = 8
# An SFT is weighted down for a glitch if its mean power, over its noise, is this many times the usual ratio.
_GLITCH_RATIO = 1.5
# A peak may be the leakage of a bin that is d bins away if it has under this share of that bin's power, over d^2.
_LEAKAGE_SHARE = 0.4
# A peak within this many bins of a fitted line may be an error of that fit.
_NEAR_FITTED_LINE = 3.5
# The lines are fitted anew if the logarithm of any weight changes by this much: a factor of 2.
_WEIGHT_CHANGE = 0.7


@dataclass(frozen=True)
class Panel:
    """A panel's `values` over `bins`, divided by `unit`. The SFTs that are marked `empty` count for nothing.

    `assumed` says whether the search assumes a noise level. If it does, the noise's amplitude in a bin is the unit.
    """

    values: NDArray
    unit: float
    bins: range
    stretch: Stretch
    empty: NDArray
    assumed: bool

    def noise(self, residual: NDArray) -> NDArray:
        """Each SFT's noise power in a bin."""
        return np.maximum(noise_power(power_of(_inner_bins(residual)), axis=0), self._least_noise)

    def weights(self, residual: NDArray, leaky: bool) -> NDArray:
        """One over each SFT's noise power, or less if it has a glitch. Pass `leaky` if lines are still unfitted."""
        if leaky:
            inner = _inner_bins(residual)
            # `sft_levels` suppresses the leakage, but needs the bins with their own signs.
            signs = np.resize(np.array([1, -1], np.float32), len(inner))
            noise = np.maximum(sft_levels(inner.T * signs, self.stretch.taper), self._least_noise)
        else:
            noise = self.noise(residual)
        mean_power = power_of(residual).mean(axis=0)
        usual_ratio = max(1, np.median(mean_power / noise))
        noise = np.maximum(noise, mean_power / (_GLITCH_RATIO * usual_ratio))
        return np.where(self.empty, 1e-9 / noise.max(), 1 / noise)

    @property
    def _least_noise(self) -> float:
        return 1.0 if self.assumed else 1e-12


def _inner_bins(values: NDArray) -> NDArray:
    """A panel's values without a tenth of the bins at each end, where the outside shapes take out noise as well."""
    margin = len(values) // 10
    return values[margin:-margin]


class DoubtfulPeaks(NamedTuple):
    """Peaks that were left in because they could be signals. The attributes are as in `Peaks`."""

    freq: NDArray
    steadiness: NDArray


@dataclass(frozen=True)
class Removal:
    """What is taken out of a panel.

    `strengths` are the lines' powers over that of the noise in a bin. `glitched` holds the indices of the SFTs with a
    glitch, and `gains`, shape (bins, those SFTs), multiplies them. `mean_power` is the spectrum that is left, over each
    SFT's level, averaged over the `n_sfts` that are not empty.
    """

    lines: LineFilter
    strengths: NDArray
    doubtful: DoubtfulPeaks
    glitched: NDArray
    gains: NDArray
    mean_power: NDArray
    n_sfts: int

    def __bool__(self) -> bool:
        return bool(self.lines) or bool(self.glitched.size)

    def apply(self, panel: Panel) -> NDArray:
        """The panel's values, cleaned."""
        cleaned = LineFit(panel.values, panel.bins, panel.stretch, self.lines).residual.copy()
        cleaned[:, self.glitched] *= self.gains
        return cleaned


def examine(panel: Panel, orbit: Orbit, expected: NDArray) -> Removal:
    """Find a panel's lines and glitches. `orbit` is the search's slowest.

    In the `expected` ranges of frequency (bins), shape (ranges, 2), whatever stands out is taken for a line.
    """
    fit, doubtful = _fit_lines(panel, orbit, expected)
    noise = np.where(panel.empty, np.inf, panel.noise(fit.residual))
    if panel.assumed:
        # With no running median, nothing else weights down an SFT that is loud throughout.
        noise = np.minimum(noise, usual_power(noise))
    independent = 1 / (1 + 2 * neighbour_correlation(panel.stretch.taper) ** 2)
    power = power_of(fit.residual) / noise.astype(np.float32)
    glitched, gains = glitch_gains(power, independent)
    power[:, glitched] *= gains**2
    n_sfts = int(np.count_nonzero(~panel.empty))
    mean_power = power.sum(axis=1) / max(1, n_sfts)
    has_terms = np.count_nonzero(fit.lines.terms, axis=1) > 0
    return Removal(fit.lines.only(has_terms), fit.strengths[has_terms], doubtful, glitched, gains, mean_power, n_sfts)


def _fit_lines(panel: Panel, orbit: Orbit, expected: NDArray) -> tuple[LineFit, DoubtfulPeaks]:
    """Find lines and fit them, in rounds, until no more stand out. Then add those that are expected but too weak."""
    no_lines = LineFilter(panel.weights(panel.values, leaky=False))
    fit = LineFit(panel.values, panel.bins, panel.stretch, no_lines)
    for round_number in range(_MOST_ROUNDS):
        lines, doubtful = _with_new_lines(panel, fit.residual, fit.lines, orbit, expected)
        has_new_lines = lines.freq.size > fit.lines.freq.size
        # Even with no line of its own, a panel needs one fit if lines leak into it from outside.
        if not has_new_lines and (round_number > 0 or not fit.leaking_shapes(lines.weights).size):
            break
        fit = _refit(panel, fit, lines)

    lines = fit.lines
    is_near = (lines.freq > expected[:, :1] - 0.5) & (lines.freq < expected[:, 1:] + 0.5)
    without_line = expected[~is_near.any(axis=1)]
    if without_line.size:
        power = fine_power(fit.residual, panel.bins, panel.stretch, lines.weights)
        freq = _loudest_in_ranges(power, panel, without_line)
        lines = lines.with_lines(freq, np.zeros(freq.size))
    if lines:
        fit = _refit(panel, fit, lines, is_last=True)
    return fit, doubtful


def _with_new_lines(
    panel: Panel, residual: NDArray, lines: LineFilter, orbit: Orbit, expected: NDArray
) -> tuple[LineFilter, DoubtfulPeaks]:
    """The filter with the lines that stand out in the residual added; and the peaks there that could be signals."""
    bins = panel.bins
    stretch = panel.stretch
    freq = find_peaks(fine_power(residual, bins, stretch, lines.weights), bins, stretch)
    if not freq.size or panel.empty.all():
        return lines, DoubtfulPeaks(np.empty(0), np.empty(0))
    # A very loud signal weights down the SFTs that it leaks into most. So that it does not look steadier for that, the
    # weights are capped a little above their lower quartile.
    weights = np.minimum(lines.weights, 1.5 * np.quantile(lines.weights[~panel.empty], 0.25))
    peaks = measure_peaks(residual, bins, stretch, weights, freq)
    is_expected = np.any((peaks.freq[:, None] > expected[:, 0]) & (peaks.freq[:, None] < expected[:, 1]), axis=1)
    is_line = are_lines(peaks, orbit, stretch, weights) | is_expected
    doubtful = DoubtfulPeaks(peaks.freq[~is_line], peaks.steadiness[~is_line])

    to_fitted_line = np.abs(peaks.freq[:, None] - lines.freq).min(axis=1, initial=np.inf)
    is_resolved = to_fitted_line > 1 / stretch.length
    is_added = is_line & is_resolved & ~_could_be_leakage(peaks, residual, bins, weights)
    # The errors of a fit look like lines beside it. Such peaks wait until there is nothing else to take.
    is_clear = is_added & (to_fitted_line > _NEAR_FITTED_LINE)
    if is_clear.any():
        is_added = is_clear
    return lines.with_lines(peaks.freq[is_added], peaks.drift[is_added]), doubtful


def _could_be_leakage(peaks: Peaks, residual: NDArray, bins: range, weights: NDArray) -> NDArray:
    """Which peaks must wait until something louder has been taken out."""
    bin_excess = power_of(residual) @ weights - weights.size
    # The lower bound keeps a peak from being taken for the leakage of its own bin.
    distances = np.maximum(np.abs(peaks.freq[:, None] - np.array(bins)), 0.75)
    return np.any(_LEAKAGE_SHARE * bin_excess > peaks.excess[:, None] * distances**2, axis=1)


def _loudest_in_ranges(power: NDArray, panel: Panel, ranges: NDArray) -> NDArray:
    """The frequency of the loudest `fine_power` in each range. Any within a bin of the next lower is left out."""
    n_fine = panel.stretch.n_fine
    spectrum = power.ravel()
    index_ranges = np.clip(np.round((ranges - panel.bins.start) * n_fine), 0, spectrum.size - 1).astype(int)
    loudest = [first + spectrum[first : last + 1].argmax() for first, last in index_ranges]
    freq = panel.bins.start + np.sort(loudest) / n_fine
    return freq[np.diff(freq, prepend=-np.inf) >= 1]


def _refit(panel: Panel, fit: LineFit, lines: LineFilter, is_last: bool = False) -> LineFit:
    """Fit `lines`, which may have more lines than `fit` has. Then choose the terms and weights anew, up to twice.

    Only the last fit may make a shape free, since until then other lines are still in the residual.
    """
    new_shapes = line_shapes(lines.freq[len(fit.shapes) :], panel.bins, panel.stretch.taper)
    if len(new_shapes):
        shapes = np.concatenate([fit.shapes, new_shapes]) if len(fit.shapes) else new_shapes
        fit = LineFit(panel.values, panel.bins, panel.stretch, lines, shapes)
    for _ in range(2):
        weights = panel.weights(fit.residual, leaky=not is_last)
        terms = fit.best_terms(weights, allow_free=is_last) if lines.freq.size else lines.terms
        outside = fit.leaking_shapes(weights)
        is_same_model = np.array_equal(terms, fit.lines.terms) and np.array_equal(outside, fit.lines.outside)
        if is_same_model and np.all(np.abs(np.log(weights / fit.lines.weights)) < _WEIGHT_CHANGE):
            break
        improved = replace(lines, weights=weights, terms=terms, outside=outside)
        fit = LineFit(panel.values, panel.bins, panel.stretch, improved, fit.shapes)
    return fit
