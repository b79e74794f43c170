"""Stretches: the spans of some hours of a detector's data, within each of which a line is fitted."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates

# A stretch lasts at most `_LONGEST_SECONDS` or `_LONGEST_SFTS` SFTs, whichever is longer.
_LONGEST_SECONDS = 12 * 3600.0
_LONGEST_SFTS = 48
# A gap longer than this (s) ends a stretch, as a line may lose its phase in it.
_LONGEST_GAP = 1800.0
# A stretch is short if its data would fill less than this share of the longest stretch.
_SHORT_SHARE = 0.4
# SFTs that lie on no common grid are rounded to one with this many steps an SFT.
_UNEVEN_STEPS = 8


def longest_stretch(tsft: float) -> float:
    """The greatest length of a stretch, in seconds."""
    return max(_LONGEST_SECONDS, _LONGEST_SFTS * tsft)


def stretch_edges(starts: NDArray, tsft: float) -> NDArray:
    """The index of each stretch's first SFT, followed by the number of SFTs, for SFTs that start at `starts` (s).

    The data is cut at long gaps, and each piece into equal stretches.
    """
    longest = longest_stretch(tsft)
    after_gaps = np.flatnonzero(np.diff(starts) > tsft + max(_LONGEST_GAP, 2 * tsft)) + 1
    edges = [0]
    for first, stop in pairwise([0, *after_gaps.tolist(), starts.size]):
        end = starts[stop - 1] + tsft
        if first:
            # Two scraps of data resolve a line better together than alone, so a scrap may extend the last stretch.
            previous_first = edges[-2]
            are_both_short = max(stop - first, first - previous_first) * tsft < _SHORT_SHARE * longest
            if are_both_short and end - starts[previous_first] <= longest:
                edges[-1] = stop
                continue
        span = end - starts[first]
        n_stretches = ceil(span / longest)
        cut_times = starts[first] + span * np.arange(1, n_stretches) / n_stretches - tsft / 2
        edges += [*np.searchsorted(starts, cut_times), stop]
    return np.unique(edges)


@dataclass(frozen=True)
class Stretch:
    """Some hours of one detector's SFTs. Each is `tsft` seconds long, under a window that tapers `taper` of it."""

    states: DetectorStates
    tsft: float
    taper: float

    @cached_property
    def times(self) -> NDArray:
        """Each SFT's time from the middle of the stretch, in SFT lengths."""
        middle = (self.states.start[0] + self.states.start[-1]) / 2
        return (self.states.start - middle) / self.tsft

    @property
    def length(self) -> float:
        """The time from the start of the first SFT to the end of the last, in SFT lengths."""
        return float(2 * self.times[-1] + 1)

    @property
    def live(self) -> float:
        """The time that holds data, in SFT lengths."""
        return min(self.length, len(self.states))

    @property
    def is_short(self) -> bool:
        return self.live * self.tsft < _SHORT_SHARE * longest_stretch(self.tsft)

    @cached_property
    def n_fine(self) -> int:
        """The number of fine frequencies that `spectrum` gives within one bin.

        The stretch resolves `length` of them, and this is at least 8/5 as many.
        """
        return 8 * scipy.fft.next_fast_len(ceil(self.length / 5), real=True)

    @cached_property
    def is_even(self) -> bool:
        """Whether the SFTs lie on one grid, with a step of their own length."""
        steps = self.times - self.times[0]
        return bool(np.abs(steps - np.round(steps)).max() < 1e-9)

    def spectrum(self, series: NDArray) -> NDArray:
        """The Fourier transform along the last axis, which has a value for each SFT, in steps of 1 / `n_fine` bins.

        It is in FFT order, timed from the first SFT, and valid from -1 to 1 bins.
        """
        steps = 1 if self.is_even else _UNEVEN_STEPS
        grid = np.zeros((*series.shape[:-1], steps * self.n_fine), np.complex64)
        indices = np.round((self.times - self.times[0]) * steps).astype(int)
        if indices[-1] >= indices.size:
            grid[..., indices] = series
        else:
            # With no gaps, a slice does the same, and faster.
            grid[..., : indices.size] = series
        return scipy.fft.fft(grid, overwrite_x=True)
