"""SFTs as the detectors recorded them, checked, with the search's injections added."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import find_empty, sft_levels
from bwdask.data.sft_files import SftFiles
from bwdask.data.signals import add_signal
from bwdask.data.simulation import SimulatedNoise
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import looks_windowed
from bwdask.search.sections import Injection

# A detector's typical level is taken from `_SAMPLED_SFTS` SFTs, in the `_LEVEL_BINS` bins on each side of a multiple of
# `_LEVEL_BINS`. That rounding makes the level independent of the band that asks for it. Choices, not tuned.
_SAMPLED_SFTS = 64
_LEVEL_BINS = 64
# A choice that is small beside a worker's memory.
_MOST_CACHED_BYTES = 150e6
# The bins and the empty SFTs, by detector, start times and range of bins.
_Cache = dict[tuple[str, bytes, range], tuple[NDArray, NDArray]]


@dataclass(frozen=True)
class Recording:
    """A source of SFTs, and the states of every SFT in it that the search may use.

    The states count time from the GPS second `epoch`. `assumed` says whether the search assumes its noise level. If it
    does, an SFT may rightly hold nothing, and none counts as empty.
    """

    source: SftFiles | SimulatedNoise
    epoch: int
    detector_states: dict[str, DetectorStates]
    assumed: bool
    _levels: dict[tuple[str, int], float] = field(default_factory=dict, compare=False)
    _cache: _Cache | None = field(default=None, compare=False)

    def keeping(self) -> "Recording":
        """A copy that caches what it reads, for a band that is to get many sets of injections."""
        return replace(self, _cache={})

    def read(self, states: DetectorStates, bins: range, injections: tuple[Injection, ...]) -> tuple[NDArray, NDArray]:
        """The bins with the injections added, complex64, shape (SFTs, bins); and which SFTs gating has left empty."""
        if self._cache is None:
            data, empty = self._read_source(states, bins)
        else:
            data, empty = self._read_cached(self._cache, states, bins)
        for signal in injections:
            add_signal(data, bins, states, signal, self.source.tsft, self.source.taper, self.epoch)
        return data, empty

    def _read_source(self, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        data = self.source.read(states.detector, states.times, bins)
        empty = np.zeros(len(states), bool)
        if isinstance(self.source, SftFiles):
            self._check(self.source, states, bins, data)
            if not self.assumed:
                empty = find_empty(data, self.source.taper, self.typical_level(states.detector, bins))
        return data, empty

    def _read_cached(self, cache: _Cache, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        key = (states.detector, states.times.tobytes(), bins)
        data, empty = cache.get(key) or self._read_source(states, bins)
        cached_bytes = sum(cached.nbytes for cached, _ in cache.values())
        if cached_bytes + data.nbytes <= _MOST_CACHED_BYTES:
            cache[key] = (data, empty)
        # The caller adds signals in place.
        return data.copy(), empty.copy()

    def _sample(self, detector: str, bins: range) -> NDArray:
        """A few SFTs from all over the data. SFTs of zeros, and bins that the files lack, are left out."""
        times = self.detector_states[detector].times
        sample = self.source.read(detector, times[:: times.size // _SAMPLED_SFTS + 1], bins)
        sample = np.nan_to_num(sample, copy=False, nan=0, posinf=0, neginf=0)
        return sample[sample.any(axis=1)][:, sample.any(axis=0)]

    def typical_level(self, detector: str, bins: range) -> float:
        """A detector's median noise power in a bin, over all of its data, near these bins; 0 if it has no noise."""
        middle = round(bins[len(bins) // 2] / _LEVEL_BINS) * _LEVEL_BINS
        if (detector, middle) not in self._levels:
            sample = self._sample(detector, range(middle - _LEVEL_BINS, middle + _LEVEL_BINS))
            levels = sft_levels(sample, self.source.taper) if sample.shape[1] > 2 else 0
            self._levels[detector, middle] = float(np.median(levels))
        return self._levels[detector, middle]

    def leakage(self, detector: str, bins: range) -> float:
        """The factor by which the leakage of loud lines raises the usual power of these bins."""
        sample = self._sample(detector, bins)
        if sample.shape[1] < 3:
            return 1.0
        # Told that the SFTs have a Hann window already, `sft_levels` leaves the leakage in.
        with_leakage = sft_levels(sample, taper=1)
        return float(np.median(with_leakage / sft_levels(sample, self.source.taper)))

    def refusal(self, states: DetectorStates, bins: range, faulty: NDArray, problem: str) -> InputError:
        """An error that names the file, time and frequency of the first bin that is `faulty`, shape (SFTs, bins)."""
        assert isinstance(self.source, SftFiles)
        row, column = np.argwhere(faulty)[0]
        path = self.source.name_of(states.detector, states.times[row], bins[column])
        return InputError(
            f"{path}: the {states.detector} SFT at GPS {states.times[row] // NANOSECONDS} holds, "
            f"from {bins[column] / self.source.tsft:.4f} Hz, {problem}"
        )

    def _check(self, source: SftFiles, states: DetectorStates, bins: range, data: NDArray) -> None:
        """Refuse bins that are not finite, and a strong window that neither the files nor the user declare."""
        if not np.isfinite(data.view(np.float32)).all():
            problem = "NaN or infinite values. Replace the file, or leave it out of data.sfts."
            raise self.refusal(states, bins, ~np.isfinite(data), problem)
        if not source.taper_known and looks_windowed(data):
            path = source.name_of(states.detector, states.times[0], bins[0])
            raise InputError(
                f"{path}: the {states.detector} SFTs do not record their window, but their neighbouring bins show a "
                'strong one, which would make depths and upper limits too good. Set data.window to "hann", or to the '
                "parameter of their Tukey window."
            )
