"""The lines of a par file: each term's value and error, checked but still in the file's own units.

A line is `NAME value [fit flag] [error]`. The rules follow TEMPO's `inpar.f` and TEMPO2's `readParfile.C`.
"""

import re
from dataclasses import dataclass, field
from decimal import Decimal
from os import PathLike
from typing import NamedTuple

from bwdask.errors import InputError
from bwdask.formats.text import read_lines

EPOCHS = ("PEPOCH", "POSEPOCH", "T0", "TASC")
ORBITAL_RATES = ("PBDOT", "XPBDOT", "XDOT", "EDOT", "EPS1DOT", "EPS2DOT")
# The spin frequency, the orbital frequency, and 20 derivatives of each. A higher one is named as not modelled.
SERIES = re.compile(r"(FB?)(1?[0-9]|20)")
_SINGLE_TERMS = (
    *("RAJ", "DECJ", "PMRA", "PMDEC", "ELONG", "ELAT", "PMELONG", "PMELAT"),
    *("P0", "P1", "PB", "A1", "ECC", "OM", "OMDOT", "EPS1", "EPS2", "GAMMA", "M2"),
    *EPOCHS,
    *ORBITAL_RATES,
)
_OTHER_NAMES = {
    "RAJ": ["RA"],
    "DECJ": ["DEC"],
    "ELONG": ["LAMBDA"],
    "ELAT": ["BETA"],
    "PMELONG": ["PMLAMBDA"],
    "PMELAT": ["PMBETA"],
    "F0": ["F"],
    "P0": ["P"],
    "P1": ["PDOT"],
    "FB0": ["FB"],
    "A1": ["A1_1"],
    "PB": ["PB_1"],
    "T0": ["T0_1"],
    "OM": ["OM_1"],
    "ECC": ["E", "E_1", "ECC_1"],
    "XDOT": ["A1DOT", "XDOT1"],
    "EDOT": ["ECCDOT", "EDOT1"],
    "OMDOT": ["OMDOT1"],
}
_USUAL_NAME = {alias: name for name, aliases in _OTHER_NAMES.items() for alias in aliases}
# These say how the terms are to be read, so two different values are refused.
_SETTINGS = ("UNITS", "EPHVER", "BINARY", "ECL", "COORD")

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(E[-+]?\d{1,3})?", re.ASCII)
_WITH_COLONS = re.compile(r"([-+]?\d{1,2}):(\d{1,2})(?::(\d{1,2}(?:\.\d*)?))?", re.ASCII)
_WITHOUT_COLONS = re.compile(r"([-+]?\d{1,2})(\d\d)(\d\d(?:\.\d*)?)", re.ASCII)
_ERROR_IN_BRACKETS = re.compile(r"(.+)\((\d{1,6})\)(.*)", re.ASCII)
_WHOLE_NUMBER = re.compile(r"\d{1,6}", re.ASCII)
# TEMPO's flag on F1 counts the derivatives to fit, and writes 10 as A. PINT also takes Y and N.
_FIT_FLAG = re.compile(r"(?i)[0-9A-FYN]|1[0-2]")
# The ATNF catalogue's records end a line with a key such as "cpl+16".
_CITATION = re.compile(r"[a-z]{2,}\+?\d\d[a-z]?|[a-z]\+\d\d[a-z]?", re.ASCII)

# The MJDs that LAL can hold: from the start of GPS time, to nearly the end of its 32 bits of seconds.
_FIRST_MJD = 44244
_LAST_MJD = 69000
_JD_OF_MJD_ZERO = Decimal("2400000.5")
# Far beyond any term of any pulsar, in the file's units. The bounds keep later arithmetic from overflowing.
_LARGEST_NUMBER = 1e12
_SHORTEST_PERIOD = 1e-12
# Nobody writes a value with three more digits than its error leaves. A choice, not tuned.
_EXCESS_PRECISION = 1000


class Entry(NamedTuple):
    """A term's value, as text that LAL reads correctly, and its standard error, which is 0 if none is given."""

    value: str
    error: float


@dataclass
class ParLines:
    """`entries` has the terms that a search uses, and `others` the first word after each other name."""

    entries: dict[str, Entry] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _TermLine:
    """One term, before it is known what a lone whole number after its value means in this file."""

    number: int
    name: str
    value: str
    last_digit: float
    error: float | None = None
    whole_number: int | None = None

    @property
    def is_too_large_for_an_error(self) -> bool:
        """Whether the whole number is no flag of TEMPO2's, and makes no sense as an error in the value's unit."""
        if self.whole_number is None or self.whole_number <= 2 or self.name == "F1":
            return False
        return self.whole_number >= _EXCESS_PRECISION * self.last_digit


def _decimal(word: str) -> Decimal:
    """Read a number, which may have Fortran's D for its exponent."""
    text = word.upper().replace("D", "E")
    if not _NUMBER.fullmatch(text):
        raise ValueError(f"found {word!r:.60}, but a number such as 1.5e-3 is wanted")
    if abs(float(text)) > _LARGEST_NUMBER:
        raise ValueError(f"found {word:.60}, which is far too large for this term. Correct or remove the line")
    return Decimal(text)


def _last_digit(number: Decimal) -> float:
    """Return the size of one step in the last digit that was written."""
    return float(f"1e{number.as_tuple().exponent}")


def _read_angle(name: str, word: str) -> tuple[str, float]:
    """Return RAJ or DECJ with its colons, and the size of its last digit in seconds."""
    parts = _WITH_COLONS.fullmatch(word) or _WITHOUT_COLONS.fullmatch(word)
    if not parts:
        raise ValueError(f"found {word!r:.60}, but {'hh' if name == 'RAJ' else 'dd'}:mm:ss.s is wanted")
    whole, minutes, seconds = parts.groups("0")
    if int(minutes) >= 60 or float(seconds) >= 60:
        raise ValueError(f"found {word!r:.60}, but minutes and seconds below 60 are wanted")
    if name == "RAJ" and (whole.startswith("-") or int(whole) >= 24):
        raise ValueError(f"found {word!r:.60}, but 0 to 24 hours is wanted")
    if abs(int(whole)) >= 90:
        raise ValueError(f"found {word!r:.60}, but -90 to 90 degrees is wanted")
    last_digit = _last_digit(Decimal(seconds)) if parts[3] else 60.0
    return f"{whole}:{minutes}:{float(seconds):.17f}", last_digit


def _read_value(name: str, word: str) -> tuple[str, float]:
    """Return a value as short, plain text, and the size of its last digit."""
    if name in ("RAJ", "DECJ"):
        return _read_angle(name, word)
    number = _decimal(word)
    if name in ("F0", "P0", "PB", "FB0") and 0 < number < _SHORTEST_PERIOD:
        raise ValueError(f"found {word:.60}, which is far too small for this term")
    if name not in EPOCHS:
        return repr(float(number)), _last_digit(number)

    # LAL misreads an epoch with an exponent.
    whole_days, _, fraction = format(number, "f").partition(".")
    if name in ("PEPOCH", "POSEPOCH") and number > _JD_OF_MJD_ZERO:
        # TEMPO also takes a Julian date. These epochs need no more digits than a float has.
        whole_days, _, fraction = repr(float(number) - float(_JD_OF_MJD_ZERO)).partition(".")
    mjd = f"{whole_days}.{fraction[:20] or 0}"
    if not _FIRST_MJD < float(mjd) < _LAST_MJD:
        raise ValueError(f"found {word:.60}, but an MJD from 1980 to 2047 (about 58000) is wanted")
    return mjd, _last_digit(number)


def _read_term(number: int, name: str, words: list[str]) -> _TermLine:
    """Read the words after a term's name."""
    if len(words) > 1 and _CITATION.fullmatch(words[-1]):
        words = words[:-1]
    if not 1 <= len(words) <= 3 or (len(words) == 3 and not _FIT_FLAG.fullmatch(words[1])):
        raise ValueError(f"found {' '.join(words)!r:.80}, but a value, a fit flag of 0 or 1, and an error are wanted")

    bracketed = _ERROR_IN_BRACKETS.fullmatch(words[0])
    if bracketed and words[1:] in ([], ["0"], ["1"]):
        value, last_digit = _read_value(name, bracketed[1] + bracketed[3])
        return _TermLine(number, name, value, last_digit, error=int(bracketed[2]) * last_digit)

    value, last_digit = _read_value(name, words[0])
    if len(words) == 2 and _WHOLE_NUMBER.fullmatch(words[1]):
        return _TermLine(number, name, value, last_digit, whole_number=int(words[1]))
    if len(words) == 1 or (len(words) == 2 and _FIT_FLAG.fullmatch(words[1])):
        return _TermLine(number, name, value, last_digit)
    return _TermLine(number, name, value, last_digit, error=abs(float(_decimal(words[-1]))))


def _error_of(term: _TermLine, in_last_digits: bool) -> float:
    """Return a term's standard error. A lone whole number is a fit flag, an error, or an error in the last digit."""
    if term.whole_number is None:
        return term.error or 0.0
    if in_last_digits:
        return term.whole_number * term.last_digit
    is_fit_flag = term.whole_number <= 2 or term.name == "F1" or term.is_too_large_for_an_error
    return 0.0 if is_fit_flag else float(term.whole_number)


def _add_terms(lines: ParLines, terms: list[_TermLine], path: str | PathLike[str]) -> None:
    """Decide what the file's column of whole numbers means, and add each term with its error."""
    doubtful = ", ".join(dict.fromkeys(term.name for term in terms if term.is_too_large_for_an_error))
    in_last_digits = bool(doubtful) and all(term.error is None for term in terms)
    if in_last_digits:
        lines.warnings.append(
            "The par file's column of errors holds whole numbers, and is read as errors in each value's last digit, "
            "as in the ATNF catalogue. If they are fit flags, write 0 or 1."
        )
    elif doubtful:
        lines.warnings.append(
            f"The whole number after the value of {doubtful} is read as a fit flag, as by TEMPO. If it belongs in "
            "the column of errors, write it in the value's unit, with a decimal point."
        )
    for term in terms:
        entry = Entry(term.value, _error_of(term, in_last_digits))
        if lines.entries.setdefault(term.name, entry) != entry:
            raise InputError(f"{path}, line {term.number}: {term.name}: it is given twice, with different values.")


def _add_other(lines: ParLines, name: str, words: list[str]) -> None:
    word = words[0] if words else ""
    if lines.others.setdefault(name, word).upper() != word.upper() and name in _SETTINGS:
        raise ValueError("it is given twice, with different values")


def read_par_lines(path: str | PathLike[str]) -> ParLines:
    """Read and check every line. An `InputError` names the first line that cannot be used."""
    lines = ParLines()
    terms = []
    for number, line in read_lines(path):
        without_remark = re.split(r"\s[#%]", line.replace("−", "-"))[0]
        written_name, *words = without_remark.split()
        name = _USUAL_NAME.get(written_name.upper(), written_name.upper())
        # C starts a remark in TEMPO, and the ATNF catalogue ends a record with a line of @---.
        if name == "C" or name.startswith("@-"):
            continue
        # TEMPO allows the arrival times to follow in the same file.
        if name in ("TOA", "TOAS"):
            break
        try:
            if not re.fullmatch(r"[A-Z][\w+-]*", name):
                raise ValueError("a name is wanted, and then its value after a space. Start a remark with #")
            if name in _SINGLE_TERMS or SERIES.fullmatch(name):
                terms.append(_read_term(number, name, words))
            else:
                _add_other(lines, name, words)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {written_name:.60}: {error}.") from None
    _add_terms(lines, terms, path)
    return lines
