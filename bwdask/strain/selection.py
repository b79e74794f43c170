"""The user's choice of band, SFT length, detectors and times, checked."""

import math
import os
import re
from collections.abc import Callable, Iterable, Sequence
from os import PathLike
from typing import Any

from igwn_segments import segment, segmentlist

from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.tables import read_segments
from bwdask.physics.lalsuite import lalpulsar
from bwdask.physics.windows import median_window, median_wing
from bwdask.strain.schedule import union
from bwdask.strain.transform import LOWEST_FREQUENCY, Recipe

# Sco X-1's widest orbit: asini (ls) and period (s).
_ASINI, _PERIOD = 3.25, 68023
_ROUND_LENGTHS = (1800, 1200, 900, 720, 600, 480, 360, 300, 240, 200, 180, 150, 120, 100, 80, 60, 30)
# The Doppler shifts of that orbit and the Earth's, and the bins that the F-statistic needs beyond them.
_SHIFT, _WING = 2 * math.pi * _ASINI / _PERIOD + 1.06e-4, 12


def listed(value: Any) -> list[str]:
    """One name or path, or several, or None, as a list."""
    several = () if value is None else [value] if isinstance(value, str | PathLike) else value
    return [os.fspath(one) for one in several]


def parsed(name: str, parse: Callable[[Any], Any], value: Any) -> Any:
    try:
        return parse(value)
    except ValueError as error:
        raise InputError(f"{name}: {str(error).rstrip('.')}{'' if str(error).endswith('?') else '.'}") from None


def longest_for_sco_x1(freq: float) -> float:
    """LAL's limit (s), at which a signal can lose 5% of its power."""
    return float(lalpulsar.FstatMaximumSFTLength(freq, _ASINI, _PERIOD, 0.05))


def choose_recipe(band: Sequence[float], tsft: float | str | None) -> Recipe:
    edges = [parsed("band", units.frequency, edge) for edge in band] if isinstance(band, Iterable) else []
    if len(edges) != 2 or not LOWEST_FREQUENCY <= edges[0] < edges[1] <= 1e5:
        raise InputError(
            f"Found the band {band}, but a low and a higher frequency are wanted, from {LOWEST_FREQUENCY} Hz up: "
            "strain is not calibrated below that."
        )
    if tsft is None:
        most = 0.95 * longest_for_sco_x1(edges[1])
        tsft = next((length for length in _ROUND_LENGTHS if length <= most), int(most))
    return Recipe.of(edges[0], edges[1], parsed("tsft", units.duration, tsft))


def margin(recipe: Recipe) -> float:
    """Hz that a search for Sco X-1 needs on each side of its band, rounded up."""
    bins = _WING + median_wing(median_window(recipe.taper))
    return math.ceil(100 * (recipe.band[1] * _SHIFT + bins / recipe.tsft)) / 100


def choose_times(start: Any, end: Any) -> segment:
    """Whole GPS seconds."""
    first = 0 if start is None else math.ceil(parsed("start", units.gps_time, start))
    last = 2**31 - 1 if end is None else math.floor(parsed("end", units.gps_time, end))
    if last <= first:
        raise InputError(f"Found the end {last}, but a time after the start {first} is wanted.")
    return segment(first, last)


def _owner(entry: str, several: bool) -> tuple[str | None, str]:
    """The detector that a segment list is for, or None for all; and its path."""
    if (match := re.fullmatch(r"([A-Za-z]\d)[:=](.+)", entry)) and not os.path.exists(entry):
        return parsed("segments", units.detector, match[1]), os.path.expanduser(match[2])
    if not several:
        return None, entry
    if len(named := detectors_named(entry)) != 1:
        raise InputError(f"Cannot tell which detector {entry} is for. Write it as --segments H1:{entry}.")
    return named[0], entry


def detectors_named(path: str) -> list[str]:
    return [name for name in units.DETECTORS if name in os.path.basename(path).upper()]


def choose_segments(entries: list[str], detectors: Sequence[str]) -> dict[str, segmentlist]:
    """Each detector's allowed time, in whole GPS seconds; empty if no list is given."""
    lists: dict[str, list[segmentlist]] = {}
    for entry in entries:
        owner, path = _owner(entry, len(entries) > 1)
        spans = segmentlist(segment(*span) for span in read_segments(path).tolist())
        for detector in [owner] if owner else detectors:
            lists.setdefault(detector, []).append(spans)
    if entries and (missing := [name for name in detectors if name not in lists]):
        raise InputError(f"There is strain from {missing[0]}, but no segment list. Add --segments {missing[0]}:FILE.")
    whole = {name: [(math.ceil(start), math.floor(end)) for start, end in union(own)] for name, own in lists.items()}
    return {name: union([[segment(start, end) for start, end in own if start < end]]) for name, own in whole.items()}
