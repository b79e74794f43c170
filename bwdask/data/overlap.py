"""Overlapping SFTs share their noise, which the F-statistic does not allow for. They are joined, or else thinned."""

from itertools import pairwise

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE, tukey

# Where the windows' summed power is below this, at the ends of a lock, the strain is not restored in full.
_LEAST_COVER = 0.02


def thinned(times: NDArray, tsft: float) -> NDArray:
    """The start times (GPS ns) without those of SFTs that overlap an earlier one."""
    length = round(tsft * NANOSECONDS) - 1000
    if np.all(np.diff(times) >= length):
        return times
    kept = [int(times[0])]
    for time in times.tolist():
        if time - kept[-1] >= length:
            kept.append(time)
    return np.array(kept)


def _linked(times: NDArray, tsft: float, taper: float) -> NDArray:
    return np.diff(times) <= tsft * (1 - taper / 4) * NANOSECONDS


def can_join(times: NDArray, tsft: float, taper: float) -> bool:
    """Whether most of the SFTs are tapered, and overlap enough to make up for it."""
    return bool(taper > TAPER_TOLERANCE and times.size > 1 and _linked(times, tsft, taper).mean() >= 0.5)


def joined_times(times: NDArray, tsft: float, taper: float) -> NDArray:
    """The start times of SFTs laid end to end over each run of overlapping ones."""
    step = round(tsft * NANOSECONDS)
    edges = [0, *(np.flatnonzero(~_linked(times, tsft, taper)) + 1), times.size]
    return thinned(np.concatenate([np.arange(times[i], times[j - 1] + 1, step) for i, j in pairwise(edges)]), tsft)


def overlapping(times: NDArray, wanted: NDArray, tsft: float) -> tuple[NDArray, NDArray]:
    """Every pair of SFTs that share some time, as indices into `wanted` and into `times`."""
    length = round(tsft * NANOSECONDS) - 1000
    first, stop = np.searchsorted(times, wanted - length), np.searchsorted(times, wanted + length)
    rows = np.repeat(np.arange(wanted.size), stop - first)
    return rows, np.arange(rows.size) + (stop - np.cumsum(stop - first))[rows]


def join(data: NDArray, bins: range, times: NDArray, wanted: NDArray, tsft: float, taper: float) -> NDArray:
    """SFTs with no window that start at `wanted`, from tapered ones, shape (times, bins), that overlap.

    At each moment, the strain is the least-squares fit to the windowed copies of it.
    """
    length, step = scipy.fft.next_fast_len(2 * len(bins)), round(tsft * NANOSECONDS)
    moments, offsets = (np.arange(length) + 0.5) / length - 0.5, np.arange(len(bins))
    strain, cover = np.zeros((wanted.size, length), np.complex64), np.zeros((wanted.size, length), np.float32)
    rows, sources = overlapping(times, wanted, tsft)
    shifts = wanted[rows] - times[sources]
    for shift in np.unique(shifts).tolist():
        chosen, window = shifts == shift, tukey(moments + shift / step, taper).astype(np.float32)
        cycles = bins.start * shift % step / step + offsets * (shift / step + 0.5 / length)
        turned = data[sources[chosen]] * np.exp(2j * np.pi * cycles).astype(np.complex64)
        strain[rows[chosen]] += window * scipy.fft.ifft(turned, length, norm="forward")
        cover[rows[chosen]] += window**2
    # SFTs are divided by their window's root mean square.
    strain *= np.float32(np.sqrt(1 - 5 * taper / 8)) / np.maximum(cover, _LEAST_COVER)
    spectra = scipy.fft.fft(strain, norm="forward", overwrite_x=True)[:, : len(bins)]
    return spectra * np.exp(-1j * np.pi * offsets / length).astype(np.complex64)
