"""Where an SFT's strain has glitches or zeros, and the smooth gate that takes them out. Times are s into the SFT."""

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.fft import rfft

from bwdask.formats.strain import runs

# Seconds over which a gate, like an SFT's window, rises or falls. Lines leak in proportion to its inverse square.
EDGE = 1.2
# A glitch has this many times the noise's power, over 32 Hz and 0.1 s. At half of it, the noise that a gate
# removes is just worth the signal that it loses.
THRESHOLD = 25
_REACH = 32
_LOWEST = 10
# Half-second frames, with side lobes low enough for strain that is not yet high-passed.
_FRAMES_A_SECOND, _KAISER = 8, 20
_HERTZ_A_BIN = 2
# Whoever wrote zeros has tapered the strain beside them, over at most this many seconds.
_BESIDE_ZEROS = 0.5
_FEWEST_ZEROS = 4


def _spans(edges: NDArray) -> segmentlist:
    return segmentlist(segment(*pair) for pair in edges.tolist()).coalesce()


def find_zeros(strain: NDArray, rate: int) -> segmentlist:
    """The stretches that were gated before."""
    edges = runs(strain == 0)
    return _spans(edges[edges[:, 1] - edges[:, 0] >= _FEWEST_ZEROS] / rate + [-_BESIDE_ZEROS, _BESIDE_ZEROS])


def _spectrogram(strain: NDArray, rate: int, low: float, high: float) -> tuple[NDArray, NDArray, float]:
    """Each frame's middle; its power from `low` to `high` Hz, shape (frames, bins); and the power of rounding."""
    length, hop = rate // _HERTZ_A_BIN, rate // _FRAMES_A_SECOND
    frames = sliding_window_view((strain / np.abs(strain).max()).astype(np.float32), length)[::hop]
    window = np.kaiser(length, _KAISER).astype(np.float32)
    bins = slice(int(low / _HERTZ_A_BIN), int(high / _HERTZ_A_BIN) + 1)
    batches = (rfft(frames[first : first + 64] * window)[:, bins] for first in range(0, len(frames), 64))
    power = np.concatenate([batch.real**2 + batch.imag**2 for batch in batches])
    rounding = 1e-13 * length * float(np.median(np.mean(frames[:: _FRAMES_A_SECOND // 2] ** 2, axis=1)))
    return (hop * np.arange(len(frames)) + length / 2) / rate, power, rounding


def excess_power(strain: NDArray, rate: int, band: tuple[float, float], zeros: segmentlist) -> tuple[NDArray, NDArray]:
    """Times, and the whitened power at each in the loudest 32 Hz that reach the `band` (Hz). Noise has a mean of 1.

    Each frequency is whitened by its own median over time, so nothing steady stands out, however loud.
    """
    low = max(_LOWEST, band[0] - _REACH)
    times, power, rounding = _spectrogram(strain, rate, low, band[1] + _REACH)
    live = np.ones(times.size, bool)
    for start, end in zeros:
        live[slice(*np.searchsorted(times, [start, end]))] = False
    if not live.any():
        return times[live], times[live]
    times, power = times[live], power[live]
    level = np.median(power[:: 1 + len(power) // 400], axis=0) / np.log(2)
    # The median of a short SFT's few frames can be far too low in one bin, but not in its neighbours too.
    nearby = np.median(sliding_window_view(np.pad(level, 8, "reflect"), 17), axis=1)
    # Nor are the kinks of a simulated signal with no noise glitches. The seismic wall is no such signal.
    loudest = float(level[max(0, int((_REACH - low) / _HERTZ_A_BIN)) :].max(initial=0))
    whitened = power / np.maximum(level, nearby).astype(float).clip(max(rounding, 1e-8 * loudest, 1e-36))
    width = min(_REACH // _HERTZ_A_BIN, level.size)
    sums = np.cumsum(np.pad(whitened, ((0, 0), (1, 0))), axis=1)
    return times, (sums[:, width:] - sums[:, :-width]).max(axis=1) / width


def find_glitches(strain: NDArray, rate: int, band: tuple[float, float], zeros: segmentlist) -> segmentlist:
    times, power = excess_power(strain, rate, band, zeros)
    # More than half a step each way, so that neighbours join.
    return _spans(times[power > THRESHOLD, None] + np.array([-1, 1]) / _FRAMES_A_SECOND)


def close_gates(weights: NDArray, rate: int, gates: segmentlist) -> None:
    """Take an SFT's window, in place, smoothly to zero over each gate."""
    for start, end in gates:
        first, stop = max(0, int((start - EDGE) * rate)), min(weights.size, int((end + EDGE) * rate) + 1)
        times = np.arange(first, stop) / rate
        outside = np.clip(np.maximum(start - times, times - end) / EDGE, 0, 1)
        weights[first:stop] *= np.sin(np.pi / 2 * outside) ** 2
