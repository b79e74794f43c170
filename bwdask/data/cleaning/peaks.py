"""Peaks in a panel's spectrum at the resolution of the whole stretch, and how steady each one is."""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.special import gammainccinv

from bwdask.data.cleaning.fitting import power_of
from bwdask.data.cleaning.shapes import carriers
from bwdask.data.cleaning.stretches import Stretch
from bwdask.physics.windows import neighbour_correlation, window_response

# For one resolved frequency of one stretch: about one false peak in each hertz of a year's data.
_FALSE_ALARM = 1e-9
# A drifting line spreads over many cells, so sums of this many are tried too.
_POOLS = (8, 32)
# Hz/s, or 5 mHz a day.
FASTEST_DRIFT = 6e-8
_NEAR_BINS = np.arange(-3, 4)


class Peaks(NamedTuple):
    """`series`, shape (peaks, SFTs), is the amplitude at each `freq`, with its carrier divided out.

    `steady` is the power of its mean over the stretch, and `excess` all of its power beyond the noise's.
    Both are in units of the noise.
    """

    freq: NDArray
    drift: NDArray
    series: NDArray
    steady: NDArray
    excess: NDArray


def fine_power(panel: NDArray, bins: range, stretch: Stretch, weights: NDArray) -> NDArray:
    """Shape (bins - 1, cells): the power from each bin up to the next, with a mean of 1 in noise."""
    cells, weighted = stretch.cells, panel * (weights / np.sqrt(weights.sum())).astype(np.float32)
    if not stretch.is_even:
        weighted *= carriers(np.array(bins, float), np.zeros(1), stretch.times - stretch.times[0]).conj()
    spectra = stretch.spectrum(weighted)
    below, above = (window_response(np.arange(cells) / cells - side, stretch.taper) for side in (0, 1))
    norm = np.sqrt(below**2 + above**2 + 2 * below * above * neighbour_correlation(stretch.taper))
    both = spectra[:-1, :cells] * (below / norm).astype(np.float32)
    both += spectra[1:, -cells:] * (above / norm).astype(np.float32)
    power = np.abs(both)
    return np.square(power, out=power)


def find_peaks(power: NDArray, bins: range, stretch: Stretch) -> NDArray:
    """The frequencies, rising and at least a bin apart, at which `fine_power` stands out from noise and leakage."""
    cells, scores = stretch.cells, power.max(axis=1) / -np.log(_FALSE_ALARM)
    for pool in (pool for pool in _POOLS if 4 * pool <= cells):
        means = np.add.reduceat(power, np.arange(0, cells, pool), axis=1).max(axis=1) / pool
        # Gaps tie neighbouring cells together, which leaves fewer independent ones.
        independent = 1 + pool * stretch.live / cells
        scores = np.maximum(scores, means * independent / gammainccinv(independent, _FALSE_ALARM))
    if scores.max() <= 1:
        return np.empty(0)
    # The noise need not be flat across the panel.
    floor = np.exp(np.log(power[:, :: 1 + cells // 64] + 1e-30).mean(axis=1) + np.euler_gamma)
    loud = np.flatnonzero(scores > np.maximum(1, median_filter(floor, 25, mode="reflect")))
    # A line leaks into about the same cell of every other bin, falling slowly.
    places, around = power[loud].argmax(axis=1), np.clip(loud[:, None] + np.arange(-4, 5), 0, len(power) - 1)
    column = power[around[..., None], np.clip(places[:, None, None] + np.arange(-2, 3), 0, cells - 1)].max(axis=-1)
    flanks = np.min((column[:, :3] + column[:, :5:-1]) / 2, axis=1)
    stands_out = (column[:, 4] >= column[:, 3:6].max(axis=1)) & (column[:, 4] > 4 * flanks)
    loud = loud[stands_out]
    freq = bins.start + loud + places[stands_out] / cells
    beaten = (np.abs(freq[:, None] - freq) < 1) & (scores[loud] > scores[loud, None])
    # The outside shapes stand for lines at the very edge.
    return freq[~beaten.any(axis=1) & (freq > bins.start + 1) & (freq < bins.stop - 2)]


def _amplitudes(panel: NDArray, bins: range, stretch: Stretch, freq: NDArray) -> NDArray:
    near = np.round(freq).astype(int)[:, None] + _NEAR_BINS
    shapes = window_response(freq[:, None] - near, stretch.taper) * ((near >= bins.start) & (near < bins.stop))
    own, shared = np.sum(shapes**2, axis=1), 2 * np.sum(shapes[:, 1:] * shapes[:, :-1], axis=1)
    shapes /= np.sqrt(own + shared * neighbour_correlation(stretch.taper))[:, None]
    return np.einsum("pb,pbs->ps", shapes.astype(np.float32), panel[np.clip(near - bins.start, 0, len(panel) - 1)])


def _best_drift(series: NDArray, stretch: Stretch) -> tuple[float, float]:
    """The offset in frequency, and the drift, that gather most of a weighted series."""
    step = 2 / stretch.length**2
    reach = ceil(min(FASTEST_DRIFT * stretch.tsft**2, 1 / stretch.length) / step)
    drifts = step * np.arange(-reach, reach + 1)
    offsets = np.arange(-stretch.cells // 2, stretch.cells // 2)
    power = power_of(stretch.spectrum(series * carriers(np.zeros(1), -drifts, stretch.times))[:, offsets])
    row, column = np.unravel_index(power.argmax(), power.shape)
    return offsets[column] / stretch.cells, drifts[row]


def measure_peaks(panel: NDArray, bins: range, stretch: Stretch, weights: NDArray, freq: NDArray) -> Peaks:
    """Follow each peak to the frequency and drift at which it is steadiest."""
    times, amplitudes = stretch.times, _amplitudes(panel, bins, stretch, freq)
    roots = np.sqrt(weights)
    slopes = np.linalg.pinv(np.column_stack([roots, roots * times, roots * times**2 / 2]))[1:] * roots / (2 * np.pi)

    def measured(freq: NDArray, drift: NDArray) -> Peaks:
        series = amplitudes * carriers(freq, drift, times).conj()
        steady, total = power_of(series @ weights) / weights.sum(), power_of(series) @ weights
        return Peaks(freq, drift, series, steady, np.maximum(steady, total - weights.size))

    def refined(peaks: Peaks) -> Peaks:
        for _ in range(2 if times.size > 7 else 0):
            mean = peaks.series @ weights / weights.sum() + 1e-20
            shift, turn = slopes @ (peaks.series / mean[:, None]).imag.T
            better = measured(peaks.freq + shift, peaks.drift + turn).steady > peaks.steady
            better &= np.abs(shift) < 1 / stretch.length
            peaks = measured(peaks.freq + better * shift, peaks.drift + better * turn)
        return peaks

    peaks = refined(measured(freq, np.zeros(freq.size)))
    unsteady = np.flatnonzero(peaks.steady < 0.8 * peaks.excess)
    if not unsteady.size:
        return peaks
    freq, drift = peaks.freq.copy(), peaks.drift.copy()
    for i in unsteady:
        series = amplitudes[i] * carriers(freq[i : i + 1], np.zeros(1), times).conj() * weights.astype(np.float32)
        offset, drift[i] = _best_drift(series, stretch)
        freq[i] += offset
    return refined(measured(freq, drift))
