"""Par files of TEMPO, TEMPO2 and PINT, in SI units and TDB.

lalpulsar converts the units. It takes a damaged number for 0, drops the names that it does not know and the errors of
values that were not fitted, and leaves TCB as it is. So it is given a checked copy, and the rest is done here.
"""

import re
import tempfile
from dataclasses import dataclass
from os import PathLike
from typing import Any, NamedTuple

from bwdask.errors import InputError
from bwdask.formats.par_lines import EPOCHS, ORBITAL_RATES, SERIES, Entry, read_par_lines
from bwdask.formats.times import DAY, GPS_EPOCH_MJD, MJD_ZERO, barycentric_mjd, from_julian_date

# TEMPO writes the orbital rates in units of 1e-12. TEMPO2 and lalpulsar take them so if they are above 1e-7.
_TEMPO_RATE_UNIT = 1e-12
_LARGEST_PLAIN_RATE = 1e-7
# TEMPO and TEMPO2 write P1 in units of 1e-15, but lalpulsar and the ATNF catalogue in s/s. A pulsar in the detectors'
# band has a P1 of about 1e-22 to 1e-12 s/s, which is 1e-7 or more in TEMPO's unit. The threshold lies between the two.
_TEMPO_P1_UNIT = 1e-15
_LARGEST_PLAIN_P1 = 1e-9
# 1 - L_B, from the definition of TDB (IAU 2006, resolution B3).
_TDB_OVER_TCB = 1 - 1.550519768e-8
# The power of time in each term's unit, for the change from TCB.
_TIME_POWERS = {"PB": 1, "A1": 1, "P0": 1, "GAMMA": 1, "OMDOT": -1, "EDOT": -1, "EPS1DOT": -1, "EPS2DOT": -1}
_SCALE_OF_UNITS = {"TDB": "TDB", "TCB": "TCB", "SI": "TCB"}
_SCALE_OF_EPHVER = {"2": "TDB", "TEMPO1": "TDB", "5": "TCB", "TEMPO2": "TCB"}
# Not every lalpulsar knows the ecliptic proper motion, whose unit is that of the equatorial one.
_LAL_NAMES = {"PMELONG": "PMRA", "PMELAT": "PMDEC"}


class Measured(NamedTuple):
    """A value and its standard error, which is 0 if none is given."""

    value: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class ParFile:
    """What a par file says.

    `terms` are in s, Hz, light-seconds, radians and kg, with epochs in GPS s at the barycentre. `others` has the first
    word after each other name. `scale` is the file's own time scale, or empty if it does not say. `notes` and
    `warnings` tell the user where the file could be read in two ways.
    """

    path: str
    terms: dict[str, Measured]
    others: dict[str, str]
    scale: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def model(self) -> str:
        """The name of the binary model, such as ELL1 or DD. It is empty if the file gives none."""
        return self.others.get("BINARY", "").upper()

    def has(self, *names: str) -> bool:
        """Return whether the file gives at least one of these terms."""
        return any(name in self.terms for name in names)

    def nonzero(self, *names: str) -> list[str]:
        """Return those of these terms whose value or error is not 0."""
        return [name for name in names if self.terms.get(name, Measured()) != Measured()]


def _read_with_lal(name: str, entry: Entry) -> Measured:
    """Convert one term to SI units."""
    from bwdask.physics.lalsuite import lalpulsar

    name = _LAL_NAMES.get(name, name)
    with tempfile.NamedTemporaryFile("w", suffix=".par") as copy:
        copy.write(f"{name} {entry.value} 1 {entry.error!r}\n")
        copy.flush()
        parameters: Any = lalpulsar.ReadTEMPOParFile(copy.name)
    value = lalpulsar.PulsarGetREAL8Param(parameters, name)
    error = lalpulsar.PulsarGetREAL8ParamErr(parameters, name)
    return Measured(value, error)


def _size(entry: Entry) -> float:
    return max(abs(float(entry.value)), entry.error)


def _in_si_units(name: str, entry: Entry) -> Measured:
    if name in ORBITAL_RATES:
        unit = _TEMPO_RATE_UNIT if _size(entry) > _LARGEST_PLAIN_RATE else 1.0
    elif name == "P1":
        unit = _TEMPO_P1_UNIT if _size(entry) > _LARGEST_PLAIN_P1 else 1.0
    elif name == "P0" or SERIES.fullmatch(name):
        unit = 1.0
    else:
        return _read_with_lal(name, entry)
    return Measured(float(entry.value) * unit, entry.error * unit)


def _in_tdb(name: str, term: Measured) -> Measured:
    """Convert one term of a file in TCB."""
    if name in EPOCHS:
        # Whole days and the rest are kept apart, so that no digits are lost.
        days, seconds = divmod(term.value, DAY)
        whole = MJD_ZERO + GPS_EPOCH_MJD + days
        part = barycentric_mjd(seconds) - GPS_EPOCH_MJD
        return Measured(from_julian_date(whole, part, "TCB", barycentric=True), term.error)
    series = SERIES.fullmatch(name)
    time_power = -1 - int(series[2]) if series else _TIME_POWERS.get(name, 0)
    factor = _TDB_OVER_TCB**time_power
    return Measured(term.value * factor, term.error * factor)


def _time_scale(path: str, others: dict[str, str]) -> tuple[str, list[str]]:
    """Return the file's time scale, or "" if it states none, and any warning about it."""
    units = others.get("UNITS", "").upper()
    # A line with the one word TEMPO1 acts as EPHVER 2.
    version = others.get("EPHVER", "TEMPO1" if "TEMPO1" in others else "").upper()
    version = re.sub(r"\.0*$", "", version)
    if not units:
        if version and version not in _SCALE_OF_EPHVER:
            raise InputError(f"{path}: found EPHVER {version:.60}, but 2 or 5 is wanted. Or add UNITS TDB or TCB.")
        return _SCALE_OF_EPHVER.get(version, ""), []
    if units not in _SCALE_OF_UNITS:
        raise InputError(f"{path}: found UNITS {units:.60}, but TDB or TCB is wanted.")
    if _SCALE_OF_UNITS[units] == "TCB" and _SCALE_OF_EPHVER.get(version) == "TDB":
        conflict = (
            f"UNITS {units} conflicts with EPHVER {version}, which TEMPO2 reads as TDB. The file is read in TCB, as "
            "by PINT. Remove the wrong line: tasc differs by about 20 s."
        )
        return "TCB", [conflict]
    return _SCALE_OF_UNITS[units], []


def read_par(path: str | PathLike[str]) -> ParFile:
    """Read a par file. Where it says one thing twice, `ephemeris.conflicts` must still choose."""
    lines = read_par_lines(path)
    frame = lines.others.get("COORD", "J2000")
    if frame.upper() != "J2000":
        raise InputError(f"{path}: found COORD {frame:.60}, but J2000 is wanted. Convert the position.")
    scale, scale_warnings = _time_scale(str(path), lines.others)

    terms = {name: _in_si_units(name, entry) for name, entry in lines.entries.items()}
    if scale == "TCB":
        terms = {name: _in_tdb(name, term) for name, term in terms.items()}

    notes = []
    if "P1" in lines.entries and _size(lines.entries["P1"]) > _LARGEST_PLAIN_P1:
        notes.append(f"P1 is read in units of 1e-15, as by TEMPO: {terms['P1'].value:.4g} s/s.")
    return ParFile(str(path), terms, lines.others, scale, tuple(notes), (*lines.warnings, *scale_warnings))
