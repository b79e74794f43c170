"""Simulated Gaussian noise as a source of data, made on demand and the same for everyone who asks."""

import hashlib
from dataclasses import dataclass

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS, read_segments, read_timestamps
from bwdask.formats.units import DETECTORS
from bwdask.search.fields import level_of
from bwdask.search.sections import Simulate

MAX_SFTS = 10_000_000
# Each block of SFTs and bins has its own random stream, so any band can be made without the others.
_BLOCK_SFTS, _BLOCK_BINS = 64, 64
_MEAN_LOCK = 10 * 3600.0


@dataclass(frozen=True)
class SimulatedNoise:
    """The counterpart of `SftFiles` for `[data.simulate]`."""

    settings: Simulate
    times: dict[str, NDArray]
    taper: float = 0.0

    @property
    def tsft(self) -> float:
        return self.settings.tsft

    def identity(self, detector: str) -> str:
        return hashlib.sha256(self.times[detector].tobytes()).hexdigest()

    def read(self, detector: str, times: NDArray, bins: range) -> NDArray:
        """The given bins of the given SFTs: complex64, shape (times, bins)."""
        level = level_of(self.settings.sqrt_sn, detector)
        if level == 0:
            return np.zeros((times.size, len(bins)), np.complex64)
        numbers = np.searchsorted(self.times[detector], times)
        rows = range(numbers[0] // _BLOCK_SFTS, numbers[-1] // _BLOCK_SFTS + 1)
        columns = range(bins.start // _BLOCK_BINS, (bins.stop - 1) // _BLOCK_BINS + 1)
        noise = np.block([[self._block(detector, row, column) for column in columns] for row in rows])
        first = bins.start - columns.start * _BLOCK_BINS
        wanted = noise[numbers - rows.start * _BLOCK_SFTS, first : first + len(bins)]
        return wanted * np.float32(level * np.sqrt(self.tsft) / 2)

    def _block(self, detector: str, row: int, column: int) -> NDArray:
        random = np.random.Generator(np.random.SFC64([self.settings.seed, DETECTORS.index(detector), row, column]))
        return random.standard_normal((_BLOCK_SFTS, 2 * _BLOCK_BINS), np.float32).view(np.complex64)


def _random_locks(settings: Simulate, detector: str) -> segmentlist:
    """Stretches of data and gaps of exponentially distributed lengths, with the wanted duty cycle on average."""
    random = np.random.default_rng([settings.seed, DETECTORS.index(detector)])
    count = int(2 * settings.duration / _MEAN_LOCK) + 20
    means = [_MEAN_LOCK, _MEAN_LOCK * (1 / settings.duty_cycle - 1)]
    edges = settings.start + np.round(np.cumsum(np.append(0, random.exponential(means, (count, 2)))))
    return segmentlist(segment(*lock) for lock in edges[:-1].reshape(-1, 2))


def _start_times(settings: Simulate, detector: str) -> NDArray:
    end = settings.start + settings.duration
    if detector in settings.timestamps:
        times = read_timestamps(settings.timestamps[detector])
        return times[(times / NANOSECONDS >= settings.start) & (times / NANOSECONDS + settings.tsft <= end)]
    live = segmentlist([segment(settings.start, end)])
    if detector in settings.observing:
        live &= segmentlist(segment(*span) for span in read_segments(settings.observing[detector])).coalesce()
    elif settings.duty_cycle < 1:
        live &= _random_locks(settings, detector)
    step = round(settings.tsft * NANOSECONDS)
    stretches = [
        int(start) * NANOSECONDS
        + round(start % 1 * NANOSECONDS)
        + step * np.arange(int((stop - start) / settings.tsft))
        for start, stop in live
    ]
    return np.concatenate([np.empty(0, np.int64), *stretches])


def simulate_noise(settings: Simulate) -> SimulatedNoise:
    """Lay out the SFTs of a simulation. No noise is made until it is read."""
    if settings.duration / settings.tsft > MAX_SFTS:
        raise InputError(
            f"data.simulate asks for {settings.duration / settings.tsft:.3g} SFTs a detector, "
            f"but at most {MAX_SFTS:,} are allowed. Shorten duration or lengthen tsft."
        )
    times = {detector: _start_times(settings, detector) for detector in sorted(settings.detectors)}
    for detector in (detector for detector in times if times[detector].size == 0):
        raise InputError(
            f"No {detector} SFT of {settings.tsft:g} s fits the observing time between GPS {settings.start:.0f} and "
            f"{settings.start + settings.duration:.0f}. Check data.simulate's start and duration."
        )
    return SimulatedNoise(settings, times)
