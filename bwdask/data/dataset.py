"""A search's data, cut into the segments that can be used. Built once, and sent to every worker."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.geometry import DetectorStates
from bwdask.data.recording import Recording
from bwdask.data.sft_index import SftFiles
from bwdask.data.simulation import SimulatedNoise
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import median_wing
from bwdask.search.model import Search
from bwdask.search.sections import Space

# Bins kept beyond the Doppler band on each side: LAL's minimum, and what is taken where the SFTs have it.
# A band cut w bins from a signal loses about 1 / (pi^2 w) of its power.
MIN_WING, FULL_WING = 8, 48
ALL_BINS = range(1, 2**31)
EARTH_SPEED = 1.06e-4


@dataclass(frozen=True)
class Segment:
    """A coherent segment, [start, end) in GPS s, with a track for each detector that has data in it.

    `solo` names the detectors that have an F-statistic of their own here.
    """

    start: float
    end: float
    detector_states: tuple[DetectorStates, ...]
    solo: tuple[str, ...]

    @cached_property
    def first_arrival(self) -> float:
        return min(float(states.arrival[0]) for states in self.detector_states)

    @cached_property
    def last_arrival(self) -> float:
        return max(float(states.arrival[-1]) for states in self.detector_states)

    def doppler_band(self, low: float, high: float, speed: float) -> tuple[float, float]:
        """The frequencies (Hz) that the detectors see from sources of `low` to `high` Hz at orbital `speed`."""
        slowest = min(states.rate.min() for states in self.detector_states)
        fastest = max(states.rate.max() for states in self.detector_states)
        return low * slowest / (1 + speed), high * fastest / (1 - speed)


@dataclass(frozen=True)
class DataSet:
    """The usable segments of a search.

    `median_window` is in bins, and 0 where the noise level is assumed. `available` is the run of bins that every
    SFT holds. If the recording's SFTs are `joined`, the segments' tracks are those of the SFTs made from them.
    `selection` is a digest of whatever else in the user's lists decides a number.
    """

    recording: Recording
    cleaner: Cleaner
    segments: tuple[Segment, ...]
    median_window: int
    notes: tuple[str, ...]
    joined: bool
    selection: dict[str, str]
    available: range = ALL_BINS

    @property
    def source(self) -> SftFiles | SimulatedNoise:
        return self.recording.source

    @property
    def epoch(self) -> int:
        """The whole GPS second from which tracks count time."""
        return self.recording.epoch

    @property
    def tsft(self) -> float:
        return self.source.tsft

    @property
    def taper(self) -> float:
        """That of the SFTs that the engines get."""
        return 0.0 if self.joined else self.source.taper

    @cached_property
    def detectors(self) -> tuple[str, ...]:
        return tuple(sorted({states.detector for segment in self.segments for states in segment.detector_states}))

    @cached_property
    def solo(self) -> NDArray:
        """Shape (segments, detectors): where a detector has an F-statistic of its own."""
        return np.array([[name in segment.solo for name in self.detectors] for segment in self.segments])

    @cached_property
    def longest_span(self) -> float:
        """The longest time (s) between two samples of one segment."""
        return max(segment.last_arrival - segment.first_arrival for segment in self.segments) + self.tsft

    @property
    def median_wing(self) -> int:
        return median_wing(self.median_window)

    def states_of(self, detector: str) -> list[DetectorStates]:
        return [
            states for segment in self.segments for states in segment.detector_states if states.detector == detector
        ]

    def live_time(self, detector: str) -> float:
        """Seconds of data searched."""
        return self.tsft * sum(map(len, self.states_of(detector)))

    def bins(self, segment: Segment, low: float, high: float, speed: float, wing: int) -> range:
        """The SFT bins of a segment's Doppler band, with `wing` more on each side."""
        seen = segment.doppler_band(low, high, speed)
        # LAL's resampling needs the source frequencies themselves inside the band.
        low, high = min(low, seen[0]), max(high, seen[1])
        return range(int(low * self.tsft) - wing, int(high * self.tsft) + 2 + wing)

    def needed_bins(self, space: Space) -> range:
        """The least that the SFTs must hold for a search."""
        (low, high), speed = space.interval("freq"), fastest_orbit(space).max_speed
        needs = [self.bins(segment, low, high, speed, MIN_WING + self.median_wing) for segment in self.segments]
        return range(min(need.start for need in needs), max(need.stop for need in needs))

    def identity(self) -> dict[str, Any]:
        """What tells this data from any other, wherever its files are."""
        edges = np.array([(segment.start, segment.end) for segment in self.segments])
        identity = {"tsft": self.tsft, "segment times": hashlib.sha256(edges.tobytes()).hexdigest()}
        for detector in self.detectors:
            identity[f"{detector} SFTs used"] = sum(map(len, self.states_of(detector)))
            identity[f"{detector} SFT digest"] = self.source.identity(detector)
        return identity | self.selection


def fastest_orbit(space: Space) -> Orbit:
    """The orbit of a search with the widest Doppler band."""
    return Orbit(space.interval("asini").high, space.interval("period").low, 0.0, space.max_eccentricity)


def doppler_reach(space: Space) -> float:
    """The most that a signal's frequency is shifted, as a share of it."""
    return EARTH_SPEED + fastest_orbit(space).max_speed


def slowest_orbit(space: Space) -> Orbit:
    """The orbit of a search whose signals come nearest to standing still."""
    return Orbit(space.interval("asini").low, space.interval("period").high, 0.0, space.max_eccentricity)


def longest_sft(freq: float, orbit: Orbit) -> float:
    """LAL's limit (s) on the length of SFTs, within which the orbit must look like a straight line."""
    from bwdask.physics.lalsuite import lalpulsar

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
        "Make shorter SFTs (see docs/strain.md), or set data.simulate.tsft."
    )
