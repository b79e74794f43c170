"""The user's choice of band, SFT length, detectors and times, checked."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import Any, TypeVar

from igwn_segments import segment, segmentlist

from bwdask.console import say, warn
from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.strain import whole_seconds
from bwdask.formats.tables import read_segments
from bwdask.physics.lalsuite import lalpulsar
from bwdask.physics.windows import median_window, median_wing
from bwdask.strain.transform import LOWEST_FREQUENCY, Recipe

T = TypeVar("T")

# Sco X-1's widest orbit: asini (ls) and period (s).
_ASINI = 3.25
_PERIOD = 68023
# The largest Doppler shift over the frequency: that of this orbit, and that of the Earth's orbit and spin.
_DOPPLER = 2 * math.pi * _ASINI / _PERIOD + 1.06e-4
# The bins that the F-statistic needs beyond the Doppler shifts.
_F_STATISTIC_WING = 12
# The share of a signal's power that LAL lets an SFT's length cost.
_LAL_MISMATCH = 0.05
# The default length (s) is the longest round one within this share of LAL's limit. A choice, not tuned.
_SHARE_OF_LIMIT = 0.95
_ROUND_LENGTHS = (1800, 1200, 900, 720, 600, 480, 360, 300, 240, 200, 180, 150, 120, 100, 80, 60, 30)
# Hz. A round number, far above the Nyquist frequency of any detector's strain.
_HIGHEST_FREQUENCY = 1e5
# An SFT's header holds its GPS time in 32 bits.
_LATEST_TIME = 2**31 - 1


def as_list(value: Any) -> list[str]:
    """Turn None, one name or path, or several, into a list."""
    if value is None:
        return []
    if isinstance(value, str | PathLike):
        return [os.fspath(value)]
    return [os.fspath(item) for item in value]


def _parsed(option: str, parse: Callable[[Any], T], value: Any) -> T:
    """Parse the value of an option, and name the option if that fails."""
    try:
        return parse(value)
    except ValueError as error:
        message = str(error).rstrip(".")
        full_stop = "" if message.endswith("?") else "."
        raise InputError(f"{option}: {message}{full_stop}") from None


def longest_for_sco_x1(freq: float) -> float:
    """Return LAL's limit on an SFT's length (s) at `freq` Hz, at which a signal can lose 5% of its power."""
    return float(lalpulsar.FstatMaximumSFTLength(freq, _ASINI, _PERIOD, _LAL_MISMATCH))


def choose_recipe(band: Sequence[float], tsft: float | str | None) -> Recipe:
    """Check the band (Hz) and the length (s). Without a length, choose one that suits Sco X-1."""
    edges = [_parsed("band", units.frequency, edge) for edge in band] if isinstance(band, Iterable) else []
    if len(edges) != 2 or not LOWEST_FREQUENCY <= edges[0] < edges[1] <= _HIGHEST_FREQUENCY:
        raise InputError(
            f"Found the band {band}, but a low and a higher frequency are wanted, from {LOWEST_FREQUENCY} Hz up: "
            "strain is not calibrated below that."
        )
    low, high = edges
    if tsft is None:
        longest = _SHARE_OF_LIMIT * longest_for_sco_x1(high)
        tsft = next((length for length in _ROUND_LENGTHS if length <= longest), int(longest))
    return Recipe.of(low, high, _parsed("tsft", units.duration, tsft))


def advise_on_recipe(recipe: Recipe) -> None:
    """Say what is being made, and what a search for Sco X-1 could do with it."""
    low, high = recipe.band
    extra_bins = _F_STATISTIC_WING + median_wing(median_window(recipe.taper))
    exact_margin = high * _DOPPLER + extra_bins / recipe.tsft
    margin = math.ceil(100 * exact_margin) / 100
    say(f"Making {recipe}.")
    if high - low > 2 * margin:
        say(f"A Sco X-1 search needs a margin, and can cover {low + margin:g} to {high - margin:g} Hz.")
    else:
        warn(f"A Sco X-1 search needs a margin of {margin:g} Hz on each side, which leaves nothing of this band.")
    longest = longest_for_sco_x1(max(low, high - margin))
    if recipe.tsft > longest:
        warn(f"A Sco X-1 search at the top of this band would refuse SFTs longer than {int(longest)} s.")


def choose_detectors(detectors: Any) -> list[str]:
    """Return the sorted names of the detectors that the user asked for, if any."""
    return sorted({_parsed("detectors", units.detector, name) for name in as_list(detectors)})


def choose_times(start: Any, end: Any) -> segment:
    """Return the whole GPS seconds between two times, either of which may be None."""
    first = 0 if start is None else math.ceil(_parsed("start", units.gps_time, start))
    last = _LATEST_TIME if end is None else math.floor(_parsed("end", units.gps_time, end))
    if last <= first:
        raise InputError(f"Found the end {last}, but a time after the start {first} is wanted.")
    return segment(first, last)


def choose_segments(entries: list[str], detectors: Sequence[str]) -> dict[str, segmentlist]:
    """Read each detector's allowed time, in whole GPS seconds. With no segment lists, the result is empty."""
    spans: dict[str, list[list[float]]] = {}
    for entry in entries:
        owners, path = _owners_and_path(entry, detectors, is_the_only_list=len(entries) == 1)
        for detector in owners:
            spans.setdefault(detector, []).extend(read_segments(path, detector).tolist())
    missing = [detector for detector in detectors if detector not in spans]
    if entries and missing:
        raise InputError(f"There is strain from {missing[0]}, but no segment list. Add --segments {missing[0]}:FILE.")
    return {detector: whole_seconds(own_spans) for detector, own_spans in spans.items()}


def _owners_and_path(entry: str, detectors: Sequence[str], is_the_only_list: bool) -> tuple[Sequence[str], str]:
    """Return the detectors that an entry of --segments is for, and the path of its list."""
    prefixed = re.fullmatch(r"(?P<detector>[A-Za-z]\d)[:=](?P<path>.+)", entry)
    if prefixed and not os.path.exists(entry):
        return [_parsed("segments", units.detector, prefixed["detector"])], os.path.expanduser(prefixed["path"])
    named = [detector for detector in units.DETECTORS if detector in os.path.basename(entry).upper()]
    if is_the_only_list:
        others = [detector for detector in detectors if detector not in named]
        if named and others:
            warn(f"{entry} is used for {' and '.join(others)} too. Give --segments once for each detector, if not.")
        return detectors, entry
    if len(named) != 1:
        raise InputError(f"Cannot tell which detector {entry} is for. Write it as --segments H1:{entry}.")
    return named, entry
