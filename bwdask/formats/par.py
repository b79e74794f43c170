"""TEMPO par files, read by lalpulsar, in SI units and TDB.

lalpulsar takes a damaged number for 0, drops the names that it does not know and the errors of values that were not
fitted, and leaves TCB as it is. So it is given a checked copy, and the rest is done here.
"""

import re
import tempfile
from dataclasses import dataclass
from decimal import Decimal
from os import PathLike
from typing import NamedTuple

from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.text import read_lines
from bwdask.formats.times import DAY, barycentric_mjd, from_julian_date

_ALIASES = {
    **{"RA": "RAJ", "DEC": "DECJ", "LAMBDA": "ELONG", "BETA": "ELAT", "PMLAMBDA": "PMELONG", "PMBETA": "PMELAT"},
    **{"E": "ECC", "A1DOT": "XDOT", "ECCDOT": "EDOT", "F": "F0", "P": "P0", "FB": "FB0"},
}
_EPOCHS = ("PEPOCH", "POSEPOCH", "T0", "TASC")
# TEMPO takes these to be in units of 1e-12 where they are large.
_SMALL_RATES = ("PBDOT", "XPBDOT", "XDOT", "EDOT", "EPS1DOT", "EPS2DOT")
# The power of time in each unit, for the change from TCB.
_TIME_POWERS = {"PB": 1, "A1": 1, "P0": 1, "GAMMA": 1, "OMDOT": -1, "EDOT": -1, "EPS1DOT": -1, "EPS2DOT": -1}
_PLAIN = ("RAJ", "DECJ", "ELONG", "ELAT", "PMRA", "PMDEC", "PMELONG", "PMELAT", "ECC", "OM", "EPS1", "EPS2", "P1", "M2")
_SERIES = re.compile(r"(FB?|P)(\d\d?)")
# lalpulsar has no ecliptic proper motion, but the units are those of the equatorial one.
_STAND_INS = {"PMELONG": "PMRA", "PMELAT": "PMDEC"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eEdD][-+]?\d{1,3})?")
_TDB_OVER_TCB = 1 - 1.550519768e-8


class Measured(NamedTuple):
    """A value and its standard error, which is 0 if none is given."""

    value: float = 0.0
    error: float = 0.0


@dataclass(frozen=True)
class ParFile:
    """`terms` are in s, Hz, light-seconds, radians and kg, with epochs in GPS s at the barycentre.

    `others` has the first word after each other name. `scale` is the file's own, or empty if it does not say.
    """

    path: str
    terms: dict[str, Measured]
    others: dict[str, str]
    scale: str


def _is_term(name: str) -> bool:
    return name in (*_EPOCHS, *_SMALL_RATES, *_TIME_POWERS, *_PLAIN) or bool(re.fullmatch(r"FB?\d\d?", name))


def _checked(name: str, words: list[str]) -> tuple[str, str]:
    """The value and error of 'value [fit flag] [error]'."""
    if not 1 <= len(words) <= 3 or (len(words) == 3 and words[1].upper() not in ("0", "1", "2", "Y", "N")):
        raise ValueError(f"found {' '.join(words)!r}, but a value, a fit flag of 0 or 1, and an error are wanted")
    value, error = words[0], "0" if len(words) == 1 or words[1:] in (["0"], ["1"]) else words[-1]
    if name in ("RAJ", "DECJ"):
        if ":" not in value:
            raise ValueError(f"found {value!r}, but {'hh' if name == 'RAJ' else 'dd'}:mm:ss.s is wanted")
        value += ":00" * (2 - value.count(":"))
        (units.right_ascension if name == "RAJ" else units.declination)(value)
    for word in [error] if name in ("RAJ", "DECJ") else [value, error]:
        if not _NUMBER.fullmatch(word):
            raise ValueError(f"found {word!r}, but a number such as 1.5e-3 is wanted")
    if name in _EPOCHS:
        # lalpulsar misreads an epoch with an exponent, and one beyond its 32 bits of seconds.
        value = format(Decimal(value.upper().replace("D", "E")), "f")
        if not 44244 < float(value) < 69000:
            raise ValueError(f"found {words[0]}, but an MJD from 1980 to 2047 (about 58000) is wanted")
    return value, error


def _entries(path: str | PathLike[str]) -> tuple[dict[str, tuple[str, str]], dict[str, str]]:
    terms: dict[str, tuple[str, str]] = {}
    others: dict[str, str] = {}
    for number, line in read_lines(path):
        written, *words = re.split(r"\s#|\s%", line.replace("−", "-"))[0].split()
        name = _ALIASES.get(written.upper(), written.upper())
        try:
            if not re.fullmatch(r"[A-Z][\w+-]*", name):
                raise ValueError("a name is wanted, and then its value after a space. Start a remark with #")
            if _is_term(name) and terms.setdefault(name, entry := _checked(name, words)) != entry:
                raise ValueError("it is given twice, with different values")
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {written}: {error}.") from None
        if not _is_term(name) and name != "C":
            others.setdefault(name, "".join(words[:1]))
    return terms, others


def _through_lal(entries: dict[str, tuple[str, str]]) -> dict[str, Measured]:
    from bwdask.physics.lalsuite import lalpulsar

    with tempfile.NamedTemporaryFile("w", suffix=".par") as copy:
        copy.writelines(f"{_STAND_INS.get(name, name)} {value} 1 {error}\n" for name, (value, error) in entries.items())
        copy.flush()
        read = lalpulsar.ReadTEMPOParFile(copy.name)
    terms = {}
    for name in entries:
        if series := _SERIES.fullmatch(name):
            vectors = (lalpulsar.PulsarGetREAL8VectorParam, lalpulsar.PulsarGetREAL8VectorParamErr)
            value, error = (float(get(read, series[1]).data[int(series[2])]) for get in vectors)
        else:
            scalars = (lalpulsar.PulsarGetREAL8Param, lalpulsar.PulsarGetREAL8ParamErr)
            value, error = (get(read, _STAND_INS.get(name, name)) for get in scalars)
        if name in _SMALL_RATES:
            written = [abs(float(word.upper().replace("D", "E"))) for word in entries[name]]
            error = written[1] * (1e-12 if max(written) > 1e-7 else 1)
        terms[name] = Measured(value, abs(error))
    return terms


def _in_tdb(name: str, term: Measured) -> Measured:
    if name in _EPOCHS:
        days, rest = divmod(term.value, DAY)
        epoch = from_julian_date(2444244.5 + days, barycentric_mjd(rest) - 44244, "TCB", barycentric=True)
        return Measured(epoch, term.error)
    series = re.fullmatch(r"FB?(\d+)", name)
    factor = _TDB_OVER_TCB ** (-1 - int(series[1]) if series else _TIME_POWERS.get(name, 0))
    return Measured(term.value * factor, term.error * factor)


def read_par(path: str | PathLike[str]) -> ParFile:
    entries, others = _entries(path)
    if entries.keys() & _STAND_INS.keys() and entries.keys() & _STAND_INS.values():
        raise InputError(f"{path} has both an ecliptic and an equatorial proper motion. Remove one.")
    # TEMPO2 marks its files with EPHVER 5, and leaves out UNITS for its own default.
    scale = others.get("UNITS", {"5": "TCB", "2": "TDB"}.get(others.get("EPHVER", ""), "")).upper().replace("SI", "TCB")
    if scale not in ("TDB", "TCB", ""):
        raise InputError(f"{path}: found UNITS {scale}, but TDB or TCB is wanted.")
    terms = _through_lal(entries) if entries else {}
    if scale == "TCB":
        terms = {name: _in_tdb(name, term) for name, term in terms.items()}
    return ParFile(str(path), terms, others, scale)
