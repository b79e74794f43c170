"""The SFT bins that one frequency band needs from one segment. Both engines start from them."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from bwdask.data.bin_ranges import intersection
from bwdask.data.cleaning.local_noise import flattening_gains
from bwdask.data.dataset import FULL_WING, MIN_WING, DataSet, Segment, fastest_orbit
from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import leave_out, sft_levels
from bwdask.data.overlap import join, overlapping
from bwdask.data.subtraction import FoundSignal, subtract
from bwdask.physics.spin import Drift
from bwdask.search.model import Search

# At most this many bins of the upper wing are given up for a fast FFT length: a third of the full wing.
_MOST_BINS_GIVEN_UP = 16
# The highest amplitude of a clipped bin, over its SFT's noise. Gaussian noise never reaches it.
_CLIPPING_AMPLITUDE = 10


def resampling_length(n_bins: int) -> int:
    """The samples that LAL's resampling makes of each SFT: it pads the band for its 17-tap interpolation."""
    return n_bins + 2 * ceil(2 * n_bins / 17) + 1


@dataclass(frozen=True)
class SegmentBins:
    """One segment's data for a band.

    `searched` are the bins that the F-statistic uses. `held` adds the running median's wings on each side. `data` has
    a complex64 array of shape (SFTs, held bins) for each of the segment's detectors.
    """

    segment: Segment
    searched: range
    held: range
    data: tuple[NDArray, ...]


@dataclass(frozen=True)
class BandData:
    """The data of a search for source frequencies from `low` to `high` Hz.

    If `clipped`, no bin is more than ten times its SFT's noise. That is for comparing engines, not for searching.
    The `subtracted` signals are fitted and taken out, for judging what lies beside them.
    """

    search: Search
    dataset: DataSet
    low: float
    high: float
    clipped: bool = False
    subtracted: tuple[FoundSignal, ...] = ()

    def is_same(self, other: "BandData") -> bool:
        """Whether both read the same bins."""
        ours = (self.low, self.high, self.clipped, self.search, self.subtracted)
        theirs = (other.low, other.high, other.clipped, other.search, other.subtracted)
        return self.dataset is other.dataset and ours == theirs

    @cached_property
    def speed(self) -> float:
        """The search's largest orbital speed along the line of sight, as a fraction of the speed of light."""
        return fastest_orbit(self.search.space).max_speed

    def drift(self, fdot: float) -> Drift:
        """A template's `fdot`, together with the search's reference time."""
        ref_time = self.search.space.ref_time
        assert ref_time is not None or not fdot, "a prepared search has a reference time"
        return Drift(float(fdot), ref_time or 0.0)

    @cached_property
    def cleaned(self) -> "BandData":
        """The same band, with `data.clean` set."""
        data = self.search.data.model_copy(update={"clean": True})
        return replace(self, search=self.search.model_copy(update={"data": data}))

    def held_bins(self, segment: Segment) -> range:
        """The bins that `read` gives: the segment's Doppler band, with wings as wide as the SFTs allow."""
        dataset = self.dataset
        median_wing = dataset.median_wing
        wanted = dataset.bins(segment, self.low, self.high, self.speed, FULL_WING + median_wing)
        needed = dataset.bins(segment, self.low, self.high, self.speed, MIN_WING + median_wing)
        widest = intersection(wanted, dataset.available)
        # Giving up a few spare bins for a length with small factors makes both engines' FFTs much faster.
        n_spare = min(_MOST_BINS_GIVEN_UP, widest.stop - needed.stop)
        for n_given_up in range(n_spare + 1):
            bins = widest[: len(widest) - n_given_up]
            length = resampling_length(len(bins) - 2 * median_wing)
            if next_fast_len(length) == length:
                return bins
        return widest

    def flattening_gains(self, segment: Segment, states: DetectorStates) -> NDArray | None:
        """The factors by which `read` flattens the noise of recorded SFTs, shape (SFTs, held bins); None for none."""
        cleaner = self.dataset.cleaner
        if not (self.search.data.clean and cleaner.space):
            return None
        doppler_bins = self.dataset.bins(segment, self.low, self.high, self.speed, wing=0)
        return flattening_gains(cleaner, states, self.held_bins(segment), doppler_bins)

    def read(self, segment: Segment) -> SegmentBins:
        """Read or simulate a segment's bins, add the injections, clean and flatten them, and join any overlaps."""
        held = self.held_bins(segment)
        searched = range(held.start + self.dataset.median_wing, held.stop - self.dataset.median_wing)
        data = tuple(self._read_detector(segment, states, held) for states in segment.detector_states)
        return SegmentBins(segment, searched, held, data)

    def _read_detector(self, segment: Segment, states: DetectorStates, bins: range) -> NDArray:
        """One detector's bins as the engines get them, shape (SFTs, bins)."""
        read = self._read_joined if self.dataset.joined else self._read_recorded
        data, empty = read(segment, states, bins)
        if self.clipped:
            highest = _CLIPPING_AMPLITUDE * np.sqrt(sft_levels(data, self.dataset.taper))[:, None]
            gains = np.minimum(1, highest / np.maximum(np.abs(data), 1e-37))
            data = (data * gains).astype(np.complex64)
        if empty.any():
            leave_out(data, empty, states.times, self.dataset.recording.typical_level(states.detector, bins))
        return data

    def _read_recorded(self, segment: Segment, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        """Recorded SFTs with the injections added, cleaned if the search asks for that; and which of them are empty."""
        data, empty = self.dataset.recording.read(states, bins, self.search.injection)
        if self.search.data.clean:
            empty |= self.dataset.cleaner.clean(data, states, bins, self.search.injection)
        if self.dataset.median_window and not data.view(np.float32).all():
            self._require_noise(states, bins, (data == 0) & ~empty[:, None])
        for signal in self.subtracted:
            subtract(data, signal, self.dataset.recording, states, bins)
        gains = self.flattening_gains(segment, states)
        if gains is not None:
            data *= gains
        return data, empty

    def _read_joined(self, segment: Segment, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        """SFTs that are joined from the recorded SFTs which overlap them. If any part is empty, the whole is."""
        dataset = self.dataset
        recorded = dataset.recording.detector_states[states.detector]
        joined_rows, recorded_rows = overlapping(recorded.times, states.times, dataset.tsft)
        used_rows, part_of_pair = np.unique(recorded_rows, return_inverse=True)
        parts = recorded[used_rows]
        part_data, is_part_empty = self._read_recorded(segment, parts, bins)
        data = join(part_data, bins, parts.times, states.times, dataset.tsft, dataset.source.taper)
        n_empty_parts = np.bincount(joined_rows, weights=is_part_empty[part_of_pair])
        return data, n_empty_parts > 0

    def _require_noise(self, states: DetectorStates, bins: range, is_zero: NDArray) -> None:
        """Refuse SFTs in which a running median would be 0. `is_zero` has shape (SFTs, bins)."""
        window = self.dataset.median_window
        zeros_so_far = np.cumsum(np.pad(is_zero, ((0, 0), (1, 0))), axis=1)
        zeros_in_window = zeros_so_far[:, window:] - zeros_so_far[:, :-window]
        mostly_zero = zeros_in_window > window // 2
        if mostly_zero.any():
            problem = (
                "zeros, as that detector's others do, so its noise cannot be estimated. Leave the files out of "
                "data.sfts or, for data without noise, set data.assume_sqrt_sn."
            )
            raise self.dataset.recording.refusal(states, bins, mostly_zero, problem)
