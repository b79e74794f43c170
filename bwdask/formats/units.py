"""Numbers, times, durations and angles as people write them. Each parser raises ValueError with a remedy."""

import math
import re
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from bwdask.errors import suggest

DETECTORS = ("G1", "H1", "H2", "K1", "L1", "V1")
DAY = 86400.0
_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 60.0),
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours"), 3600.0),
    **dict.fromkeys(("d", "day", "days"), DAY),
    **dict.fromkeys(("wk", "week", "weeks"), 7 * DAY),
    **dict.fromkeys(("yr", "year", "years"), 365.25 * DAY),
}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([A-Za-z°]*)")
_SEXAGESIMAL = re.compile(r"([-+]?)(\d+)[:hd° ]\s*(\d+)[:m' ]\s*(\d+\.?\d*)[s\"]?")
_GPS_EPOCH_MJD = 44244


def _text(value: Any) -> str:
    return str(value).strip().replace("−", "-")


def number(value: Any) -> float:
    """A finite number."""
    try:
        parsed = float(_text(value))
    except ValueError:
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError(f"found {value!r}, but a finite number is wanted")
    return parsed


def duration(value: Any) -> float:
    """Seconds, from a number or from text such as "1 d"."""
    match = _QUANTITY.fullmatch(_text(value))
    if not match or match[2].lower() not in _SECONDS:
        raise ValueError(f'found {value!r}, but seconds or a duration such as "1 d" (s, min, h, d, yr) is wanted')
    return number(match[1]) * _SECONDS[match[2].lower()]


def gps_time(value: Any) -> float:
    """GPS seconds, from a number, an ISO 8601 date (UTC unless it says otherwise), or LAL's "58574.6MJD"."""
    if isinstance(value, date) or re.match(r"\d{4}-\d\d-\d\d", _text(value)):
        return _date_to_gps(_text(value))
    try:
        if _text(value).endswith("MJD"):
            # LAL's notation, in which the date is in Terrestrial Time.
            return number((Decimal(_text(value)[:-3]) - _GPS_EPOCH_MJD) * 86400 - Decimal("51.184"))
        seconds = number(_text(value).removesuffix("GPS"))
    except (ValueError, ArithmeticError):
        raise ValueError(f"found {value!r}, but GPS seconds or an ISO date (2019-04-01T15:00:00) is wanted") from None
    for name, day in (("an MJD", seconds), ("a Julian date", seconds - 2400000.5)):
        if 40000 < day < 100000:
            guess = (day - _GPS_EPOCH_MJD) * DAY
            raise ValueError(
                f"found {value}, which looks like {name}, but GPS seconds (about {guess:.0f}) or an ISO date is wanted"
            )
    return seconds


def _date_to_gps(text: str) -> float:
    from bwdask.physics.lalsuite import lal

    try:
        moment = datetime.fromisoformat(text.removesuffix("UTC").strip())
    except ValueError as error:
        raise ValueError(f"found {text!r}, which is not an ISO date ({error})") from None
    moment = moment.astimezone(UTC) if moment.tzinfo else moment
    if moment.year < 1981:
        raise ValueError(f"found {text!r}, but a date from 1981 on, or GPS seconds, is wanted")
    return lal.UTCToGPS((*moment.timetuple()[:8], 0)) + moment.microsecond / 1e6


def _angle(value: Any, degrees_per_unit: float) -> float:
    text = _text(value)
    if match := _SEXAGESIMAL.fullmatch(text):
        whole, minutes, seconds = map(float, match.groups()[1:])
        if minutes >= 60 or seconds >= 60:
            raise ValueError(f"found {value!r}, but minutes and seconds below 60 are wanted")
        scale = 1 if "d" in text or "°" in text else degrees_per_unit
        return math.radians((whole + minutes / 60 + seconds / 3600) * scale) * (-1 if match[1] == "-" else 1)
    match = _QUANTITY.fullmatch(text)
    if match and match[2] in ("", "rad"):
        return number(match[1])
    if match and match[2] in ("deg", "degrees", "°"):
        return math.radians(number(match[1]))
    raise ValueError(f'found {value!r}, but radians, "12:34:56.7" or "12.3 deg" is wanted')


def right_ascension(value: Any) -> float:
    """Radians, from radians, hours:minutes:seconds or "244.98 deg"."""
    angle = _angle(value, 15)
    if not 0 <= angle <= 2 * math.pi:
        raise ValueError(f'found {value!r}, but 0 to 2 pi radians is wanted. For degrees, write "244.98 deg"')
    return angle


def declination(value: Any) -> float:
    """Radians, from radians, degrees:minutes:seconds or "-15.64 deg"."""
    angle = _angle(value, 1)
    if abs(angle) > math.pi / 2:
        raise ValueError(f'found {value!r}, but -pi/2 to pi/2 radians is wanted. For degrees, write "-15.64 deg"')
    return angle


def detector(value: Any) -> str:
    """A detector's name, in upper case."""
    name = _text(value).upper()
    if name not in DETECTORS:
        raise ValueError(f"found the unknown detector {value!r}. {suggest(name, DETECTORS)}")
    return name
