"""What the readers of strain files share: the description of a channel, and the choice among channels."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.errors import suggest
from bwdask.formats.units import DETECTORS

_GWOSC_STRAIN = re.compile(r"\w\d:(L|GW)OSC-.*STRAIN")
_MASK = re.compile(r"(?i)(DQ|INJ)MASK$")
# Seconds by which a sample may miss its time. A float holds a GPS time only to 2.4e-7 s.
_TIME_TOLERANCE = 3e-7


class Contents(NamedTuple):
    """One channel of strain in a file. Times are whole GPS seconds.

    `detector` is empty if the file does not say. `present` is the time that has data, and `vetoed` is the part of it
    that fails the data-quality `flags`. `flags_are_assumed` means that the file has a mask with no names for its bits.
    `rate` (Hz) is 0 if only reading the samples can tell it.
    """

    detector: str
    channel: str
    present: segmentlist
    vetoed: segmentlist
    flags: tuple[str, ...] = ()
    rate: int = 0
    flags_are_assumed: bool = False


class Unusable(Exception):
    """A file is sound, but is not what is wanted. The message continues a sentence that starts with the file's name."""


def true_runs(marked: NDArray) -> NDArray:
    """Return the [start, stop) indices of each run of True, shape (runs, 2)."""
    changes = np.diff(marked, prepend=False, append=False)
    return np.flatnonzero(changes).reshape(-1, 2)


def marked_times(marked: NDArray, start: int) -> segmentlist:
    """Return the GPS times that are True, in an array of one value a second from GPS `start`."""
    return segmentlist(segment(start + first, start + stop) for first, stop in true_runs(marked).tolist())


def whole_seconds(spans: Sequence[Sequence[float]]) -> segmentlist:
    """Join spans of GPS time that touch, and shrink each result to the whole seconds within it."""
    joined = segmentlist(segment(start, end) for start, end in spans).coalesce()
    shrunk = [(math.ceil(start), math.floor(end)) for start, end in joined]
    return segmentlist(segment(start, end) for start, end in shrunk if start < end)


def sample_rate(spacing: float) -> int:
    """Return the sample rate in Hz, given the seconds between samples."""
    rate = round(1 / spacing)
    if rate < 1 or abs(rate * spacing - 1) > 1e-12:
        raise Unusable(f"is sampled at {1 / spacing:.12g} Hz, but a whole number is wanted. Resample it")
    return rate


def whole_samples(seconds: float, rate: int) -> int:
    """Count the samples between a whole GPS second and a sample that lies `seconds` after it."""
    count = round(seconds * rate)
    if abs(seconds - count / rate) > _TIME_TOLERANCE:
        raise Unusable("has samples that miss the whole GPS seconds, on which SFTs start. Resample it")
    return count


def split_channel(channel: str) -> tuple[str, str]:
    """Split "H1:STRAIN" into its detector and the rest. The detector is empty if the name has no such prefix."""
    if re.match(r"[A-Za-z]\d:", channel):
        return channel[:2].upper(), channel[3:]
    return "", channel


def detectors_in(name: str) -> list[str]:
    """Return the detectors that are words of a name, as in "H1/strain" or "l1_O3.hdf". A small "v1" is a version."""
    words = re.split(r"[^A-Za-z0-9]+", name)
    capitals = {word.upper() for word in words if word != "v1"}
    return [detector for detector in DETECTORS if detector in capitals]


def detector_of(channel: str) -> str:
    """Return the detector that a channel's name gives, or "" if it gives none."""
    prefix, _ = split_channel(channel)
    if prefix or channel[:2] in DETECTORS:
        return prefix or channel[:2]
    named = detectors_in(channel)
    return named[0] if len(named) == 1 else ""


def _is_meant(channel: str, wanted: str) -> bool:
    """Either the file's name for a channel or the user's may lack the detector."""
    return channel == wanted or split_channel(channel)[1] == wanted or channel == split_channel(wanted)[1]


def choose_channels(channels: list[str], wanted: Sequence[str]) -> list[str]:
    """Choose the strain among a file's channels: those that the user `wanted`, or else the only likely ones."""
    if wanted:
        chosen = [channel for channel in channels if any(_is_meant(channel, name) for name in wanted)]
        if not chosen:
            raise Unusable(f"has no channel {' or '.join(wanted)}. {suggest(wanted[0], channels[:200]).rstrip('.')}")
        return chosen
    from_gwosc = [channel for channel in channels if _GWOSC_STRAIN.fullmatch(channel)]
    if from_gwosc:
        return from_gwosc
    series = [channel for channel in channels if not _MASK.search(channel)]
    detectors = {detector_of(channel) for channel in series}
    is_one_for_each_detector = len(detectors) == len(series) > 0 and "" not in detectors
    if len(series) == 1 or is_one_for_each_detector:
        return series
    likely = [channel for channel in channels if re.search("(?i)STRAIN|Hrec", channel)] or channels
    raise Unusable(f"is not from GWOSC, so name its strain with --channel. It has {', '.join(likely[:12])}")


def mask_channel(strain_channel: str, channels: list[str]) -> str | None:
    """Find the data-quality mask that goes with a strain channel, by GWOSC's way of naming both."""
    expected = strain_channel.upper().removesuffix("STRAIN") + "DQMASK"
    return next((channel for channel in channels if channel.upper() == expected), None)
