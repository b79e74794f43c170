"""The frequencies that a folder of SFTs lets a first search cover."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bwdask.data.dataset import EARTH_SPEED, MIN_WING, fastest_orbit, longest_sft
from bwdask.data.loading import barycentre_source, cut_dataset
from bwdask.data.sft_index import SftFiles
from bwdask.errors import InputError
from bwdask.physics.windows import median_window, median_wing
from bwdask.search.fields import Interval
from bwdask.search.model import Search

# Where the orbit is not known yet.
_TYPICAL_SPEED = 3e-4


@dataclass(frozen=True)
class Room:
    """`band` (Hz) may be searched. Without `median`, only if the noise level is assumed."""

    band: Interval
    median: bool = True


def held_band(source: SftFiles) -> Interval:
    """The Hz that every detector's SFTs span."""
    strips = [[strip for strip in source.strips if strip.detector == name] for name in source.times]
    bottom = max(min(strip.bins.start for strip in own) for own in strips)
    top = min(max(strip.bins.stop for strip in own) for own in strips)
    return Interval(bottom / source.tsft, top / source.tsft)


def _safe_band(source: SftFiles, speed: float) -> Interval:
    """Quick, and a little narrower than it need be. Reversed if there is none."""
    (bottom, top), shift = held_band(source), EARTH_SPEED + speed
    wing = (MIN_WING + 4 + median_wing(median_window(source.taper))) / source.tsft
    return Interval((bottom + wing) / (1 - shift) + 1e-3, (top - wing) / (1 + shift) - 1e-3)


def _exact_band(search: Search, starts: list[float], limits: Interval) -> Interval:
    """The widest band that a run accepts about the first of `starts` that it does, or else the run's own error."""

    def at(low: float, high: float) -> Search:
        return search.replace(space={"freq": [low, high]})

    barycentred, refusals = barycentre_source(at(*limits)), []
    for start in starts:
        try:
            dataset = cut_dataset(at(start, start), barycentred)
        except InputError as error:
            refusals.append(error)
            continue
        edges = []
        for outside in limits:
            inside = start
            while abs(outside - inside) > 1e-5:
                middle = (inside + outside) / 2
                needed = dataset.needed_bins(at(middle, middle).space)
                fits = needed[0] in dataset.available and needed[-1] in dataset.available
                inside, outside = (middle, outside) if fits else (inside, middle)
            edges.append(inside)
        return Interval(*edges)
    raise refusals[0]


def room_for_any_orbit(source: SftFiles) -> Room:
    """A guess, which `plan` checks once the orbit is filled in."""
    (bottom, top), safe = held_band(source), _safe_band(source, _TYPICAL_SPEED)
    if safe.low < safe.high:
        return Room(safe)
    if (bins := (top - bottom) * source.tsft) < 2 * MIN_WING + 2:
        raise InputError(
            f"The SFTs share only {bottom:.3f} to {top:.3f} Hz, but a search needs {2 * MIN_WING + 2} bins and the "
            "Doppler shifts. Use wider SFTs."
        )
    middle = (bottom + top) / 2
    return Room(Interval(middle - 5e-4, middle + 5e-4), bins > 2 * MIN_WING + 2 + median_window(source.taper))


def room_for(search: Search, source: SftFiles, wanted: Interval | None = None) -> Room:
    """For the target and orbit of a search. If a band is `wanted`, the room holds its middle at least."""
    orbit, (bottom, top) = fastest_orbit(search.space), held_band(source)
    # LAL's limit on the length falls as the root of the frequency.
    ceiling = (longest_sft(1.0, orbit) / source.tsft) ** 2 - 1e-4
    aim = sum(wanted) / 2 if wanted else None
    if aim and not bottom < aim < top:
        raise InputError(
            f"The SFTs hold {bottom:.3f} to {top:.3f} Hz, but the wave is at twice the spin, {aim:.3f} Hz. Make SFTs "
            "there or, to search another frequency, remove the spin from the par file."
        )
    if (lowest := aim or bottom) >= ceiling:
        raise InputError(
            f"The SFTs are too long for this orbit: found {source.tsft:g} s, but at most "
            f"{int(longest_sft(lowest, orbit))} s is wanted at {lowest:.1f} Hz. Make shorter SFTs (see docs/strain.md)."
        )
    low, high = _safe_band(source, orbit.max_speed)
    high = min(high, ceiling)
    if low < high and (not wanted or (low <= wanted.low and wanted.high <= high)):
        return Room(Interval(low, high))
    # The Earth's Doppler shift may be all to one side.
    offsets = sorted(np.linspace(-EARTH_SPEED, EARTH_SPEED, 21) / 2, key=abs)
    starts = [aim] if aim else [min(ceiling, (bottom + top) / 2 * (1 + offset)) for offset in offsets]
    limits = Interval(max(bottom, 1e-3), min(top, ceiling))
    try:
        return Room(_exact_band(search, starts, limits))
    except InputError:
        assumed: dict[str, Any] = {"assume_sqrt_sn": 1.0}
        return Room(_exact_band(search.replace(data=assumed), starts, limits), median=False)
