"""The target and the space of a first search file: left blank, copied from another search, or from a par file."""

from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path
from typing import Any

from bwdask.cli.starter_band import Room, band_within, first_band, held_bands, room_for, room_for_any_orbit
from bwdask.data.sft_files import SftFiles
from bwdask.ephemeris.conflicts import reconciled
from bwdask.ephemeris.omissions import Setting, omissions
from bwdask.ephemeris.propagation import Spin, orbit_at, position_at, span_of, spin_at
from bwdask.ephemeris.timing_model import N_SIGMA
from bwdask.errors import InputError
from bwdask.formats.par import Measured, ParFile, read_par
from bwdask.formats.tables import NANOSECONDS
from bwdask.formats.times import DAY
from bwdask.search.fields import Interval
from bwdask.search.model import Search

_BLANK = "FILL IN"
# Hz that are searched on each side of the wave's frequency, beyond its error. A choice, not tuned.
_SPIN_REACH = 0.02
# A spin-down, or its error, cannot be seen if it adds fewer cycles than this over all the data. A choice, not tuned.
_UNSEEN_CYCLES = 0.01


@dataclass
class Starter:
    """The parts of a first search file, and what its user must be told. `origin` says where the orbit comes from."""

    target: dict[str, Any]
    space: dict[str, Any]
    room: Room
    origin: str = "Take the orbit from the latest published ephemeris"
    wandering: dict[str, Any] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    text: str = ""


def time_span(source: SftFiles) -> Interval:
    """Return the GPS start and end of the data."""
    first_start = min(int(times[0]) for times in source.times.values())
    last_start = max(int(times[-1]) for times in source.times.values())
    return Interval(first_start / NANOSECONDS, last_start / NANOSECONDS + source.tsft)


def _trial_search(folder: str, source: SftFiles, space: dict[str, Any], **tables: Any) -> Search:
    """Return a search at some frequency of the SFTs, with which to find the room that its orbit leaves."""
    space = {"freq": sum(held_bands(source)[0]) / 2} | space
    return Search(
        data={"sfts": [folder]}, segments={"duration": DAY}, bank={"max_mismatch": 0.1}, space=space, **tables
    )


def blank_starter(source: SftFiles) -> Starter:
    room = room_for_any_orbit(source)
    target = {"name": "", "ra": _BLANK, "dec": _BLANK}
    space = {"freq": first_band(room), "asini": _BLANK, "period": _BLANK, "tasc": _BLANK}
    return Starter(target, space, room)


def starter_like(folder: str, source: SftFiles, other: Search) -> Starter:
    """Take the target, the orbit and any wandering from another search."""
    tables = other.to_dict()
    target = tables["target"]
    wandering = tables.get("wandering")
    space = {key: value for key, value in tables["space"].items() if key not in ("freq", "ref_time")}
    room = room_for(_trial_search(folder, source, space, target=target, wandering=wandering), source)
    return Starter(target, space | {"freq": first_band(room)}, room, wandering=wandering)


def _star_name(par: ParFile) -> str:
    names = [par.others[key] for key in ("PSRJ", "PSR", "NAME", "PSRB") if key in par.others]
    return names[0] if names else Path(par.path).stem


def _spin_down_keys(fdot: Measured, ref_time: int, span: float) -> dict[str, Any]:
    """Return the keys of [space] for a spin-down, if it can be seen in `span` seconds."""
    reach = N_SIGMA * fdot.error
    if (abs(fdot.value) + reach) * span**2 <= _UNSEEN_CYCLES:
        return {}
    is_known = reach * span**2 < _UNSEEN_CYCLES
    return {"fdot": fdot.value if is_known else span_of(fdot), "ref_time": ref_time}


def _band_about(spin: Spin) -> Interval:
    reach = N_SIGMA * spin.freq.error + _SPIN_REACH
    return Interval(spin.freq.value - reach, spin.freq.value + reach)


def _band_warnings(spin: Spin, band: list[float]) -> list[str]:
    reach = N_SIGMA * spin.freq.error
    if band[0] + reach <= spin.freq.value <= band[1] - reach:
        return []
    return [f"The wave is within {reach:.3g} Hz of {spin.freq.value:.4f} Hz: the SFTs hold only part."]


def _orbit_notes(par: ParFile, space: dict[str, Any]) -> list[str]:
    notes = []
    fixed = [key for key in ("asini", "period", "tasc") if not isinstance(space[key], list)]
    if fixed:
        notes.append(f"Held fixed, as the par file gives no error: {', '.join(fixed)}.")
    if not par.has("T0", "TASC"):
        notes.append("The par file has neither TASC nor T0, so tasc spans a whole orbit.")
    elif par.terms.get("T0", Measured()).error and par.terms.get("OM", Measured()).error:
        notes.append("The errors of T0 and OM are added, though they may cancel. An ELL1 fit gives a narrower tasc.")
    return notes


def starter_from_par(folder: str, source: SftFiles, path: Path, harmonic: Fraction | None = None) -> Starter:
    """Take the target, the band and the orbit from a par file, as they are in the middle of the data."""
    par = reconciled(read_par(path))
    start, end = time_span(source)
    middle = round((start + end) / 2)
    span = end - start

    position = position_at(par, middle)
    target = {"name": _star_name(par), "ra": position.ra, "dec": position.dec}
    space = orbit_at(par, middle)
    spin = spin_at(par, middle, float(harmonic or 2))
    if harmonic and not spin:
        raise InputError(f"{path} has no spin, so it has no harmonics. Add F0, or write one search for it alone.")
    if spin:
        space |= _spin_down_keys(spin.fdot, middle, span)
    try:
        search = _trial_search(folder, source, space, target=target)
    except InputError as error:
        raise InputError(f"The source in {path} is beyond what bwdask can search. {error}") from None

    wanted = _band_about(spin) if spin else None
    room = room_for(search, source, wanted)
    space["freq"] = band_within(wanted, room.band) if wanted else first_band(room)

    setting = Setting(
        freq=space["freq"][1],
        asini=search.space.centre("asini"),
        period=search.space.centre("period"),
        eccentricity=search.space.max_eccentricity,
        span=span,
        segment=min(span, DAY),
    )
    notes, warnings = omissions(par, setting, position.error)
    if spin:
        warnings += _band_warnings(spin, space["freq"])
    else:
        notes.append("The par file has no spin, so freq is only a first band. Widen it.")
    notes += _orbit_notes(par, space)
    origin = f"From {path.name}, to {N_SIGMA} standard errors, for the middle of these SFTs"
    return Starter(target, space, room, origin, notes=[*par.notes, *notes], warnings=[*par.warnings, *warnings])
