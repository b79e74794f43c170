"""Simulated Gaussian noise as a source of data, made on demand, and the same on every worker."""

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

# For each detector. A choice, which keeps its start times within 80 MB.
MAX_SFTS = 10_000_000
# Each chunk of this many SFTs and bins has its own random stream, so any band can be made without the others.
# Changing either number changes the noise of every simulated search.
_CHUNK_SFTS = 64
_CHUNK_BINS = 64
# The mean length (s) of a simulated lock, in which a detector observes without a break. A choice, not tuned.
_MEAN_LOCK = 10 * 3600.0


@dataclass(frozen=True)
class SimulatedNoise:
    """The counterpart of `SftFiles` for `[data.simulate]`. `times` holds each detector's start times (GPS ns)."""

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
        rows = range(numbers[0] // _CHUNK_SFTS, numbers[-1] // _CHUNK_SFTS + 1)
        columns = range(bins.start // _CHUNK_BINS, (bins.stop - 1) // _CHUNK_BINS + 1)
        noise = np.block([[self._chunk(detector, row, column) for column in columns] for row in rows])
        first = bins.start - columns.start * _CHUNK_BINS
        wanted = noise[numbers - rows.start * _CHUNK_SFTS, first : first + len(bins)]
        return wanted * np.float32(level * np.sqrt(self.tsft) / 2)

    def _chunk(self, detector: str, row: int, column: int) -> NDArray:
        """One chunk of complex noise, whose real and imaginary parts each have a variance of 1."""
        random = np.random.Generator(np.random.SFC64([self.settings.seed, DETECTORS.index(detector), row, column]))
        return random.standard_normal((_CHUNK_SFTS, 2 * _CHUNK_BINS), np.float32).view(np.complex64)


def _random_locks(settings: Simulate, detector: str) -> segmentlist:
    """Locks and gaps of exponentially distributed lengths, with the wanted duty cycle on average."""
    random = np.random.default_rng([settings.seed, DETECTORS.index(detector)])
    count = int(2 * settings.duration / _MEAN_LOCK) + 20
    mean_gap = _MEAN_LOCK * (1 / settings.duty_cycle - 1)
    lengths = random.exponential([_MEAN_LOCK, mean_gap], (count, 2))
    edges = settings.start + np.round(np.cumsum(np.append(0, lengths)))
    return segmentlist(segment(*lock) for lock in edges[:-1].reshape(-1, 2))


def _start_times(settings: Simulate, detector: str) -> NDArray:
    """The start times (GPS ns) of a detector's SFTs: those listed, or else end to end through its observing time."""
    end = settings.start + settings.duration
    if detector in settings.timestamps:
        times = read_timestamps(settings.timestamps[detector])
        return times[(times / NANOSECONDS >= settings.start) & (times / NANOSECONDS + settings.tsft <= end)]
    live = segmentlist([segment(settings.start, end)])
    if detector in settings.observing:
        observing = read_segments(settings.observing[detector], detector)
        live &= segmentlist(segment(*span) for span in observing).coalesce()
    elif settings.duty_cycle < 1:
        live &= _random_locks(settings, detector)
    step = round(settings.tsft * NANOSECONDS)
    times_by_lock = [np.empty(0, np.int64)]
    for start, stop in live:
        # A float cannot hold a GPS time in nanoseconds, so the fraction of a second is converted apart.
        first = int(start) * NANOSECONDS + round(start % 1 * NANOSECONDS)
        times_by_lock.append(first + step * np.arange(int((stop - start) / settings.tsft)))
    return np.concatenate(times_by_lock)


def simulate_noise(settings: Simulate, detectors: tuple[str, ...] | None = None) -> SimulatedNoise:
    """Lay out the SFTs of a simulation, or only those of `detectors`. No noise is made until it is read."""
    if settings.duration / settings.tsft > MAX_SFTS:
        raise InputError(
            f"data.simulate asks for {settings.duration / settings.tsft:.3g} SFTs a detector, "
            f"but at most {MAX_SFTS:,} are allowed. Shorten duration or lengthen tsft."
        )
    times = {detector: _start_times(settings, detector) for detector in sorted(detectors or settings.detectors)}
    without_data = [detector for detector in times if not times[detector].size]
    if without_data:
        raise InputError(
            f"No {without_data[0]} SFT of {settings.tsft:g} s fits the observing time between GPS "
            f"{settings.start:.0f} and {settings.start + settings.duration:.0f}. "
            "Check data.simulate's start and duration."
        )
    return SimulatedNoise(settings, times)
