"""The stretches of a detector's data within which a line is fitted."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates

_LONGEST, _LEAST_SFTS = 12 * 3600.0, 48
# A line may lose its phase in a longer gap than this (s).
_BRIDGED_GAP = 1800.0
_SHORT_SHARE = 0.4


def longest_stretch(tsft: float) -> float:
    """In seconds."""
    return max(_LONGEST, _LEAST_SFTS * tsft)


def stretch_edges(starts: NDArray, tsft: float) -> NDArray:
    """The index of each stretch's first SFT, and last of all their number, for SFTs that start at `starts` (s)."""
    longest, edges = longest_stretch(tsft), [0]
    breaks = np.flatnonzero(np.diff(starts) > tsft + max(_BRIDGED_GAP, 2 * tsft)) + 1
    for first, stop in pairwise([0, *breaks.tolist(), starts.size]):
        span = starts[stop - 1] + tsft - starts[first]
        # Scraps of data resolve a line better together than alone.
        scraps = first and max(stop - first, first - edges[-2]) * tsft < _SHORT_SHARE * longest
        if scraps and starts[stop - 1] + tsft - starts[edges[-2]] <= longest:
            edges[-1] = stop
            continue
        parts = ceil(span / longest)
        edges += [*np.searchsorted(starts, starts[first] + span * np.arange(1, parts) / parts - tsft / 2), stop]
    return np.unique(edges)


@dataclass(frozen=True)
class Stretch:
    """Some hours of one detector's SFTs, `tsft` seconds long, under a window that tapers `taper` of each."""

    states: DetectorStates
    tsft: float
    taper: float

    @cached_property
    def times(self) -> NDArray:
        """Each SFT's time from the middle of the stretch, in SFT lengths."""
        return (self.states.start - (self.states.start[0] + self.states.start[-1]) / 2) / self.tsft

    @property
    def length(self) -> float:
        """From the start of the first SFT to the end of the last, in SFT lengths."""
        return float(2 * self.times[-1] + 1)

    @property
    def live(self) -> float:
        """The time that holds data, in SFT lengths."""
        return min(self.length, len(self.states))

    @property
    def is_short(self) -> bool:
        return self.live * self.tsft < _SHORT_SHARE * longest_stretch(self.tsft)

    @cached_property
    def cells(self) -> int:
        """The frequencies that `spectrum` gives for each bin: about two for each that the stretch resolves."""
        return 8 * scipy.fft.next_fast_len(ceil(self.length / 5), real=True)

    @cached_property
    def is_even(self) -> bool:
        """Whether the SFTs lie on one grid of their own length."""
        steps = self.times - self.times[0]
        return bool(np.abs(steps - np.round(steps)).max() < 1e-9)

    def spectrum(self, series: NDArray) -> NDArray:
        """The Fourier transform along the last axis, which has a value for each SFT, in steps of 1 / `cells` bins.

        It is in FFT order, timed from the first SFT, and good from -1 to 1 bins.
        """
        steps = 1 if self.is_even else 8
        placed = np.zeros((*series.shape[:-1], steps * self.cells), np.complex64)
        places = np.round((self.times - self.times[0]) * steps).astype(int)
        placed[..., places if places[-1] >= places.size else slice(places.size)] = series
        return scipy.fft.fft(placed, overwrite_x=True)
