"""The SFT bins that one frequency band needs from one segment: what both engines start from."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.fft import next_fast_len

from bwdask.data.dataset import FULL_WING, MIN_WING, DataSet, Segment, fastest_orbit
from bwdask.data.geometry import Track
from bwdask.data.sft_index import SftFiles
from bwdask.data.signals import add_signal
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import looks_windowed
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
    """The data of a search for source frequencies from `low` to `high` Hz."""

    search: Search
    dataset: DataSet
    low: float
    high: float

    @property
    def edges(self) -> tuple[float, float]:
        return self.low, self.high

    @cached_property
    def speed(self) -> float:
        return fastest_orbit(self.search.space).max_speed

    def read(self, segment: Segment) -> SegmentBins:
        """Read or simulate a segment's bins, check them, and add the injections."""
        dataset, wing = self.dataset, self.dataset.median_wing
        wanted = dataset.bins(segment, self.low, self.high, self.speed, FULL_WING + wing)
        held = range(max(wanted.start, dataset.available.start), min(wanted.stop, dataset.available.stop))
        # Giving up a few spare bins for a length with small factors makes both engines' FFTs much faster.
        needed = dataset.bins(segment, self.low, self.high, self.speed, MIN_WING + wing)
        options = (held[: len(held) - spare] for spare in range(min(16, held.stop - needed.stop) + 1))
        lengths = ((option, resampling_length(len(option) - 2 * wing)) for option in options)
        held = next((option for option, length in lengths if next_fast_len(length) == length), held)
        data = []
        for track in segment.tracks:
            bins = dataset.source.read(track.detector, track.times, held)
            if isinstance(dataset.source, SftFiles):
                self._check(dataset.source, track, held, bins)
            for signal in self.search.injection:
                add_signal(bins, held, track, signal, dataset.tsft, dataset.source.taper, dataset.epoch)
            data.append(bins)
        return SegmentBins(segment, range(held.start + wing, held.stop - wing), held, tuple(data))

    def _check(self, source: SftFiles, track: Track, held: range, bins: NDArray) -> None:
        def refuse(faulty: NDArray, problem: str) -> InputError:
            row, column = np.argwhere(faulty)[0]
            path = source.name_of(track.detector, track.times[row], held[column])
            return InputError(
                f"{path}: the {track.detector} SFT at GPS {track.times[row] // NANOSECONDS} holds, "
                f"from {held[column] / source.tsft:.4f} Hz, {problem}"
            )

        parts = bins.view(np.float32)
        if not np.isfinite(parts).all():
            raise refuse(~np.isfinite(bins), "NaN or infinite values. Replace the file, or leave it out of data.sfts.")
        if not source.taper_known and looks_windowed(bins):
            raise InputError(
                f"{source.name_of(track.detector, track.times[0], held[0])}: the {track.detector} SFTs do not record "
                "their window, but their neighbouring bins show a strong one, which would make depths and upper limits "
                'too good. Set data.window to "hann", or to the parameter of their Tukey window.'
            )
        window = self.dataset.median_window
        if window and not parts.all():
            zeros = np.cumsum(np.pad(bins == 0, ((0, 0), (1, 0))), axis=1)
            mostly_zero = zeros[:, window:] - zeros[:, :-window] > window // 2
            if mostly_zero.any():
                raise refuse(
                    mostly_zero,
                    "zeros, so its noise cannot be estimated. Leave the file out of data.sfts or, "
                    "for data without noise, set data.assume_sqrt_sn.",
                )
