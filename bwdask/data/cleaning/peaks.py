"""Peaks in a panel's spectrum at the resolution of the whole stretch, and how steady each peak is."""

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

# The probability of a false peak at one resolved frequency of one stretch. A year's data has 3e7 trials in each hertz.
_FALSE_ALARM = 1e-9
# A drifting line spreads over many fine frequencies, so means of this many are tried too.
_POOLS = (8, 32)
# The noise floor is the median over this many bins.
_FLOOR_BINS = 25
# A peak has this many times the power that the bins 2, 3 or 4 away on both sides have at the same fine frequency.
_LEAST_CONTRAST = 4
# The fastest drift of a line that is looked for, in Hz/s: 5 mHz a day.
FASTEST_DRIFT = 6e-8
# A peak's amplitude in an SFT is measured from the bins at these offsets.
_NEAR_BINS = np.arange(-3, 4)
# A peak that is less steady than this is searched for a drift.
_STEADY_ENOUGH = 0.8
# With fewer SFTs than this, a peak's frequency and drift are not refined.
_LEAST_SFTS_TO_REFINE = 8


class Peaks(NamedTuple):
    """Peaks at `freq` (bins) in the middle of the stretch, with a `drift` (bins per SFT length).

    `series`, shape (peaks, SFTs), is each peak's complex amplitude with its carrier divided out. `steady` is the power
    in the mean of that series, and `excess` is all of its power beyond the noise's. Both are in units of the noise.
    """

    freq: NDArray
    drift: NDArray
    series: NDArray
    steady: NDArray
    excess: NDArray

    @property
    def steadiness(self) -> NDArray:
        """The share of each peak's power that lies in one drifting tone."""
        return self.steady / self.excess


def fine_power(panel: NDArray, bins: range, stretch: Stretch, weights: NDArray) -> NDArray:
    """The power at the fine frequencies from each bin up to the next, shape (bins - 1, n_fine). Its mean is 1 in noise.

    Each frequency combines the two bins around it, in proportion to the window's response.
    """
    n_fine = stretch.n_fine
    weighted = panel * (weights / np.sqrt(weights.sum())).astype(np.float32)
    if not stretch.is_even:
        # Off a common grid, a bin's own frequency does not turn by whole cycles from one SFT to the next.
        weighted *= carriers(np.array(bins, float), np.zeros(1), stretch.times - stretch.times[0]).conj()
    spectra = stretch.spectrum(weighted)
    offsets = np.arange(n_fine) / n_fine
    below = window_response(offsets, stretch.taper)
    above = window_response(offsets - 1, stretch.taper)
    norm = np.sqrt(below**2 + above**2 + 2 * below * above * neighbour_correlation(stretch.taper))
    combined = spectra[:-1, :n_fine] * (below / norm).astype(np.float32)
    combined += spectra[1:, -n_fine:] * (above / norm).astype(np.float32)
    power = np.abs(combined)
    return np.square(power, out=power)


def find_peaks(power: NDArray, bins: range, stretch: Stretch) -> NDArray:
    """The frequencies, rising and at least a bin apart, at which `fine_power` stands out from noise and leakage."""
    n_fine = stretch.n_fine
    loudness = _loudness(power, stretch)
    if loudness.max() <= 1:
        return np.empty(0)
    # The noise need not be flat across the panel. As in `noise_power`, the mean logarithm measures it.
    sampled = power[:, :: 1 + n_fine // 64]
    floor = np.exp(np.log(sampled + 1e-30).mean(axis=1) + np.euler_gamma)
    rows = np.flatnonzero(loudness > np.maximum(1, median_filter(floor, _FLOOR_BINS, mode="reflect")))
    columns = power[rows].argmax(axis=1)
    is_source = _stands_out_from_leakage(power, rows, columns)
    rows = rows[is_source]
    freq = bins.start + rows + columns[is_source] / n_fine
    is_close = np.abs(freq[:, None] - freq) < 1
    has_louder_neighbour = np.any(is_close & (loudness[rows] > loudness[rows, None]), axis=1)
    # Lines at the very edge are left to the outside shapes.
    is_inside = (freq > bins.start + 1) & (freq < bins.stop - 2)
    return freq[~has_louder_neighbour & is_inside]


def _loudness(power: NDArray, stretch: Stretch) -> NDArray:
    """For each bin, its loudest fine frequency or pool of them, over the threshold that `_FALSE_ALARM` sets."""
    n_fine = stretch.n_fine
    loudness = power.max(axis=1) / -np.log(_FALSE_ALARM)
    for pool in _POOLS:
        if 4 * pool > n_fine:
            continue
        loudest_mean = np.add.reduceat(power, np.arange(0, n_fine, pool), axis=1).max(axis=1) / pool
        # Gaps tie neighbouring frequencies together, which leaves fewer independent values.
        n_independent = 1 + pool * stretch.live / n_fine
        loudness = np.maximum(loudness, loudest_mean * n_independent / gammainccinv(n_independent, _FALSE_ALARM))
    return loudness


def _stands_out_from_leakage(power: NDArray, rows: NDArray, columns: NDArray) -> NDArray:
    """Whether the peaks at these indices into `power` are sources of their own.

    A line leaks into about the same column of every other row, and that leakage falls only slowly from row to row.
    """
    n_rows, n_columns = power.shape
    near_rows = np.clip(rows[:, None] + np.arange(-4, 5), 0, n_rows - 1)
    near_columns = np.clip(columns[:, None] + np.arange(-2, 3), 0, n_columns - 1)
    # Shape (peaks, 9): the power near the peak's column, from four rows below the peak to four above.
    profile = power[near_rows[:, :, None], near_columns[:, None, :]].max(axis=-1)
    at_peak = profile[:, 4]
    is_highest = at_peak >= profile[:, 3:6].max(axis=1)
    flanks = (profile[:, [0, 1, 2]] + profile[:, [8, 7, 6]]) / 2
    return is_highest & (at_peak > _LEAST_CONTRAST * flanks.min(axis=1))


def measure_peaks(panel: NDArray, bins: range, stretch: Stretch, weights: NDArray, freq: NDArray) -> Peaks:
    """Follow each of the peaks at `freq` to the frequency and drift at which it is steadiest."""
    times = stretch.times
    amplitudes = _amplitudes(panel, bins, stretch, freq)
    peaks = _refined(amplitudes, freq, np.zeros(freq.size), stretch, weights)
    unsteady = np.flatnonzero(peaks.steady < _STEADY_ENOUGH * peaks.excess)
    if not unsteady.size:
        return peaks
    freq = peaks.freq.copy()
    drift = peaks.drift.copy()
    for i in unsteady:
        carrier = carriers(freq[i : i + 1], np.zeros(1), times)
        offset, drift[i] = _best_drift(amplitudes[i] * carrier.conj() * weights.astype(np.float32), stretch)
        freq[i] += offset
    return _refined(amplitudes, freq, drift, stretch, weights)


def _amplitudes(panel: NDArray, bins: range, stretch: Stretch, freq: NDArray) -> NDArray:
    """The amplitude of a tone at each `freq` in each SFT, shape (peaks, SFTs). Its noise is that of one bin."""
    near = np.round(freq).astype(int)[:, None] + _NEAR_BINS
    is_in_panel = (near >= bins.start) & (near < bins.stop)
    shapes = window_response(freq[:, None] - near, stretch.taper) * is_in_panel
    squares = np.sum(shapes**2, axis=1)
    neighbour_products = 2 * np.sum(shapes[:, 1:] * shapes[:, :-1], axis=1)
    shapes /= np.sqrt(squares + neighbour_products * neighbour_correlation(stretch.taper))[:, None]
    near_values = panel[np.clip(near - bins.start, 0, len(panel) - 1)]
    return np.einsum("pb,pbs->ps", shapes.astype(np.float32), near_values)


def _measured(amplitudes: NDArray, freq: NDArray, drift: NDArray, times: NDArray, weights: NDArray) -> Peaks:
    """The peaks with these `amplitudes`, if they have this `freq` and `drift`."""
    series = amplitudes * carriers(freq, drift, times).conj()
    steady = power_of(series @ weights) / weights.sum()
    total = power_of(series) @ weights
    return Peaks(freq, drift, series, steady, excess=np.maximum(steady, total - weights.size))


def _refined(amplitudes: NDArray, freq: NDArray, drift: NDArray, stretch: Stretch, weights: NDArray) -> Peaks:
    """The peaks after two Gauss-Newton steps in frequency and drift. A step is taken only if it raises `steady`."""
    times = stretch.times
    peaks = _measured(amplitudes, freq, drift, times, weights)
    if times.size < _LEAST_SFTS_TO_REFINE:
        return peaks
    # The weighted least-squares fit of a quadratic to small phases (rad), without the row of its constant term.
    roots = np.sqrt(weights)
    design = np.column_stack([roots, roots * times, roots * times**2 / 2])
    phases_to_steps = np.linalg.pinv(design)[1:] * roots / (2 * np.pi)
    for _ in range(2):
        mean = peaks.series @ weights / weights.sum() + 1e-20
        phases = (peaks.series / mean[:, None]).imag
        freq_step, drift_step = phases_to_steps @ phases.T
        trial = _measured(amplitudes, peaks.freq + freq_step, peaks.drift + drift_step, times, weights)
        is_taken = (trial.steady > peaks.steady) & (np.abs(freq_step) < 1 / stretch.length)
        freq = peaks.freq + is_taken * freq_step
        drift = peaks.drift + is_taken * drift_step
        peaks = _measured(amplitudes, freq, drift, times, weights)
    return peaks


def _best_drift(series: NDArray, stretch: Stretch) -> tuple[float, float]:
    """The offset in frequency, and the drift, that gather the most power of a weighted series, from a grid of both."""
    # This step turns the phase at the ends of the stretch by a quarter of a cycle.
    step = 2 / stretch.length**2
    # A line may drift by at most one bin over the stretch.
    fastest = min(FASTEST_DRIFT * stretch.tsft**2, 1 / stretch.length)
    n_steps = ceil(fastest / step)
    drifts = step * np.arange(-n_steps, n_steps + 1)
    offsets = np.arange(-stretch.n_fine // 2, stretch.n_fine // 2)
    spectra = stretch.spectrum(series * carriers(np.zeros(1), -drifts, stretch.times))
    power = power_of(spectra[:, offsets])
    row, column = np.unravel_index(power.argmax(), power.shape)
    return offsets[column] / stretch.n_fine, drifts[row]
