"""Chooses the band of frequencies for the search file that `bwdask init` writes. All frequencies are in Hz.

The *room* is the band that can be searched in the given SFTs. It is narrower than the band that they hold, because a
search also needs bins on both sides: for the Doppler shifts, the F-statistic's kernel and the running median.
"""

import math
from dataclasses import dataclass

import numpy as np

from bwdask.data.bin_ranges import describe_ranges
from bwdask.data.dataset import EARTH_SPEED, MIN_WING, DataSet, fastest_orbit, longest_sft
from bwdask.data.loading import barycentre_source, cut_dataset
from bwdask.data.sft_files import SftFiles
from bwdask.errors import InputError
from bwdask.physics.windows import median_window, median_wing
from bwdask.search.fields import Interval
from bwdask.search.model import Search

# The numbers here are choices, not tuned: `plan` checks the band that they lead to.
# The width of the band that is proposed if the star's spin is unknown.
_FIRST_BAND = 0.1
# The orbital speed, as a fraction of c, where the orbit is not known yet. It is about twice that of Sco X-1.
_TYPICAL_SPEED = 3e-4
# Margins for rounding at each edge of the SFTs, in bins and in Hz.
_SPARE_BINS = 4
_SPARE_WIDTH = 1e-3
# The margin (Hz) below the ceiling, which is the highest frequency that the SFTs' length allows for the orbit.
_SPARE_BELOW_CEILING = 1e-4
# The edges of a band in narrow SFTs are found to this precision.
_EDGE_PRECISION = 1e-5
# In narrow SFTs, this many frequencies about the middle are tried, to find one that can be searched.
_N_STARTS = 21


@dataclass(frozen=True)
class Room:
    """The `band` that can be searched. `fits_median` is false if the SFTs are too narrow for a running median."""

    band: Interval
    fits_median: bool = True


def held_bands(source: SftFiles) -> list[Interval]:
    """Return the unbroken bands that every detector's SFTs hold, in rising order."""
    ranges = source.covered_ranges()
    if not ranges:
        held = (f"{name} holds {describe_ranges(source.held_ranges(name), source.tsft)}" for name in source.times)
        raise InputError(f"The detectors' SFTs share no frequency: {'; '.join(held)}. Give SFTs of a common band.")
    return [Interval(bins.start / source.tsft, bins.stop / source.tsft) for bins in ranges]


def describe_held(source: SftFiles, near: float) -> str:
    """Return the `held_bands` in words. If there are many, only the nearest to `near` Hz are named."""
    return describe_ranges(source.covered_ranges(), source.tsft, near)


def _width(band: Interval) -> float:
    return band.high - band.low


def _middle(band: Interval) -> float:
    return (band.low + band.high) / 2


def band_within(wanted: Interval, room: Interval) -> list[float]:
    """Return the part of `wanted` that is in `room`, with its edges rounded inwards.

    The edges get the fewest decimals, from 3 to 5, that leave most of the band and the middle of `wanted` inside.
    """
    low = max(wanted.low, room.low)
    high = min(wanted.high, room.high)
    for decimals in (3, 4, 5):
        scale = 10**decimals
        rounded = Interval(math.ceil(low * scale) / scale, math.floor(high * scale) / scale)
        keeps_middle = rounded.low <= _middle(wanted) <= rounded.high or _middle(wanted) > high
        # A band that is at least ten units of the last decimal wide has lost little to the rounding.
        if _width(rounded) > 9 / scale and keeps_middle:
            return list(rounded)
    return [low, high]


def first_band(room: Room) -> list[float]:
    """Return a narrow band at the bottom of the room, for a search that does not know the spin."""
    low = room.band.low
    if _width(room.band) > _FIRST_BAND:
        low = math.ceil(low * 1e3) / 1e3
    # The extra nanohertz keeps a round edge from being rounded inwards.
    return band_within(Interval(low - 1e-9, low + _FIRST_BAND + 1e-9), room.band)


def _safe_band(source: SftFiles, held: Interval, orbital_speed: float) -> Interval:
    """Return a cautious estimate of the room in SFTs that hold the band `held`. With no room, low exceeds high."""
    doppler_shift = EARTH_SPEED + orbital_speed
    wing = (MIN_WING + _SPARE_BINS + median_wing(median_window(source.taper))) / source.tsft
    low = (held.low + wing) / (1 - doppler_shift) + _SPARE_WIDTH
    high = (held.high - wing) / (1 + doppler_shift) - _SPARE_WIDTH
    return Interval(low, high)


def _with_band(search: Search, low: float, high: float) -> Search:
    return search.replace(space={"freq": [low, high]})


def _edge_of_room(search: Search, dataset: DataSet, inside: float, outside: float) -> float:
    """Find an edge of the room by bisection, between a frequency `inside` the room and a frequency `outside` it."""
    while abs(outside - inside) > _EDGE_PRECISION:
        middle = (inside + outside) / 2
        needed = dataset.needed_bins(_with_band(search, middle, middle).space)
        if needed[0] in dataset.available and needed[-1] in dataset.available:
            inside = middle
        else:
            outside = middle
    return inside


def _exact_band(search: Search, starts: list[float], limits: Interval) -> Interval:
    """Return the widest band within `limits` that can be searched, about the first usable frequency in `starts`.

    If no start is usable, this raises the `InputError` that a run would give at the first.
    """
    barycentred = barycentre_source(_with_band(search, *limits))
    refusals = []
    for start in starts:
        try:
            dataset = cut_dataset(_with_band(search, start, start), barycentred)
        except InputError as error:
            refusals.append(error)
            continue
        low = _edge_of_room(search, dataset, start, limits.low)
        high = _edge_of_room(search, dataset, start, limits.high)
        return Interval(low, high)
    raise refusals[0]


def room_for_any_orbit(source: SftFiles) -> Room:
    """Return a guess at the room, which `plan` checks once the orbit is filled in."""
    bands = held_bands(source)
    for held in bands:
        safe = _safe_band(source, held, _TYPICAL_SPEED)
        if _width(safe) > 0:
            return Room(safe)

    widest = max(bands, key=_width)
    middle = _middle(widest)
    n_bins = _width(widest) * source.tsft
    least_bins = 2 * MIN_WING + 2
    if n_bins < least_bins:
        raise InputError(
            f"The SFTs share only {describe_held(source, middle)}, but a search needs {least_bins} bins and the "
            "Doppler shifts. Use wider SFTs."
        )
    band = Interval(middle - _SPARE_WIDTH / 2, middle + _SPARE_WIDTH / 2)
    return Room(band, fits_median=n_bins > least_bins + median_window(source.taper))


def _band_holding(source: SftFiles, freq: float) -> Interval:
    for held in held_bands(source):
        if held.low < freq < held.high:
            return held
    raise InputError(
        f"The SFTs hold {describe_held(source, freq)}, but the wave is at {freq:.3f} Hz. Make SFTs "
        "there or, to search another frequency, remove the spin from the par file."
    )


def _room_in_narrow_sfts(search: Search, held: Interval, ceiling: float, wanted: Interval | None) -> Room:
    """Find the exact room, for SFTs too narrow for `_safe_band`. The running median is given up if it does not fit."""
    if wanted:
        starts = [_middle(wanted)]
    else:
        # In a short observation the Earth's Doppler shift has one sign, so the room may be off the SFTs' middle.
        shifts = sorted(np.linspace(-EARTH_SPEED, EARTH_SPEED, _N_STARTS) / 2, key=abs)
        starts = [min(ceiling, _middle(held) * (1 + shift)) for shift in shifts]
    limits = Interval(max(held.low, _SPARE_WIDTH), min(held.high, ceiling))
    try:
        return Room(_exact_band(search, starts, limits))
    except InputError:
        # With an assumed noise level, whatever its value, no bins are needed for a running median.
        without_median = search.replace(data={"assume_sqrt_sn": 1.0})
        return Room(_exact_band(without_median, starts, limits), fits_median=False)


def room_for(search: Search, source: SftFiles, wanted: Interval | None = None) -> Room:
    """Return the room for a search's target and orbit. If a band is `wanted`, the room holds at least its middle."""
    bands = [_band_holding(source, _middle(wanted))] if wanted else held_bands(source)
    orbit = fastest_orbit(search.space)
    # The highest frequency that SFTs of this length allow. LAL's limit on their length falls as 1 / sqrt(frequency).
    ceiling = (longest_sft(1.0, orbit) / source.tsft) ** 2 - _SPARE_BELOW_CEILING
    lowest = _middle(wanted) if wanted else bands[0].low
    if lowest >= ceiling:
        raise InputError(
            f"The SFTs are too long for this orbit: found {source.tsft:g} s, but at most "
            f"{int(longest_sft(lowest, orbit))} s is wanted at {lowest:.1f} Hz. Make shorter SFTs (see docs/strain.md)."
        )

    bands = [held for held in bands if held.low < ceiling]
    for held in bands:
        low, high = _safe_band(source, held, orbit.max_speed)
        high = min(high, ceiling)
        holds_wanted = not wanted or (low <= wanted.low and wanted.high <= high)
        if low < high and holds_wanted:
            return Room(Interval(low, high))
    return _room_in_narrow_sfts(search, max(bands, key=_width), ceiling, wanted)
