"""Numbers, quantities and angles as people write them. Each parser raises ValueError with a remedy.

astropy parses the units and the angles. It is slow to import, so a bare number is read without it.
"""

import math
import re
import warnings
from datetime import timedelta
from typing import Any

from bwdask.errors import InputError, suggest
from bwdask.formats.times import DAY as DAY
from bwdask.formats.times import gps_time as gps_time
from bwdask.formats.values import as_text, is_astropy, number, scalar
from bwdask.surroundings import import_with_settings

DETECTORS = ("G1", "H1", "H2", "K1", "L1", "V1")
# For each unit in which a value is wanted: astropy's units, and their spellings that are taken in upper or lower case.
_SPELLINGS = {
    "s": {
        "s": ["s", "sec", "secs", "second", "seconds"],
        "min": ["min", "mins", "minute", "minutes"],
        "h": ["h", "hr", "hrs", "hour", "hours"],
        "d": ["d", "day", "days"],
        "wk": ["wk", "week", "weeks"],
        "yr": ["yr", "year", "years"],
    },
    "Hz": {"Hz": ["hz", "hertz"], "kHz": ["khz"]},
    "Hz/s": {"Hz/s": ["hz/s"]},
    "lsec": {
        "s": ["s", "ls", "lts", "lt-s", "lt s", "lt-sec"],
        "lsec": ["light-second", "light-seconds", "light second", "light seconds"],
        "ms": ["lt-ms", "light-ms"],
    },
    "rad": {"rad": ["rad", "radians"], "deg": ["deg", "degree", "degrees", "°"]},
    "Hz(-1/2)": {"Hz(-1/2)": ["/sqrt(hz)", "1/sqrt(hz)", "/√hz", "1/√hz"]},
}
_NUMBER_AND_UNIT = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.,])\s*(.*)")
# People mix the separators more freely than astropy allows.
_THREE_FIELDS = re.compile(r"([-+]?\d+)[:hd° ]\s*(\d+)[:m' ]\s*(\d+\.?\d*)[s\"]?")
_DEGREES_PER_HOUR = 15


def _astropy_name(spelling: str, wanted_unit: str) -> str:
    for name, spellings in _SPELLINGS.get(wanted_unit, {}).items():
        if spelling.lower() in spellings:
            return name
    return spelling.replace("µ", "u").replace("μ", "u")


def _conversion_factor(unit: Any, wanted_unit: str) -> float:
    """Return the size of `unit` in `wanted_unit`. A light-second is also a second, and nothing else is equivalent."""
    u = import_with_settings("astropy.units")
    unit = u.Unit(unit)
    if wanted_unit == "lsec" and unit.is_equivalent(u.s, None):
        return unit.to(u.s)
    # GWpy gives strain a unit of its own.
    bases = [u.one if str(base) == "strain" else base for base in unit.bases]
    return u.CompositeUnit(unit.scale, bases, unit.powers).to(wanted_unit, equivalencies=None)


def _converted(value: Any, wanted_unit: str) -> float:
    if is_astropy(value, "Quantity"):
        return number(value.value) * _conversion_factor(value.unit, wanted_unit)
    parts = _NUMBER_AND_UNIT.fullmatch(as_text(value))
    if not parts or not parts[2]:
        return number(value)
    digits, spelling = parts.groups()
    # astropy would take a second number for a factor. A unit may still start with "1/".
    if re.match(r"[-+\d](?! ?/)", spelling):
        raise ValueError("two numbers")
    return number(digits) * _conversion_factor(_astropy_name(spelling, wanted_unit), wanted_unit)


def quantity(value: Any, unit: str, wanted: str = "") -> float:
    """Return a value in astropy's `unit`, from a bare number in that unit, text such as "17 ms", or a `Quantity`.

    `wanted` describes the allowed forms, for the error message.
    """
    value = scalar(value)
    if is_astropy(value, "TimeDelta"):
        value = value.to("s")
    elif isinstance(value, timedelta):
        value = f"{value.total_seconds()} s"
    try:
        return number(_converted(value, unit))
    except InputError:
        # astropy could not load, which is no fault of this value.
        raise
    except (ValueError, TypeError, ArithmeticError):
        shown = value if is_astropy(value, "Quantity") else repr(value)
        wanted = wanted or f"a finite number, in {unit} or with its unit,"
        raise ValueError(f"found {shown}, but {wanted} is wanted") from None


def duration(value: Any) -> float:
    """Return seconds, from a number or from text such as "1 d"."""
    return quantity(value, "s", 'seconds or a duration such as "1 d" (ms, s, min, h, d, yr)')


def frequency(value: Any) -> float:
    return quantity(value, "Hz")


def frequency_rate(value: Any) -> float:
    return quantity(value, "Hz/s")


def light_seconds(value: Any) -> float:
    return quantity(value, "lsec", 'a finite number of light-seconds, or a length such as "1.44 ls" or "4.3e5 km"')


def radians(value: Any) -> float:
    return quantity(value, "rad", 'radians or an angle such as "12.3 deg"')


def _sexagesimal(fields: tuple[str, ...], written: Any) -> float:
    """Return the hours or degrees in three fields such as ("-15", "38", "25.02")."""
    coordinates = import_with_settings("astropy.coordinates")
    try:
        with warnings.catch_warnings():
            # astropy only warns of a field that is exactly 60.
            warnings.simplefilter("error", coordinates.IllegalMinuteWarning)
            warnings.simplefilter("error", coordinates.IllegalSecondWarning)
            return float(coordinates.Angle(":".join(fields), "deg").value)
    except (ValueError, OverflowError, Warning):
        raise ValueError(f"found {written!r}, but minutes and seconds below 60 are wanted") from None


def _sky_angle(value: Any, degrees_per_unit: float) -> float:
    """Return radians. `degrees_per_unit` is the size of the first sexagesimal field, unless it is marked as degrees."""
    text = "" if is_astropy(value, "Quantity") else as_text(value)
    fields = _THREE_FIELDS.fullmatch(text)
    if not fields:
        return quantity(value, "rad", 'radians, "12:34:56.7" or "12.3 deg"')
    if "d" in text or "°" in text:
        degrees_per_unit = 1
    return math.radians(_sexagesimal(fields.groups(), value) * degrees_per_unit)


def is_sky_position(value: Any) -> bool:
    return is_astropy(value, "SkyCoord", "BaseCoordinateFrame")


def _in_icrs(position: Any) -> Any:
    from astropy.coordinates import SkyCoord

    return SkyCoord(position).icrs.spherical


def right_ascension(value: Any) -> float:
    """Return radians, from radians, hours:minutes:seconds, "244.98 deg", or a `SkyCoord` in any frame."""
    value = scalar(value)
    longitude = _in_icrs(value).lon if is_sky_position(value) else value
    angle = _sky_angle(longitude, _DEGREES_PER_HOUR)
    if not 0 <= angle <= 2 * math.pi:
        raise ValueError(f'found {value!r}, but 0 to 2 pi radians is wanted. For degrees, write "244.98 deg"')
    return angle


def declination(value: Any) -> float:
    """Return radians, from radians, degrees:minutes:seconds, "-15.64 deg", or a `SkyCoord` in any frame."""
    value = scalar(value)
    latitude = _in_icrs(value).lat if is_sky_position(value) else value
    angle = _sky_angle(latitude, degrees_per_unit=1)
    if abs(angle) > math.pi / 2:
        raise ValueError(f'found {value!r}, but -pi/2 to pi/2 radians is wanted. For degrees, write "-15.64 deg"')
    return angle


def detector(value: Any) -> str:
    """Return a detector's name, in upper case."""
    name = as_text(value).upper()
    if name not in DETECTORS:
        raise ValueError(f"found the unknown detector {value!r}. {suggest(name, DETECTORS)}")
    return name
