"""SFTs with lines and glitches in them, made in the time domain, for the studies and the tests."""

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


@dataclass(frozen=True)
class Line:
    """`amplitude` is over the noise's in one bin of an SFT with no window. Times are from the start of the data.

    The frequency swings by `swing` Hz with a period of `period` s, and the line is there between the times `on`.
    """

    freq: float
    amplitude: float
    swing: float = 0.0
    period: float = 8 * DAY
    on: tuple[float, float] = (-np.inf, np.inf)

    def cycles(self, times: NDArray) -> NDArray:
        """The phase beyond that of a steady line."""
        return self.swing * self.period / (2 * np.pi) * np.cos(2 * np.pi * times / self.period + 1e3 * self.freq)


def locked_times(
    start: int, span: float, tsft: int, random: np.random.Generator, locks: NDArray | None = None
) -> NDArray:
    """SFT start times within `locks`, shape (locks, 2), or in random ones of about ten hours, for 3/4 of the time."""
    if locks is None:
        edges = start + np.cumsum(random.exponential([10 * 3600, 3.3 * 3600], (max(200, int(span / 20_000)), 2)))
        locks = edges[1:-1].reshape(-1, 2)
    times = np.concatenate([np.arange(first, end - tsft, tsft) for first, end in locks.astype(int)])
    return times[(times >= start) & (times < start + span)]


def line_forest(low: float, high: float, spacing: float, random: np.random.Generator) -> list[Line]:
    """A line about every `spacing` Hz, from 0.2 to 1,000 times the noise. A third drift by millihertz over days."""
    freqs = np.arange(low, high, spacing)
    freqs = freqs + random.uniform(-0.3, 0.3, freqs.size) * spacing
    amplitudes = np.resize(random.permutation(np.geomspace(0.2, 1000, 8)), freqs.size)
    swings = random.uniform(0.5e-3, 3e-3, freqs.size) * (np.arange(freqs.size) % 3 == 0)
    return list(map(Line, freqs, amplitudes, swings, random.uniform(4, 20, freqs.size) * DAY))


def _line_series(lines: Sequence[Line], starts: NDArray, within: NDArray, carrier: float) -> NDArray:
    series = np.zeros((starts.size, within.size), np.complex64)
    for line in lines:
        tone = line.amplitude * np.exp(2j * np.pi * (line.freq - carrier) * within).astype(np.complex64)
        phases = np.exp(2j * np.pi * ((line.freq * starts + line.cycles(starts)) % 1)).astype(np.complex64)
        part = np.outer(phases, tone)
        if line.swing:
            # Three points an SFT give the drifting phase to a millionth of a radian.
            knots = np.array([0, 0.5, 1]) * within[-1]
            fit = np.polyfit(knots, line.cycles(starts + knots[:, None]) - line.cycles(starts), 2)
            angles = (2 * np.pi * fit.T).astype(np.float32) @ np.vander(within, 3).T.astype(np.float32)
            part *= np.cos(angles) + 1j * np.sin(angles)
        if np.isfinite(line.on).any():
            part *= (starts[:, None] + within > line.on[0]) & (starts[:, None] + within < line.on[1])
        series += part
    return series


def _glitch(within: NDArray, band: float, random: np.random.Generator) -> NDArray:
    """A sine-Gaussian of 0.3 to 30 s, so some are broad and some a few bins wide, at 3 to 300 times the bin noise."""
    length, size = 10 ** random.uniform(-0.5, 1.5), 3 * 10 ** random.uniform(0, 2)
    envelope = np.exp(-(((within - random.uniform(0, within[-1])) / length) ** 2))
    return size * envelope / envelope.mean() * np.exp(2j * np.pi * random.uniform(0.3, 0.7) * band * within)


def sft_bins(
    starts: NDArray,
    bins: range,
    tsft: float,
    seed: int,
    lines: Sequence[Line] = (),
    glitches: float = 0.0,
    taper: float = 0.0,
) -> NDArray:
    """Shape (SFTs, bins), with a noise power of 1, which depends on the `seed` alone. `starts` are in seconds.

    A share `glitches` of the SFTs have one. The SFTs must not overlap.
    """
    count = scipy.fft.next_fast_len(3 * len(bins))
    within, window = (np.arange(count) + 0.5) / count * tsft, tukey(2 * count + 1, taper)[1::2]
    window = (window / np.sqrt(np.mean(window**2))).astype(np.float32)
    twist = np.exp(-1j * np.pi * np.arange(len(bins)) / count).astype(np.complex64)
    noise, bursts = np.random.default_rng([seed, 0]), np.random.default_rng([seed, 1])
    parts = []
    for some in np.array_split(starts.astype(float), starts.size // 256 + 1):
        series = _line_series(lines, some, within, bins.start / tsft)
        series += noise.standard_normal((some.size, 2 * count), np.float32).view(np.complex64) * (count / 2) ** 0.5
        for row in np.flatnonzero(bursts.random(some.size) < glitches):
            series[row] += _glitch(within, len(bins) / tsft, bursts)
        parts.append(scipy.fft.fft(series * window, norm="forward")[:, : len(bins)] * twist)
    return np.concatenate(parts)


def write_sfts(
    path: Path, detector: str, times: NDArray, bins: range, tsft: float, data: NDArray, taper: float = 0.0
) -> None:
    """A standard SFT file, by lalpulsar. `times` are whole GPS seconds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    sfts = lalpulsar.CreateSFTVector(*data.shape)
    for sft, time, values in zip(sfts.data, times.tolist(), data, strict=True):
        sft.name, sft.epoch, sft.f0, sft.deltaF = detector, lal.LIGOTimeGPS(time), bins[0] / tsft, 1 / tsft
        sft.data.data = values.astype(np.complex64)
    lalpulsar.WriteSFTVector2NamedFile(sfts, str(path), "tukey" if taper else "rectangular", taper, "simulated")
