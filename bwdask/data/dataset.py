"""A search's data, cut into the segments that can be used. Built once, and sent to every worker."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.geometry import DetectorStates
from bwdask.data.recording import Recording
from bwdask.data.sft_files import SftFiles
from bwdask.data.simulation import SimulatedNoise
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import median_wing
from bwdask.search.model import Search
from bwdask.search.sections import Space

# A wing is the bins that are kept on one side of the Doppler band. A band that is cut w bins from a signal loses about
# 1 / (pi^2 w) of its power. The least wing is LAL's. The full wing, which loses 0.2%, is taken where the SFTs have it.
MIN_WING = 8
FULL_WING = 48
ALL_BINS = range(1, 2**31)
# A bound on a detector's speed about the barycentre, as a fraction of the speed of light: 31.8 km/s.
EARTH_SPEED = 1.06e-4
# A data set's identity has this key if its noise is estimated locally. Releases before 0.3.0 never did that.
LOCAL_NOISE_KEY = "noise estimate"
# The mismatch that is allowed for the orbit's curvature within one SFT.
_SFT_MISMATCH = 0.05


@dataclass(frozen=True)
class Segment:
    """A coherent segment, [start, end) in GPS s, with the states of each detector that has data in it.

    `solo` names the detectors that have enough data here for a single-detector F-statistic.
    """

    start: float
    end: float
    detector_states: tuple[DetectorStates, ...]
    solo: tuple[str, ...]

    @cached_property
    def first_arrival(self) -> float:
        """When the middle of the first SFT reaches the barycentre, in seconds after the data set's epoch."""
        return min(float(states.arrival[0]) for states in self.detector_states)

    @cached_property
    def last_arrival(self) -> float:
        """The same for the last SFT."""
        return max(float(states.arrival[-1]) for states in self.detector_states)

    @cached_property
    def mean_arrival(self) -> float:
        """The same for the mean of all its SFTs."""
        return float(np.concatenate([states.arrival for states in self.detector_states]).mean())

    def doppler_band(self, low: float, high: float, speed: float) -> tuple[float, float]:
        """The frequencies (Hz) that the detectors see from sources of `low` to `high` Hz at orbital `speed` (v/c)."""
        slowest = min(states.rate.min() for states in self.detector_states)
        fastest = max(states.rate.max() for states in self.detector_states)
        return low * slowest / (1 + speed), high * fastest / (1 - speed)


@dataclass(frozen=True)
class DataSet:
    """The usable segments of a search.

    Attributes
    ----------
    recording, cleaner
        They read the SFTs, and take lines and glitches out of them.
    median_window
        The bins in the running median; 0 where the noise level is assumed.
    notes
        What the user should know about data that was dropped or changed.
    joined
        Whether the recorded SFTs overlap, and are joined into new SFTs. The segments then describe the new SFTs.
    selection
        Digests of the user's lists of lines and of allowed times, which also decide the results.
    available
        The unbroken range of bins, about the search's band, that every SFT holds.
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
        """The whole GPS second from which the detector states count time."""
        return self.recording.epoch

    @property
    def tsft(self) -> float:
        return self.source.tsft

    @property
    def taper(self) -> float:
        """The taper of the SFTs that the engines get."""
        return 0.0 if self.joined else self.source.taper

    @cached_property
    def detectors(self) -> tuple[str, ...]:
        return tuple(sorted({states.detector for segment in self.segments for states in segment.detector_states}))

    @cached_property
    def solo(self) -> NDArray:
        """Shape (segments, detectors): whether the detector has an F-statistic of its own in the segment."""
        return np.array([[name in segment.solo for name in self.detectors] for segment in self.segments])

    @cached_property
    def longest_span(self) -> float:
        """The longest time (s) between two samples of one segment."""
        return max(segment.last_arrival - segment.first_arrival for segment in self.segments) + self.tsft

    @property
    def median_wing(self) -> int:
        return median_wing(self.median_window)

    def states_of(self, detector: str) -> list[DetectorStates]:
        """A detector's states in each segment in which it has data."""
        all_states = chain.from_iterable(segment.detector_states for segment in self.segments)
        return [states for states in all_states if states.detector == detector]

    def n_sfts(self, detector: str) -> int:
        return sum(len(states) for states in self.states_of(detector))

    def live_time(self, detector: str) -> float:
        """The seconds of a detector's data that are searched."""
        return self.tsft * self.n_sfts(detector)

    def bins(self, segment: Segment, low: float, high: float, speed: float, wing: int) -> range:
        """The SFT bins of a segment's Doppler band, with `wing` more on each side. See `Segment.doppler_band`."""
        seen_low, seen_high = segment.doppler_band(low, high, speed)
        # LAL's resampling needs the source frequencies themselves inside the band.
        low = min(low, seen_low)
        high = max(high, seen_high)
        return range(int(low * self.tsft) - wing, int(high * self.tsft) + 2 + wing)

    def needed_bins(self, space: Space) -> range:
        """The narrowest range of bins that the SFTs must hold for a search of this space."""
        low, high = space.interval("freq")
        speed = fastest_orbit(space).max_speed
        ranges = [self.bins(segment, low, high, speed, MIN_WING + self.median_wing) for segment in self.segments]
        return range(min(bins.start for bins in ranges), max(bins.stop for bins in ranges))

    def identity(self) -> dict[str, Any]:
        """Values that tell this data from any other, wherever its files are. A store keeps them, to check a resume."""
        edges = np.array([(segment.start, segment.end) for segment in self.segments])
        identity = {"tsft": self.tsft, "segment times": hashlib.sha256(edges.tobytes()).hexdigest()}
        for detector in self.detectors:
            identity[f"{detector} SFTs used"] = self.n_sfts(detector)
            identity[f"{detector} SFT digest"] = self.source.identity(detector)
        if self.cleaner.space:
            identity[LOCAL_NOISE_KEY] = "local"
        return identity | self.selection


def fastest_orbit(space: Space) -> Orbit:
    """The orbit of a search with the widest Doppler band."""
    return Orbit(space.interval("asini").high, space.interval("period").low, 0.0, space.max_eccentricity)


def doppler_reach(space: Space) -> float:
    """The largest Doppler shift of a search's signals, as a fraction of their frequency."""
    return EARTH_SPEED + fastest_orbit(space).max_speed


def slowest_orbit(space: Space) -> Orbit:
    """The orbit of a search whose signals change their frequency most slowly, and so look most like lines."""
    return Orbit(space.interval("asini").low, space.interval("period").high, 0.0, space.max_eccentricity)


def longest_sft(freq: float, orbit: Orbit) -> float:
    """LAL's limit (s) on the length of SFTs, within which the orbit must look like a straight line."""
    from bwdask.physics.lalsuite import lalpulsar

    return float(lalpulsar.FstatMaximumSFTLength(freq, orbit.asini, orbit.period, _SFT_MISMATCH))


def sft_length_problem(search: Search, tsft: float) -> str | None:
    """Why SFTs of this length are too long for the search, or None."""
    freq = search.space.interval("freq").high
    orbit = fastest_orbit(search.space)
    limit = longest_sft(freq, orbit)
    if tsft <= limit:
        return None
    return (
        f"The SFTs are too long for this orbit: found {tsft:g} s, but at most {int(limit)} s is wanted at "
        f"{freq:g} Hz, asini = {orbit.asini:g} ls and period = {orbit.period:.6g} s. "
        "Make shorter SFTs (see docs/strain.md), or set data.simulate.tsft."
    )
