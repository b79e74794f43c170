"""Numbers, quantities and angles as people write them. Each parser raises ValueError with a remedy."""

import math
import re
from contextlib import suppress
from datetime import timedelta
from typing import Any

from bwdask.errors import suggest
from bwdask.formats.times import DAY as DAY
from bwdask.formats.times import gps_time as gps_time
from bwdask.formats.values import as_text, is_astropy, number, scalar
from bwdask.surroundings import import_despite_settings

DETECTORS = ("G1", "H1", "H2", "K1", "L1", "V1")
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("wk", "week", "weeks"), 7 * DAY),
    **dict.fromkeys(("yr", "year", "years"), 365.25 * DAY),
}
# For each unit, the spellings that need no astropy, in lower case, and their sizes.
_SPELLINGS = {
    "s": _SECONDS,
    "Hz": {"": 1.0, "hz": 1.0, "hertz": 1.0, "khz": 1e3},
    "Hz/s": {"": 1.0, "hz/s": 1.0},
    "lsec": {
        **dict.fromkeys(("", "s", "ls", "lt-s", "lts", "lt-sec", "light-second", "light-seconds"), 1.0),
        **dict.fromkeys(("light second", "light seconds", "lt s"), 1.0),
        **dict.fromkeys(("lt-ms", "light-ms"), 1e-3),
    },
    "rad": {"": 1.0, "rad": 1.0, "radians": 1.0, **dict.fromkeys(("deg", "degree", "degrees", "°"), math.pi / 180)},
    "Hz(-1/2)": dict.fromkeys(("", "/sqrt(hz)", "1/sqrt(hz)", "/√hz", "1/√hz"), 1.0),
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.,])\s*(.*)")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)[:hd° ]\s*(\d+)[:m' ]\s*(\d+\.?\d*)[s\"]?")


def _size(unit: Any, wanted: str) -> float:
    """How many of `wanted` make one `unit`. A light-second is also a second, and nothing else is equivalent."""
    u = import_despite_settings("astropy.units")
    unit = u.Unit(unit.replace("µ", "u").replace("μ", "u") if isinstance(unit, str) else unit)
    if wanted == "lsec" and unit.is_equivalent(u.s, None):
        return unit.to(u.s)
    # GWpy gives strain a unit of its own.
    return u.CompositeUnit(
        unit.scale, [u.one if str(base) == "strain" else base for base in unit.bases], unit.powers
    ).to(wanted, equivalencies=None)


def quantity(value: Any, unit: str, wanted: str = "") -> float:
    """So many of astropy's `unit`, from a bare number, text such as "17 ms", or a `Quantity`."""
    value = scalar(value)
    if is_astropy(value, "TimeDelta"):
        value = value.to("s")
    elif isinstance(value, timedelta):
        value = f"{value.total_seconds()} s"
    with suppress(ValueError, TypeError):
        if is_astropy(value, "Quantity"):
            return number(value.value) * _size(value.unit, unit)
        if not (match := _QUANTITY.fullmatch(as_text(value))):
            return number(value)
        size = _SPELLINGS.get(unit, {"": 1.0}).get(match[2].lower())
        # astropy would take a second number for a factor.
        if size or not re.match(r"[-+\d](?! ?/)", match[2]):
            return number(match[1]) * (size or _size(match[2], unit))
    shown = value if is_astropy(value, "Quantity") else repr(value)
    raise ValueError(f"found {shown}, but {wanted or f'a finite number, in {unit} or with its unit,'} is wanted")


def duration(value: Any) -> float:
    """Seconds, from a number or from text such as "1 d"."""
    return quantity(value, "s", 'seconds or a duration such as "1 d" (ms, s, min, h, d, yr)')


def frequency(value: Any) -> float:
    return quantity(value, "Hz")


def frequency_rate(value: Any) -> float:
    return quantity(value, "Hz/s")


def light_seconds(value: Any) -> float:
    return quantity(value, "lsec", 'a finite number of light-seconds, or a length such as "1.44 ls" or "4.3e5 km"')


def radians(value: Any) -> float:
    return quantity(value, "rad", 'radians or an angle such as "12.3 deg"')


def _angle(value: Any, degrees_per_unit: float) -> float:
    text = "" if is_astropy(value, "Quantity") else as_text(value)
    if match := _SEXAGESIMAL.fullmatch(text):
        whole, minutes, seconds = map(float, match.groups()[1:])
        if minutes >= 60 or seconds >= 60:
            raise ValueError(f"found {value!r}, but minutes and seconds below 60 are wanted")
        scale = 1 if "d" in text or "°" in text else degrees_per_unit
        return math.radians((whole + minutes / 60 + seconds / 3600) * scale) * (-1 if match[1] == "-" else 1)
    if (match := _QUANTITY.fullmatch(text)) and match[2] in ("deg", "degrees", "°"):
        return math.radians(number(match[1]))
    return quantity(value, "rad", 'radians, "12:34:56.7" or "12.3 deg"')


def is_sky_position(value: Any) -> bool:
    return is_astropy(value, "SkyCoord", "BaseCoordinateFrame")


def _in_icrs(position: Any) -> Any:
    from astropy.coordinates import SkyCoord

    return SkyCoord(position).icrs.spherical


def right_ascension(value: Any) -> float:
    """Radians, from radians, hours:minutes:seconds, "244.98 deg", or a `SkyCoord` in any frame."""
    value = scalar(value)
    angle = _angle(_in_icrs(value).lon if is_sky_position(value) else value, 15)
    if not 0 <= angle <= 2 * math.pi:
        raise ValueError(f'found {value!r}, but 0 to 2 pi radians is wanted. For degrees, write "244.98 deg"')
    return angle


def declination(value: Any) -> float:
    """Radians, from radians, degrees:minutes:seconds, "-15.64 deg", or a `SkyCoord` in any frame."""
    value = scalar(value)
    angle = _angle(_in_icrs(value).lat if is_sky_position(value) else value, 1)
    if abs(angle) > math.pi / 2:
        raise ValueError(f'found {value!r}, but -pi/2 to pi/2 radians is wanted. For degrees, write "-15.64 deg"')
    return angle


def detector(value: Any) -> str:
    """A detector's name, in upper case."""
    name = as_text(value).upper()
    if name not in DETECTORS:
        raise ValueError(f"found the unknown detector {value!r}. {suggest(name, DETECTORS)}")
    return name
