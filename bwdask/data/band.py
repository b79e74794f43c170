"""The SFT bins that one frequency band needs from one segment: what both engines start from."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from bwdask.data.dataset import FULL_WING, MIN_WING, DataSet, Segment, fastest_orbit
from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import leave_out, sft_levels
from bwdask.data.overlap import join, overlapping
from bwdask.physics.spin import Drift
from bwdask.search.model import Search


def resampling_length(n_bins: int) -> int:
    """The samples that LAL's resampling makes of each SFT: it pads the band for its 17-tap interpolation."""
    return n_bins + 2 * ceil(2 * n_bins / 17) + 1


@dataclass(frozen=True)
class SegmentBins:
    """`searched` are the bins that the F-statistic uses, and `held` adds the running median's wings.

    `data` has a complex64 array of shape (SFTs, held) for each of the segment's tracks.
    """

    segment: Segment
    searched: range
    held: range
    data: tuple[NDArray, ...]


@dataclass(frozen=True)
class BandData:
    """The data of a search for source frequencies from `low` to `high` Hz.

    If `clipped`, no bin is more than ten times its SFT's noise. That is for comparing engines, not for searching.
    """

    search: Search
    dataset: DataSet
    low: float
    high: float
    clipped: bool = False

    def is_same(self, other: "BandData") -> bool:
        """Whether both read the same bins."""
        ours, theirs = ((band.low, band.high, band.clipped, band.search) for band in (self, other))
        return self.dataset is other.dataset and ours == theirs

    @cached_property
    def speed(self) -> float:
        return fastest_orbit(self.search.space).max_speed

    def drift(self, fdot: float) -> Drift:
        """A template's `fdot`, from the search's reference time."""
        ref_time = self.search.space.ref_time
        assert ref_time is not None or not fdot, "a prepared search has a reference time"
        return Drift(float(fdot), ref_time or 0.0)

    @cached_property
    def cleaned(self) -> "BandData":
        """The same band, with `data.clean` set."""
        data = self.search.data.model_copy(update={"clean": True})
        return replace(self, search=self.search.model_copy(update={"data": data}))

    def held_bins(self, segment: Segment) -> range:
        dataset, wing = self.dataset, self.dataset.median_wing
        wanted = dataset.bins(segment, self.low, self.high, self.speed, FULL_WING + wing)
        held = range(max(wanted.start, dataset.available.start), min(wanted.stop, dataset.available.stop))
        # Giving up a few spare bins for a length with small factors makes both engines' FFTs much faster.
        needed = dataset.bins(segment, self.low, self.high, self.speed, MIN_WING + wing)
        options = (held[: len(held) - spare] for spare in range(min(16, held.stop - needed.stop) + 1))
        lengths = ((option, resampling_length(len(option) - 2 * wing)) for option in options)
        return next((option for option, length in lengths if next_fast_len(length) == length), held)

    def read(self, segment: Segment) -> SegmentBins:
        """Read or simulate a segment's bins, add the injections, clean them, and join them if they overlap."""
        held, wing = self.held_bins(segment), self.dataset.median_wing
        data = tuple(self._read_track(states, held) for states in segment.detector_states)
        return SegmentBins(segment, range(held.start + wing, held.stop - wing), held, data)

    def _read_track(self, states: DetectorStates, held: range) -> NDArray:
        dataset, recording, recorded = self.dataset, self.dataset.recording, states
        if dataset.joined:
            whole = recording.detector_states[states.detector]
            rows, sources = overlapping(whole.times, states.times, dataset.tsft)
            used, sources = np.unique(sources, return_inverse=True)
            recorded = whole[used]
        data, empty = recording.read(recorded, held, self.search.injection)
        if self.search.data.clean:
            empty |= dataset.cleaner.clean(data, recorded, held, self.search.injection)
        if dataset.median_window and not data.view(np.float32).all():
            self._require_noise(recorded, held, (data == 0) & ~empty[:, None])
        if dataset.joined:
            data = join(data, held, recorded.times, states.times, dataset.tsft, dataset.source.taper)
            empty = np.bincount(rows, empty[sources]) > 0
        if self.clipped:
            highest = 10 * np.sqrt(sft_levels(data, dataset.taper))[:, None]
            data = (data * np.minimum(1, highest / np.maximum(np.abs(data), 1e-37))).astype(np.complex64)
        if empty.any():
            leave_out(data, empty, states.times, recording.typical_level(states.detector, held))
        return data

    def _require_noise(self, states: DetectorStates, held: range, is_zero: NDArray) -> None:
        window, zeros = self.dataset.median_window, np.cumsum(np.pad(is_zero, ((0, 0), (1, 0))), axis=1)
        if np.any(mostly_zero := zeros[:, window:] - zeros[:, :-window] > window // 2):
            problem = (
                "zeros, as that detector's others do, so its noise cannot be estimated. Leave the files out of "
                "data.sfts or, for data without noise, set data.assume_sqrt_sn."
            )
            raise self.dataset.recording.refusal(states, held, mostly_zero, problem)
