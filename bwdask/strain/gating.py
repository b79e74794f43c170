"""Finding glitches and zeros in an SFT's strain, and the smooth gates that take them out.

Times are in seconds from the start of the SFT.
"""

from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from bwdask.formats.strain import true_runs

# Seconds over which a gate, like an SFT's window, rises or falls. Lines leak in proportion to its inverse square.
# This is the edge of a Tukey window of 0.01 on an SFT of 240 s.
EDGE = 1.2
# A glitch has this many times the noise's power, over 32 Hz and 0.1 s. At half of this threshold, the noise that a
# gate removes is just worth the signal that it loses.
THRESHOLD = 25

# The constants below are choices, not tuned.
# Hz over which a glitch's power is averaged. Glitches are also looked for this far outside the band.
_GLITCH_WIDTH = 32
# Hz. Strain is not calibrated below this frequency.
_LOWEST_FREQUENCY = 10
# The spectrogram's frames last half a second. Their side lobes are low enough for strain that is not yet high-passed.
_BIN_WIDTH = 2
_FRAMES_A_SECOND = 8
_KAISER_BETA = 20
_FRAMES_IN_AN_FFT = 64
_MOST_FRAMES_IN_A_MEDIAN = 400
_NEIGHBOURING_BINS = 8
# Floors under the noise power: a share of the total power, for single precision's rounding; a share of the loudest
# bin's power, for the kinks of a simulated signal that has no noise; and a last guard against dividing by zero.
_ROUNDING_SHARE = 1e-13
_KINK_SHARE = 1e-8
_LEAST_POWER = 1e-36
# Whoever wrote zeros has tapered the strain beside them, over at most this many seconds.
_TAPER_BESIDE_ZEROS = 0.5
_FEWEST_ZEROS = 4


class _Spectrogram(NamedTuple):
    """The middle of each frame; the power, shape (frames, bins); and the power that rounding alone would give."""

    times: NDArray
    power: NDArray
    rounding_power: float


def _as_segments(edges: NDArray) -> segmentlist:
    return segmentlist(segment(start, end) for start, end in edges.tolist()).coalesce()


def find_zeros(strain: NDArray, rate: int) -> segmentlist:
    """Find the stretches of strain that were gated before."""
    runs = true_runs(strain == 0)
    long_runs = runs[runs[:, 1] - runs[:, 0] >= _FEWEST_ZEROS]
    return _as_segments(long_runs / rate + [-_TAPER_BESIDE_ZEROS, _TAPER_BESIDE_ZEROS])


def _spectrogram(strain: NDArray, rate: int, low: float, high: float) -> _Spectrogram:
    """Compute the spectrogram from `low` to `high` Hz, in units of the largest sample."""
    length = rate // _BIN_WIDTH
    hop = rate // _FRAMES_A_SECOND
    scaled = (strain / np.abs(strain).max()).astype(np.float32)
    frames = sliding_window_view(scaled, length)[::hop]
    window = np.kaiser(length, _KAISER_BETA).astype(np.float32)
    bins = slice(int(low / _BIN_WIDTH), int(high / _BIN_WIDTH) + 1)
    powers = []
    for first in range(0, len(frames), _FRAMES_IN_AN_FFT):
        spectra = rfft(frames[first : first + _FRAMES_IN_AN_FFT] * window)[:, bins]
        powers.append(spectra.real**2 + spectra.imag**2)
    separate_frames = frames[:: _FRAMES_A_SECOND // _BIN_WIDTH]
    mean_square = float(np.median(np.mean(separate_frames**2, axis=1)))
    times = (hop * np.arange(len(frames)) + length / 2) / rate
    return _Spectrogram(times, np.concatenate(powers), _ROUNDING_SHARE * length * mean_square)


def _noise_power(power: NDArray, low: float, rounding_power: float) -> NDArray:
    """Estimate the mean noise power in each bin of a spectrogram that starts at `low` Hz."""
    stride = 1 + len(power) // _MOST_FRAMES_IN_A_MEDIAN
    # The median of an exponential distribution is ln 2 times its mean.
    level = np.median(power[::stride], axis=0) / np.log(2)
    # The median of a short SFT's few frames can be far too low in one bin, but not in its neighbours too.
    padded = np.pad(level, _NEIGHBOURING_BINS, "reflect")
    nearby_level = np.median(sliding_window_view(padded, 2 * _NEIGHBOURING_BINS + 1), axis=1)
    # The seismic wall, below 32 Hz, is no simulated signal, so it does not raise the floor.
    first_above_wall = max(0, int((_GLITCH_WIDTH - low) / _BIN_WIDTH))
    loudest = float(level[first_above_wall:].max(initial=0))
    floor = max(rounding_power, _KINK_SHARE * loudest, _LEAST_POWER)
    return np.maximum(level, nearby_level).astype(float).clip(floor)


def excess_power(strain: NDArray, rate: int, band: tuple[float, float], zeros: segmentlist) -> tuple[NDArray, NDArray]:
    """Return times outside the `zeros`, and the whitened power at each in the loudest 32 Hz near the `band` (Hz).

    Noise has a mean of 1. Each frequency is whitened by its own median over time, so nothing steady stands out,
    however loud it is.
    """
    low = max(_LOWEST_FREQUENCY, band[0] - _GLITCH_WIDTH)
    times, power, rounding_power = _spectrogram(strain, rate, low, band[1] + _GLITCH_WIDTH)
    is_live = np.ones(times.size, bool)
    for start, end in zeros:
        first, stop = np.searchsorted(times, [start, end])
        is_live[first:stop] = False
    if not is_live.any():
        return np.empty(0), np.empty(0)
    power = power[is_live]
    whitened = power / _noise_power(power, low, rounding_power)
    width = min(_GLITCH_WIDTH // _BIN_WIDTH, whitened.shape[1])
    cumulative = np.cumsum(np.pad(whitened, ((0, 0), (1, 0))), axis=1)
    running_sums = cumulative[:, width:] - cumulative[:, :-width]
    return times[is_live], running_sums.max(axis=1) / width


def find_glitches(strain: NDArray, rate: int, band: tuple[float, float], zeros: segmentlist) -> segmentlist:
    """Find the times at which the strain near the `band` (Hz) is over the threshold."""
    times, power = excess_power(strain, rate, band, zeros)
    # Each loud frame reaches a whole step each way, so that neighbours join.
    return _as_segments(times[power > THRESHOLD, None] + np.array([-1, 1]) / _FRAMES_A_SECOND)


def close_gates(window: NDArray, rate: int, gates: segmentlist) -> None:
    """Take an SFT's window, in place, smoothly to zero over each gate."""
    for start, end in gates:
        first = max(0, int((start - EDGE) * rate))
        stop = min(window.size, int((end + EDGE) * rate) + 1)
        times = np.arange(first, stop) / rate
        distance_from_gate = np.maximum(start - times, times - end)
        openness = np.clip(distance_from_gate / EDGE, 0, 1)
        window[first:stop] *= np.sin(np.pi / 2 * openness) ** 2
