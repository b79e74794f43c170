"""Times in any scale as GPS seconds. Each parser raises ValueError with a remedy.

The scales are converted by LAL and by ERFA, which is astropy's engine without its downloads and settings.
At the barycentre, "GPS" is LAL's: TDB less 51.184 s, as GPS on Earth is TT less that.
"""

import re
from datetime import UTC, date, datetime
from fractions import Fraction
from functools import lru_cache
from typing import Any

from bwdask.console import warn
from bwdask.formats.values import as_text, is_astropy, number, scalar

DAY = 86400.0
SCALES = ("UTC", "TAI", "TT", "TDB", "TCB", "TCG")
_TT_LESS_GPS, _TAI_LESS_GPS = 51.184, 19.0
_MJD_ZERO, _GPS_EPOCH_MJD = 2400000.5, 44244
_FAR_OFF = 4e9
_SCALE = re.compile(rf"(?i)[\s_,(]*({'|'.join(SCALES)})\)?")
_DAY_COUNT = re.compile(r"(?i)\s*([BH]?M?JD)[\s=:]*")


def from_julian_date(whole: float, part: float, scale: str, barycentric: bool = False) -> float:
    """GPS seconds for the Julian date `whole` + `part`. With `barycentric`, TDB and TCB stay at the barycentre."""
    from erfa import ufunc as erfa

    if scale not in SCALES:
        raise ValueError(f"found a time in {scale}, but one in {', '.join(SCALES)} is wanted")
    if convert := {"UTC": erfa.utctai, "TCB": erfa.tcbtdb, "TCG": erfa.tcgtt}.get(scale):
        whole, part, _ = convert(whole, part)
    ahead = _TAI_LESS_GPS if scale in ("UTC", "TAI") else _TT_LESS_GPS
    if scale in ("TDB", "TCB") and not barycentric:
        ahead += erfa.dtdb(whole, part, 0.0, 0.0, 0.0, 0.0)
    return float((whole - _MJD_ZERO - _GPS_EPOCH_MJD) * DAY + (part * DAY - ahead))


def from_mjd(mjd: Fraction, scale: str, barycentric: bool = False) -> float:
    return from_julian_date(_MJD_ZERO + int(mjd), float(mjd % 1), scale, barycentric)


def barycentric_mjd(gps: float) -> float:
    """The MJD in TDB of a time at the barycentre."""
    return _GPS_EPOCH_MJD + (gps + _TT_LESS_GPS) / DAY


def utc_date(gps: float) -> str:
    """Such as "2019-04-01 15:00:00 UTC", for a time at a detector."""
    from bwdask.physics.lalsuite import lal

    return "{}-{:02}-{:02} {:02}:{:02}:{:02} UTC".format(*lal.GPSToUTC(int(gps))[:6])


def gps_time(value: Any, barycentric: bool = False, quiet: bool = False) -> float:
    """GPS seconds, from a number, a date (UTC unless it says otherwise), "58574.6 MJD TDB", or astropy's `Time`.

    LAL's "58574.6MJD" is in TT, and a warning says so unless `quiet`.
    """
    value = scalar(value)
    if is_astropy(value, "Time"):
        return from_julian_date(value.jd1, value.jd2, value.scale.upper(), barycentric)
    if is_astropy(value, "Quantity"):
        if value.unit != "s":
            raise ValueError(f"found {value}, but GPS seconds, or a Time with its scale, is wanted")
        value = value.value
    text = as_text(value)
    scale = match[1].upper() if (match := _SCALE.search(text)) else ""
    text = _SCALE.sub(" ", text, count=1).strip()
    if isinstance(value, date) or re.match(r"\d{4}-\d\d-\d\d", text):
        return _from_date(text, scale or "UTC", barycentric)
    count = _DAY_COUNT.search(text)
    digits = _DAY_COUNT.sub("", text, count=1) if count else re.sub(r"(?i)^GPS|GPS$", "", text).strip()
    try:
        amount = number(digits)
    except ValueError:
        raise ValueError(
            f'found {value!r}, but GPS seconds, an ISO date (2019-04-01T15:00:00) or "58574.6 MJD UTC" is wanted'
        ) from None
    kind = "MJD" if 40000 < amount < 100000 else "JD" if 40000 < amount - _MJD_ZERO < 100000 else ""
    if not (count or kind or scale):
        return amount
    if not kind or (count and ("MJD" in count[1].upper()) != (kind == "MJD")):
        raise ValueError(f"found {value!r}, but an MJD (about 58000) or a JD (about 2458000), so named, is wanted")
    if count and count[1].upper().startswith("H"):
        raise ValueError(f"found {value!r}, which is at the Sun, up to 4 s from the barycentre. Convert it to a BJD")
    mjd = Fraction(digits) - Fraction(0 if kind == "MJD" else _MJD_ZERO)
    if count and scale:
        return from_mjd(mjd, scale, barycentric)
    readings = " or ".join(
        f'"{digits} {kind} {name}" (GPS {from_mjd(mjd, name, barycentric):.1f})'
        for name in ([scale] if scale else ["TDB", "UTC"] if barycentric else ["UTC", "TT"])
    )
    if not count or count[1].upper() != "MJD":
        looks = "an MJD" if kind == "MJD" else "a Julian date"
        raise ValueError(f"found {value}, which looks like {looks}. Say so, with its time scale: {readings}")
    if not quiet:
        _warn_once(f'"{value}" names no time scale, and is read in TT, as LAL does. To be sure, write {readings}.')
    return from_mjd(mjd, "TT")


def barycentric_time(value: Any) -> float:
    """As `gps_time`, for `tasc` and `ref_time`."""
    if abs(time := gps_time(value, barycentric=True)) > _FAR_OFF:
        _warn_once(
            f"{value} is read as GPS seconds, which is about the year {1980 + time / 3.156e7:.0f}. Check its unit."
        )
    return time


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    warn(message)


def _from_date(text: str, scale: str, barycentric: bool) -> float:
    from bwdask.physics.lalsuite import lal

    try:
        moment = datetime.fromisoformat(text)
    except ValueError as error:
        raise ValueError(f"found {text!r}, which is not an ISO date ({error})") from None
    if moment.tzinfo and scale != "UTC":
        raise ValueError(f"found {text!r} in {scale}, but a time zone goes with UTC alone")
    moment = moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    if moment.year < 1981:
        raise ValueError(f"found {text!r}, but a date from 1981 on, or GPS seconds, is wanted")
    if scale == "UTC":
        return lal.UTCToGPS((*moment.timetuple()[:8], 0)) + moment.microsecond / 1e6
    since = moment - datetime(1858, 11, 17)
    return from_julian_date(
        _MJD_ZERO + since.days, (since.seconds + since.microseconds / 1e6) / DAY, scale, barycentric
    )
