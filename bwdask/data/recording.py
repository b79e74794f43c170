"""SFTs as the detectors recorded them, checked, with the search's injections added."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import find_empty, sft_levels
from bwdask.data.sft_index import SftFiles
from bwdask.data.signals import add_signal
from bwdask.data.simulation import SimulatedNoise
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import looks_windowed
from bwdask.search.sections import Injection

_SAMPLED_SFTS = 64
_LEVEL_REACH = 64
_MOST_KEPT_BYTES = 150e6
_Kept = dict[tuple[str, bytes, range], tuple[NDArray, NDArray]]


@dataclass(frozen=True)
class Recording:
    """`tracks` hold every SFT that the search may use, and count time from the GPS second `epoch`.

    Where the noise level is `assumed`, an SFT may rightly hold nothing.
    """

    source: SftFiles | SimulatedNoise
    epoch: int
    detector_states: dict[str, DetectorStates]
    assumed: bool
    _levels: dict[tuple[str, int], float] = field(default_factory=dict, compare=False)
    _kept: _Kept | None = field(default=None, compare=False)

    def keeping(self) -> "Recording":
        """The same, but it holds on to what it reads, for one band that is to get many sets of injections."""
        return replace(self, _kept={})

    def read(self, states: DetectorStates, bins: range, injections: tuple[Injection, ...]) -> tuple[NDArray, NDArray]:
        """Complex64, shape (SFTs, bins); and which of the SFTs gating has left empty, or nearly so."""
        data, empty = (
            self._as_recorded(states, bins) if self._kept is None else self._recalled(self._kept, states, bins)
        )
        for signal in injections:
            add_signal(data, bins, states, signal, self.source.tsft, self.source.taper, self.epoch)
        return data, empty

    def _as_recorded(self, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        source, empty = self.source, np.zeros(len(states), bool)
        data = source.read(states.detector, states.times, bins)
        if isinstance(source, SftFiles):
            self._check(source, states, bins, data)
            if not self.assumed:
                empty = find_empty(data, source.taper, self.typical_level(states.detector, bins))
        return data, empty

    def _recalled(self, kept: _Kept, states: DetectorStates, bins: range) -> tuple[NDArray, NDArray]:
        data, empty = kept.get(key := (states.detector, states.times.tobytes(), bins)) or self._as_recorded(
            states, bins
        )
        if sum(one.nbytes for one, _ in kept.values()) + data.nbytes <= _MOST_KEPT_BYTES:
            kept[key] = data, empty
        return data.copy(), empty.copy()

    def _sample(self, detector: str, bins: range) -> NDArray:
        """A few SFTs from all over the data that are not empty, without any bins that the files lack."""
        times = self.detector_states[detector].times
        sample = np.nan_to_num(
            self.source.read(detector, times[:: times.size // _SAMPLED_SFTS + 1], bins), False, 0, 0, 0
        )
        return sample[sample.any(axis=1)][:, sample.any(axis=0)]

    def typical_level(self, detector: str, bins: range) -> float:
        """A detector's median noise power in a bin, over all of its data, at about these bins; 0 if it has none."""
        middle = round(bins[len(bins) // 2] / _LEVEL_REACH) * _LEVEL_REACH
        if (detector, middle) not in self._levels:
            sample = self._sample(detector, range(middle - _LEVEL_REACH, middle + _LEVEL_REACH))
            levels = sft_levels(sample, self.source.taper) if sample.shape[1] > 2 else 0
            self._levels[detector, middle] = float(np.median(levels))
        return self._levels[detector, middle]

    def leakage(self, detector: str, bins: range) -> float:
        """How many times the leakage of loud lines raises the usual power of these bins."""
        if (sample := self._sample(detector, bins)).shape[1] < 3:
            return 1.0
        return float(np.median(sft_levels(sample, 1) / sft_levels(sample, self.source.taper)))

    def refusal(self, states: DetectorStates, bins: range, faulty: NDArray, problem: str) -> InputError:
        """An error that names the file of the first `faulty` bin, shape (SFTs, bins)."""
        assert isinstance(self.source, SftFiles)
        row, column = np.argwhere(faulty)[0]
        path = self.source.name_of(states.detector, states.times[row], bins[column])
        return InputError(
            f"{path}: the {states.detector} SFT at GPS {states.times[row] // NANOSECONDS} holds, "
            f"from {bins[column] / self.source.tsft:.4f} Hz, {problem}"
        )

    def _check(self, source: SftFiles, states: DetectorStates, bins: range, data: NDArray) -> None:
        if not np.isfinite(data.view(np.float32)).all():
            problem = "NaN or infinite values. Replace the file, or leave it out of data.sfts."
            raise self.refusal(states, bins, ~np.isfinite(data), problem)
        if not source.taper_known and looks_windowed(data):
            raise InputError(
                f"{source.name_of(states.detector, states.times[0], bins[0])}: the {states.detector} SFTs do not "
                "record their window, but their neighbouring bins show a strong one, which would make depths and upper "
                'limits too good. Set data.window to "hann", or to the parameter of their Tukey window.'
            )
