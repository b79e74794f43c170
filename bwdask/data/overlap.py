"""Overlapping SFTs share their noise, which the F-statistic does not allow for. They are joined, or else thinned.

Joining restores the strain from tapered SFTs, and transforms it again as SFTs that have no window and lie end to end.
Thinning drops each SFT that overlaps an earlier one. Start times are in GPS nanoseconds throughout.
"""

from itertools import pairwise

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE, mean_square, tukey

# At the ends of a lock, the windows' summed power falls to 0, and dividing by it would amplify rounding errors. Where
# it is below this value, the strain is not restored in full. A choice, not tuned.
_LEAST_COVER = 0.02
# SFTs that share less time than this (ns) do not count as overlapping: that much comes from rounded start times.
_OVERLAP_TOLERANCE = 1000


def _least_spacing(tsft: float) -> int:
    """The shortest time (ns) between the starts of two SFTs that do not overlap."""
    return round(tsft * NANOSECONDS) - _OVERLAP_TOLERANCE


def thinned(times: NDArray, tsft: float) -> NDArray:
    """The start times, without those of SFTs that overlap an earlier one."""
    spacing = _least_spacing(tsft)
    if np.all(np.diff(times) >= spacing):
        return times
    kept = [int(times[0])]
    for time in times.tolist():
        if time - kept[-1] >= spacing:
            kept.append(time)
    return np.array(kept)


def _overlaps_next(times: NDArray, tsft: float, taper: float) -> NDArray:
    """For each SFT but the last: whether the next one overlaps at least half of its tapered end."""
    return np.diff(times) <= tsft * (1 - taper / 4) * NANOSECONDS


def can_join(times: NDArray, tsft: float, taper: float) -> bool:
    """Whether the SFTs are tapered, and at least half of them overlap enough to make up for it."""
    return bool(taper > TAPER_TOLERANCE and times.size > 1 and _overlaps_next(times, tsft, taper).mean() >= 0.5)


def joined_times(times: NDArray, tsft: float, taper: float) -> NDArray:
    """The start times of SFTs that are laid end to end over each run of overlapping SFTs."""
    step = round(tsft * NANOSECONDS)
    run_starts = np.flatnonzero(~_overlaps_next(times, tsft, taper)) + 1
    runs = pairwise([0, *run_starts, times.size])
    starts = [np.arange(times[first], times[stop - 1] + 1, step) for first, stop in runs]
    return thinned(np.concatenate(starts), tsft)


def overlapping(times: NDArray, wanted: NDArray, tsft: float) -> tuple[NDArray, NDArray]:
    """Every pair of a `wanted` SFT and a recorded SFT that share some time, as indices into `wanted` and `times`."""
    spacing = _least_spacing(tsft)
    first = np.searchsorted(times, wanted - spacing)
    stop = np.searchsorted(times, wanted + spacing)
    wanted_indices = np.repeat(np.arange(wanted.size), stop - first)
    # Each wanted SFT's pairs count from its `first` up to its `stop`.
    offsets = stop - np.cumsum(stop - first)
    return wanted_indices, np.arange(wanted_indices.size) + offsets[wanted_indices]


def parts_of_joined(times: NDArray, wanted: NDArray, tsft: float) -> NDArray:
    """The recorded start `times` of the SFTs from which the joined SFTs that start at `wanted` are made."""
    _, recorded_indices = overlapping(times, wanted, tsft)
    return times[np.unique(recorded_indices)]


def join(data: NDArray, bins: range, times: NDArray, wanted: NDArray, tsft: float, taper: float) -> NDArray:
    """SFTs with no window that start at `wanted`, from the overlapping tapered SFTs in `data`, shape (times, bins).

    At each moment, the strain is the least-squares fit to its windowed copies: the sum of window times copy, over the
    sum of the squared windows, which is called the cover.
    """
    n_samples = scipy.fft.next_fast_len(2 * len(bins))
    sft_length = round(tsft * NANOSECONDS)
    sample_times = (np.arange(n_samples) + 0.5) / n_samples - 0.5
    bin_offsets = np.arange(len(bins))
    strain = np.zeros((wanted.size, n_samples), np.complex64)
    cover = np.zeros((wanted.size, n_samples), np.float32)
    new_rows, old_rows = overlapping(times, wanted, tsft)
    lags = wanted[new_rows] - times[old_rows]
    for lag in np.unique(lags).tolist():
        has_lag = lags == lag
        window = tukey(sample_times + lag / sft_length, taper).astype(np.float32)
        # These phases move the old SFT's start to the new one's, and its samples to the middles of their intervals.
        cycles = bins.start * lag % sft_length / sft_length + bin_offsets * (lag / sft_length + 0.5 / n_samples)
        moved = data[old_rows[has_lag]] * np.exp(2j * np.pi * cycles).astype(np.complex64)
        strain[new_rows[has_lag]] += window * scipy.fft.ifft(moved, n_samples, norm="forward")
        cover[new_rows[has_lag]] += window**2
    # The recorded SFTs were divided by their window's root mean square.
    strain *= np.float32(np.sqrt(mean_square(taper))) / np.maximum(cover, _LEAST_COVER)
    spectra = scipy.fft.fft(strain, norm="forward", overwrite_x=True)[:, : len(bins)]
    return spectra * np.exp(-1j * np.pi * bin_offsets / n_samples).astype(np.complex64)
