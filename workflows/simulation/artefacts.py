"""SFTs with lines and glitches in them, made in the time domain, for the studies and the tests.

The time series are complex, and are heterodyned at the SFTs' first bin, so they need only a few samples for each bin.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import lal
import lalpulsar
import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.signal.windows import tukey

DAY = 86400
# The mean seconds for which a detector is locked, and for which it is down between two locks.
_MEAN_LOCK = 10 * 3600
_MEAN_GAP = 3.3 * 3600
# Lines outside the band must not alias into it.
_SAMPLES_A_BIN = 3
_SFTS_AT_ONCE = 256


@dataclass(frozen=True)
class Line:
    """An instrumental line at `freq` Hz. Times are in seconds from the start of the data.

    `amplitude` is in units of the noise's amplitude in one bin of an SFT with no window. The frequency swings by
    `swing` Hz with a period of `period` seconds. The line is there only between the two times `on`.
    """

    freq: float
    amplitude: float
    swing: float = 0.0
    period: float = 8 * DAY
    on: tuple[float, float] = (-np.inf, np.inf)

    def cycles(self, times: NDArray) -> NDArray:
        """Return the phase, in cycles, that the swing adds to that of a steady line."""
        # Each line swings out of step with the others.
        own_phase = 1e3 * self.freq
        return self.swing * self.period / (2 * np.pi) * np.cos(2 * np.pi * times / self.period + own_phase)


def locked_times(
    start: int, span: float, tsft: int, random: np.random.Generator, locks: NDArray | None = None
) -> NDArray:
    """Return the GPS starts of SFTs that fill the `locks`, shape (n, 2), for `span` seconds from `start`.

    Without `locks`, random locks of about ten hours fill three quarters of the time.
    """
    if locks is None:
        n_locks = max(200, int(span / 20_000))
        edges = start + np.cumsum(random.exponential([_MEAN_LOCK, _MEAN_GAP], (n_locks, 2)))
        locks = edges[1:-1].reshape(-1, 2)
    times = np.concatenate([np.arange(first, end - tsft, tsft) for first, end in locks.astype(int)])
    return times[(times >= start) & (times < start + span)]


def line_forest(low: float, high: float, spacing: float, random: np.random.Generator) -> list[Line]:
    """Make a line about every `spacing` Hz, from 0.2 to 1,000 times the noise. A third drift by millihertz."""
    grid = np.arange(low, high, spacing)
    n_lines = grid.size
    freqs = grid + random.uniform(-0.3, 0.3, n_lines) * spacing
    amplitudes = np.resize(random.permutation(np.geomspace(0.2, 1000, 8)), n_lines)
    drifts = np.arange(n_lines) % 3 == 0
    swings = random.uniform(0.5e-3, 3e-3, n_lines) * drifts
    periods = random.uniform(4, 20, n_lines) * DAY
    return list(map(Line, freqs, amplitudes, swings, periods))


def _line_series(line: Line, starts: NDArray, offsets: NDArray, heterodyne: float) -> NDArray:
    """Make one line's time series, shape (SFTs, samples). The samples are `offsets` seconds into each SFT."""
    within_sft = line.amplitude * np.exp(2j * np.pi * (line.freq - heterodyne) * offsets).astype(np.complex64)
    cycles_at_starts = (line.freq * starts + line.cycles(starts)) % 1
    series = np.outer(np.exp(2j * np.pi * cycles_at_starts).astype(np.complex64), within_sft)
    if line.swing:
        # A parabola through three points of each SFT gives the drifting phase to a millionth of a radian.
        knots = np.array([0, 0.5, 1]) * offsets[-1]
        parabolas = np.polyfit(knots, line.cycles(starts + knots[:, None]) - line.cycles(starts), 2)
        angles = (2 * np.pi * parabolas.T).astype(np.float32) @ np.vander(offsets, 3).T.astype(np.float32)
        series *= np.cos(angles) + 1j * np.sin(angles)
    if np.isfinite(line.on).any():
        times = starts[:, None] + offsets
        series *= (times > line.on[0]) & (times < line.on[1])
    return series


def _glitch(offsets: NDArray, bandwidth: float, random: np.random.Generator) -> NDArray:
    """Make a sine-Gaussian of 0.3 to 30 s, so broad or a few bins wide, at 3 to 300 times the noise in a bin."""
    duration = 10 ** random.uniform(-0.5, 1.5)
    amplitude = 3 * 10 ** random.uniform(0, 2)
    peak_time = random.uniform(0, offsets[-1])
    share_of_band = random.uniform(0.3, 0.7)
    envelope = np.exp(-(((offsets - peak_time) / duration) ** 2))
    return amplitude * envelope / envelope.mean() * np.exp(2j * np.pi * share_of_band * bandwidth * offsets)


def sft_bins(
    starts: NDArray,
    bins: range,
    tsft: float,
    seed: int,
    lines: Sequence[Line] = (),
    glitches: float = 0.0,
    taper: float = 0.0,
) -> NDArray:
    """Make SFTs of shape (SFTs, bins). Their noise has a power of 1 in each bin, and depends on the `seed` alone.

    `starts` are in seconds, and the SFTs must not overlap. `glitches` is the share of the SFTs that have a glitch.
    `taper` is the Tukey window's parameter.
    """
    n_samples = scipy.fft.next_fast_len(_SAMPLES_A_BIN * len(bins))
    # Each sample is in the middle of its interval. The bins' phases are corrected for that half step.
    offsets = (np.arange(n_samples) + 0.5) / n_samples * tsft
    half_step = np.exp(-1j * np.pi * np.arange(len(bins)) / n_samples).astype(np.complex64)
    window = tukey(2 * n_samples + 1, taper)[1::2]
    window = (window / np.sqrt(np.mean(window**2))).astype(np.float32)
    noise_random = np.random.default_rng([seed, 0])
    glitch_random = np.random.default_rng([seed, 1])
    parts = []
    for some_starts in np.array_split(starts.astype(float), starts.size // _SFTS_AT_ONCE + 1):
        n_sfts = some_starts.size
        series = np.zeros((n_sfts, n_samples), np.complex64)
        for line in lines:
            series += _line_series(line, some_starts, offsets, heterodyne=bins.start / tsft)
        noise = noise_random.standard_normal((n_sfts, 2 * n_samples), np.float32).view(np.complex64)
        series += noise * (n_samples / 2) ** 0.5
        for row in np.flatnonzero(glitch_random.random(n_sfts) < glitches):
            series[row] += _glitch(offsets, len(bins) / tsft, glitch_random)
        spectra = scipy.fft.fft(series * window, norm="forward")
        parts.append(spectra[:, : len(bins)] * half_step)
    return np.concatenate(parts)


def write_sfts(
    path: Path, detector: str, times: NDArray, bins: range, tsft: float, data: NDArray, taper: float = 0.0
) -> None:
    """Have lalpulsar write a standard SFT file. `times` are whole GPS seconds, and `data` has a row for each."""
    path.parent.mkdir(parents=True, exist_ok=True)
    sfts = lalpulsar.CreateSFTVector(*data.shape)
    for sft, time, values in zip(sfts.data, times.tolist(), data, strict=True):
        sft.name = detector
        sft.epoch = lal.LIGOTimeGPS(time)
        sft.f0 = bins[0] / tsft
        sft.deltaF = 1 / tsft
        sft.data.data = values.astype(np.complex64)
    window = "tukey" if taper else "rectangular"
    lalpulsar.WriteSFTVector2NamedFile(sfts, str(path), window, taper, "simulated")
