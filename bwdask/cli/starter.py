"""A commented search file to start from, filled in from a folder of SFTs and a par file or another search."""

import math
import os
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import jinja2
import tomli_w

from bwdask.cli.starter_band import Room, held_band, room_for, room_for_any_orbit
from bwdask.data.noise_check import glance
from bwdask.data.sft_index import SftFiles, index_sfts
from bwdask.ephemeris.omissions import Setting, omissions
from bwdask.ephemeris.propagation import N_SIGMA, orbit_at, position_at, span_of, spin_at
from bwdask.errors import InputError
from bwdask.formats.par import read_par
from bwdask.formats.paths import expanded, patterns_in
from bwdask.formats.tables import NANOSECONDS
from bwdask.formats.times import DAY, utc_date
from bwdask.search.fields import Interval
from bwdask.search.model import Search

_BLANK = "FILL IN"
# Hz: the first band where the spin is unknown, and the least reach on each side of one that is known.
_FIRST_BAND, _SPIN_REACH = 0.1, 0.02
# Cycles over all the data, below which a spin-down or its error cannot be seen.
_UNSEEN = 0.01
_USUAL_NOISE = 1e-23


@dataclass
class Starter:
    """The parts of a first search file, and what its user must be told."""

    target: dict[str, Any]
    space: dict[str, Any]
    room: Room
    advice: str = "Take the orbit from the latest published ephemeris"
    wandering: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    text: str = ""


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return tomli_w.dumps({"x": value}).removeprefix("x = ").strip()


def _times(source: SftFiles) -> Interval:
    """The GPS start and end of the data."""
    first, last = (pick(time for times in source.times.values() for time in times[[0, -1]]) for pick in (min, max))
    return Interval(int(first) / NANOSECONDS, int(last) / NANOSECONDS + source.tsft)


def _band_within(wanted: Interval, room: Interval) -> list[float]:
    """With no more digits than it takes to stay inside the room."""
    low, high = max(wanted.low, room.low), min(wanted.high, room.high)
    for scale in (10**3, 10**4, 10**5):
        rounded = [math.ceil(low * scale) / scale, math.floor(high * scale) / scale]
        keeps_middle = rounded[0] <= sum(wanted) / 2 <= rounded[1] or sum(wanted) / 2 > high
        if rounded[1] - rounded[0] > 9 / scale and keeps_middle:
            return rounded
    return [low, high]


def _first_band(room: Room) -> list[float]:
    low = math.ceil(room.band.low * 1e3) / 1e3 if room.band.high - room.band.low > _FIRST_BAND else room.band.low
    return _band_within(Interval(low - 1e-9, low + _FIRST_BAND + 1e-9), room.band)


def _trial(folder: str, source: SftFiles, **tables: Any) -> Search:
    tables["space"] = {"freq": sum(held_band(source)) / 2} | tables["space"]
    return Search(data={"sfts": [folder]}, segments={"duration": DAY}, bank={"max_mismatch": 0.1}, **tables)


def _blank(source: SftFiles) -> Starter:
    room = room_for_any_orbit(source)
    space = {"freq": _first_band(room), **dict.fromkeys(("asini", "period", "tasc"), _BLANK)}
    return Starter({"name": "", "ra": _BLANK, "dec": _BLANK}, space, room)


def _like(folder: str, source: SftFiles, other: Search) -> Starter:
    tables = other.to_dict()
    space = {key: value for key, value in tables["space"].items() if key not in ("freq", "ref_time")}
    wandering = tables.get("wandering")
    room = room_for(_trial(folder, source, target=tables["target"], space=space, wandering=wandering), source)
    return Starter(tables["target"], space | {"freq": _first_band(room)}, room, wandering=wandering)


def _from_par(folder: str, source: SftFiles, path: Path) -> Starter:
    par, (first, last) = read_par(path), _times(source)
    middle, span = round((first + last) / 2), last - first
    ra, dec, sky_error = position_at(par, middle)
    name = next((par.others[key] for key in ("PSRJ", "PSR", "NAME", "PSRB") if key in par.others), path.stem)
    target, space, wanted = {"name": name, "ra": ra, "dec": dec}, orbit_at(par, middle), None
    if spin := spin_at(par, middle):
        needed = N_SIGMA * spin.freq.error
        wanted = Interval(*(spin.freq.value + side * (needed + _SPIN_REACH) for side in (-1, 1)))
        if (abs(spin.fdot.value) + N_SIGMA * spin.fdot.error) * span**2 > _UNSEEN:
            is_known = N_SIGMA * spin.fdot.error * span**2 < _UNSEEN
            space |= {"fdot": spin.fdot.value if is_known else span_of(spin.fdot), "ref_time": middle}
    try:
        search = _trial(folder, source, target=target, space=space)
    except InputError as error:
        raise InputError(f"The source in {path} is beyond what bwdask can search. {error}") from None
    room = room_for(search, source, wanted)
    low, high = space["freq"] = _band_within(wanted, room.band) if wanted else _first_band(room)
    orbit = (search.space.centre("asini"), search.space.centre("period"), search.space.max_eccentricity)
    notes, warnings = omissions(par, Setting(high, *orbit, span, min(span, DAY)), sky_error)
    if not spin:
        notes.append("The par file has no spin, so freq is only a first band. Widen it.")
    elif not low + needed <= spin.freq.value <= high - needed:
        warnings.append(f"The wave is within {needed:.3g} Hz of {spin.freq.value:.4f} Hz: the SFTs hold only part.")
    if fixed := [key for key in ("asini", "period", "tasc") if not isinstance(space[key], list)]:
        notes.append(f"Held fixed, as the par file gives no error: {', '.join(fixed)}.")
    if not {"T0", "TASC"} & par.terms.keys():
        notes.append("The par file has neither TASC nor T0, so tasc spans a whole orbit.")
    elif "TASC" not in par.terms and par.terms["T0"].error and par.terms.get("OM", (0, 0))[1]:
        notes.append("The errors of T0 and OM are added, though they may cancel. An ELL1 fit gives a narrower tasc.")
    advice = f"From {repr(path.name)[1:-1]}, to {N_SIGMA} standard errors, for the middle of these SFTs"
    return Starter(target, space, room, advice, notes=notes, warnings=warnings)


def _assumed_noise(starter: Starter, source: SftFiles) -> tuple[Any, bool]:
    """A level to assume where a running median cannot give one, or None; and whether there is noise."""
    seen = {name: glance(source, name, sum(starter.space["freq"]) / 2) for name in source.times}
    if not any(noise.has_noise for noise in seen.values()):
        starter.warnings.append(f"The SFTs seem to hold no noise, so assume_sqrt_sn is set to {_USUAL_NOISE}.")
        return _USUAL_NOISE, False
    if starter.room.median:
        return None, True
    starter.warnings.append(
        "The SFTs are too narrow for a running median, so assume_sqrt_sn is set from a few of them. That suits "
        "steady noise alone: for real data, use wider SFTs."
    )
    return {name: float(f"{noise.level or _USUAL_NOISE:.3g}") for name, noise in seen.items()}, True


def _from_file(folder: str, destination: Path) -> Any:
    """The user's pattern or folder, as the new file must name it."""
    home = Path(expanded(destination)).resolve().parent
    return [os.path.relpath(os.path.realpath(pattern), home) for pattern in patterns_in(folder)]


def make_starter(folder: str, destination: Path, like: Search | None = None, par: Path | None = None) -> Starter:
    """bwdask knows no ephemeris, so without `like` or `par` the target and orbit are left blank."""
    source = index_sfts([folder])
    starter = _from_par(folder, source, par) if par else _like(folder, source, like) if like else _blank(source)
    assumed, has_noise = _assumed_noise(starter, source)
    first, last = _times(source)
    counts = ", ".join(f"{times.size:,} of {name}" for name, times in source.times.items())
    start = f"GPS {first:.0f} ({utc_date(first)})"
    remarks = [*(f"WARNING: {text}" for text in starter.warnings), *starter.notes]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bwdask.cli", "."), trim_blocks=True, keep_trailing_newline=True
    )
    environment.filters["toml"] = _toml
    starter.text = environment.get_template("starter.toml.j2").render(
        vars(starter),
        name=repr(destination.name)[1:-1],
        summary=f"{counts}, {source.tsft:g} s long, over {(last - first) / DAY:.1f} days from {start}",
        remarks=[line for remark in remarks for line in textwrap.wrap(repr(remark)[1:-1], 116, subsequent_indent="  ")],
        sfts=_from_file(folder, destination),
        clean=has_noise and starter.room.median,
        assumed=assumed,
        window_known=source.taper_known,
        room=tuple(starter.room.band),
    )
    return starter
