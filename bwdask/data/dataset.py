"""A search's data, cut into the segments that can be used. Built once, and sent to every worker."""

import hashlib
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import Track, follow, is_well_conditioned
from bwdask.data.sft_index import SftFiles, index_sfts
from bwdask.data.simulation import SimulatedNoise, simulate_noise
from bwdask.data.tables import NANOSECONDS, read_segments
from bwdask.errors import InputError
from bwdask.orbit import Orbit
from bwdask.search.model import Search
from bwdask.search.sections import Segments, Space

MAX_SEGMENTS = 20_000
EARTH_SPEED = 1.06e-4
# Bins kept beyond the Doppler band on each side: LAL's minimum, and what is taken where the SFTs have it.
# A band cut w bins from a signal loses about 1 / (pi^2 w) of its power.
MIN_WING, FULL_WING = 8, 48
_INDEX_MARGIN = 1.5


@dataclass(frozen=True)
class Segment:
    """A coherent segment, [start, end) in GPS s, with a track for each detector that has data in it.

    `solo` names the detectors that have an F-statistic of their own here.
    """

    start: float
    end: float
    tracks: tuple[Track, ...]
    solo: tuple[str, ...]

    @cached_property
    def first_arrival(self) -> float:
        return min(float(track.arrival[0]) for track in self.tracks)

    @cached_property
    def last_arrival(self) -> float:
        return max(float(track.arrival[-1]) for track in self.tracks)

    def doppler_band(self, low: float, high: float, speed: float) -> tuple[float, float]:
        """The frequencies (Hz) that the detectors see from sources of `low` to `high` Hz at orbital `speed`."""
        slowest = min(track.rate.min() for track in self.tracks)
        fastest = max(track.rate.max() for track in self.tracks)
        return low * slowest / (1 + speed), high * fastest / (1 - speed)


@dataclass(frozen=True)
class DataSet:
    """The usable segments of a search.

    `epoch` is the whole GPS second from which tracks count time. `median_window` is in bins, and 0 where
    the noise level is assumed. `available` is the run of bins that every SFT holds.
    """

    source: SftFiles | SimulatedNoise
    epoch: int
    segments: tuple[Segment, ...]
    median_window: int
    notes: tuple[str, ...]
    available: range = range(1, 2**31)

    @property
    def tsft(self) -> float:
        return self.source.tsft

    @cached_property
    def detectors(self) -> tuple[str, ...]:
        return tuple(sorted({track.detector for segment in self.segments for track in segment.tracks}))

    @cached_property
    def longest_span(self) -> float:
        """The longest time (s) between two samples of one segment."""
        return max(segment.last_arrival - segment.first_arrival for segment in self.segments) + self.tsft

    @property
    def median_wing(self) -> int:
        """Bins that the running median needs beyond those searched, on each side."""
        return self.median_window // 2 + 1 if self.median_window else 0

    def tracks_of(self, detector: str) -> list[Track]:
        return [track for segment in self.segments for track in segment.tracks if track.detector == detector]

    def live_time(self, detector: str) -> float:
        """Seconds of data searched."""
        return self.tsft * sum(map(len, self.tracks_of(detector)))

    def bins(self, segment: Segment, low: float, high: float, speed: float, wing: int) -> range:
        """The SFT bins of a segment's Doppler band, with `wing` more on each side."""
        seen = segment.doppler_band(low, high, speed)
        # LAL's resampling needs the source frequencies themselves inside the band.
        low, high = min(low, seen[0]), max(high, seen[1])
        return range(int(low * self.tsft) - wing, int(high * self.tsft) + 2 + wing)

    def identity(self) -> dict[str, Any]:
        """What tells this data from any other, wherever its files are."""
        edges = np.array([(segment.start, segment.end) for segment in self.segments])
        identity = {"tsft": self.tsft, "segment times": hashlib.sha256(edges.tobytes()).hexdigest()}
        for detector in self.detectors:
            identity[f"{detector} SFTs used"] = sum(map(len, self.tracks_of(detector)))
            identity[f"{detector} SFT digest"] = self.source.identity(detector)
        return identity


def fastest_orbit(space: Space) -> Orbit:
    """The orbit of a search with the widest Doppler band."""
    return Orbit(space.interval("asini").high, space.interval("period").low, 0.0, space.max_eccentricity)


def longest_sft(freq: float, orbit: Orbit) -> float:
    """LAL's limit (s) on the length of SFTs, within which the orbit must look like a straight line."""
    import lalpulsar

    return float(lalpulsar.FstatMaximumSFTLength(freq, orbit.asini, orbit.period, 0.05))


def sft_length_problem(search: Search, tsft: float) -> str | None:
    """Why SFTs of this length are too long for the search, or None."""
    freq, orbit = search.space.interval("freq").high, fastest_orbit(search.space)
    limit = longest_sft(freq, orbit)
    if tsft <= limit:
        return None
    return (
        f"The SFTs are too long for this orbit: found {tsft:g} s, but at most {int(limit)} s is wanted at "
        f"{freq:g} Hz, asini = {orbit.asini:g} ls and period = {orbit.period:.6g} s. "
        "Make shorter SFTs (see docs/data.md), or set data.simulate.tsft."
    )


def _segment_edges(settings: Segments, first: float, last: float) -> NDArray:
    if settings.file:
        edges = read_segments(settings.file)
        count = len(edges)
    else:
        assert settings.duration is not None
        start = first if settings.start is None else settings.start
        end = last if settings.end is None else settings.end
        count = max(0, int(np.ceil((end - start) / settings.duration)))
        steps = start + settings.duration * np.arange(min(count, MAX_SEGMENTS) + 1)
        edges = np.column_stack([steps[:-1], np.minimum(steps[1:], end)])
    if count > MAX_SEGMENTS:
        raise InputError(f"Found {count:,} segments, but at most {MAX_SEGMENTS:,} are allowed. Make them longer.")
    return edges


def _without_overlap(times: NDArray, tsft: float) -> NDArray:
    """Overlapping SFTs share their noise, which the F-statistic's normalisation does not allow for."""
    length = round(tsft * NANOSECONDS) - 1000
    if np.all(np.diff(times) >= length):
        return times
    kept = [int(times[0])]
    for time in times.tolist():
        if time - kept[-1] >= length:
            kept.append(time)
    return np.array(kept)


def _cut(tracks: list[Track], edges: NDArray, epoch: int, notes: list[str]) -> list[Segment]:
    segments, empty, thin, lone = [], 0, 0, 0
    for start, end in edges:
        pieces = [track[slice(*np.searchsorted(track.start, [start - epoch, end - epoch]))] for track in tracks]
        usable = tuple(piece for piece in pieces if len(piece) > 1)
        if not any(map(len, pieces)):
            empty += 1
        elif not usable or not is_well_conditioned(np.sum([piece.antenna_matrix() for piece in usable], axis=0)):
            thin += 1
        else:
            lone += sum(len(piece) == 1 for piece in pieces)
            solo = tuple(piece.detector for piece in usable if is_well_conditioned(piece.antenna_matrix()))
            segments.append(Segment(float(start), float(end), usable, solo))
    if empty or thin:
        notes.append(
            f"Dropped {empty + thin} of {len(edges)} segments: {empty} with no data, "
            f"{thin} with too little for an F-statistic."
        )
    if lone:
        notes.append(f"Dropped {lone} SFT(s) that were their detector's only one in a segment.")
    return segments


def _with_available_bins(data: DataSet, source: SftFiles, space: Space) -> DataSet:
    low, high = space.interval("freq")
    speed = fastest_orbit(space).max_speed
    needs = [data.bins(segment, low, high, speed, MIN_WING + data.median_wing) for segment in data.segments]
    needed = range(min(need.start for need in needs), max(need.stop for need in needs))
    start, stop = 1, 2**31
    for detector in data.detectors:
        times = np.concatenate([track.times for track in data.tracks_of(detector)])
        covered = source.covered_bins(detector, times, needed[len(needed) // 2])
        if needed[0] not in covered or needed[-1] not in covered:
            raise InputError(
                f"The {detector} SFTs do not cover the band at every time: they hold {source.describe_bands(detector)}, "
                f"but {needed[0] / data.tsft:.4f} to {needed[-1] / data.tsft:.4f} Hz is wanted (space.freq, the "
                "Doppler shifts, and the bins that the F-statistic and running median need). "
                "Narrow space.freq, or use wider SFTs."
            )
        start, stop = max(start, covered.start), min(stop, covered.stop)
    return replace(data, available=range(start, stop))


def _open_source(search: Search) -> SftFiles | SimulatedNoise:
    if search.data.simulate:
        return simulate_noise(search.data.simulate)
    low, high = search.space.interval("freq")
    reach = high * (EARTH_SPEED + fastest_orbit(search.space).max_speed) + _INDEX_MARGIN
    source = index_sfts(search.data.sfts, low - reach, high + reach)
    if problem := sft_length_problem(search, source.tsft):
        raise InputError(problem)
    return source


def load_dataset(search: Search) -> DataSet:
    """Index and check a search's data. Reads SFT headers, and no more."""
    source = _open_source(search)
    assumed = search.data.assume_sqrt_sn
    if isinstance(assumed, dict) and (missing := set(source.times) - set(assumed)):
        raise InputError(f"data.assume_sqrt_sn has no value for {', '.join(sorted(missing))}, which has data.")
    notes: list[str] = []
    first = min(int(times[0]) for times in source.times.values())
    last = max(int(times[-1]) for times in source.times.values()) / NANOSECONDS + source.tsft
    epoch = first // NANOSECONDS
    # Rounding down keeps the first SFT inside the first segment.
    edges = _segment_edges(search.segments, float(epoch), last)
    tracks = []
    for detector, times in source.times.items():
        kept = _without_overlap(times, source.tsft)
        if kept.size < times.size:
            notes.append(f"Dropped {times.size - kept.size} of {times.size} {detector} SFTs that overlap an earlier one.")
        tracks.append(follow(detector, kept, source.tsft, epoch, search.target.ra, search.target.dec))
    segments = _cut(tracks, edges, epoch, notes)
    if not segments:
        raise InputError(
            f"No segment holds enough data for an F-statistic, which takes about an hour. The data runs from GPS "
            f"{epoch} to {last:.0f}: check the start, end and duration in [segments]."
        )
    if source.taper > 0.02:
        notes.append(f"The SFTs' window loses {1 - window_efficiency(source.taper):.0%} of a signal's power.")
    # A strong window ties neighbouring bins together, so the median needs twice as many.
    window = 0 if assumed is not None else 201 if source.taper > 0.5 else 101
    data = DataSet(source, epoch, tuple(segments), window, tuple(notes))
    if isinstance(source, SftFiles):
        return _with_available_bins(data, source, search.space)
    lowest = (MIN_WING + window + 4) / source.tsft
    if search.space.interval("freq").low < lowest:
        raise InputError(f"space.freq starts too low for SFTs of {source.tsft:g} s: at least {lowest:.3g} Hz is wanted.")
    return data


def window_efficiency(taper: float) -> float:
    """The share of a signal's power that survives a Tukey window which tapers this fraction of each SFT."""
    return (1 - taper / 2) ** 2 / (1 - 5 * taper / 8)
