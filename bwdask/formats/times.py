"""Times in any scale, as GPS seconds. Each parser raises ValueError with a remedy.

The scales are converted by LAL and by ERFA, which is astropy's engine without its downloads and settings.
At the barycentre, "GPS" is LAL's: TDB less 51.184 s, just as GPS on Earth is TT less 51.184 s.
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
# The Julian date of MJD 0, and the MJD of GPS time 0.
MJD_ZERO = 2400000.5
GPS_EPOCH_MJD = 44244
_TT_LESS_GPS = 51.184
_TAI_LESS_GPS = 19.0
# A number between these is taken for an MJD (1968 to 2132). As GPS seconds, it would be in January 1980.
_FIRST_MJD = 40000
_LAST_MJD = 100000
# This GPS time is in 2106. A later one was probably given in another unit.
_IMPLAUSIBLE_GPS = 4e9
_SCALE = re.compile(rf"(?i)[\s_,(]*({'|'.join(SCALES)})\)?")
_DAY_LABEL = re.compile(r"(?i)\s*([BH]?M?JD)[\s=:]*")


def from_julian_date(whole: float, part: float, scale: str, barycentric: bool = False) -> float:
    """Return GPS seconds for the Julian date `whole` + `part`.

    With `barycentric`, a time in TDB or TCB stays at the barycentre, and is not converted to a clock on Earth.
    """
    from erfa import ufunc as erfa

    if scale not in SCALES:
        raise ValueError(f"found a time in {scale}, but one in {', '.join(SCALES)} is wanted")
    # These three become TAI, TDB and TT, which tick at the rate of GPS time.
    conversions = {"UTC": erfa.utctai, "TCB": erfa.tcbtdb, "TCG": erfa.tcgtt}
    if scale in conversions:
        whole, part, _ = conversions[scale](whole, part)
    ahead_of_gps = _TAI_LESS_GPS if scale in ("UTC", "TAI") else _TT_LESS_GPS
    if scale in ("TDB", "TCB") and not barycentric:
        ahead_of_gps += erfa.dtdb(whole, part, 0.0, 0.0, 0.0, 0.0)
    return float((whole - MJD_ZERO - GPS_EPOCH_MJD) * DAY + (part * DAY - ahead_of_gps))


def from_mjd(mjd: Fraction, scale: str, barycentric: bool = False) -> float:
    """As `from_julian_date`, for an exact MJD."""
    return from_julian_date(MJD_ZERO + int(mjd), float(mjd % 1), scale, barycentric)


def barycentric_mjd(gps: float) -> float:
    """Return the MJD in TDB of a time at the barycentre."""
    return GPS_EPOCH_MJD + (gps + _TT_LESS_GPS) / DAY


def utc_date(gps: float) -> str:
    """Return a time at a detector as text such as "2019-04-01 15:00:00 UTC"."""
    from bwdask.physics.lalsuite import lal

    year, month, day, hour, minute, second = lal.GPSToUTC(int(gps))[:6]
    return f"{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02} UTC"


def gps_time(value: Any, barycentric: bool = False, quiet: bool = False) -> float:
    """Return GPS seconds for a number, a date (UTC unless it says otherwise), "58574.6 MJD TDB", or astropy's `Time`.

    LAL's "58574.6MJD" is in TT, and a warning says so unless `quiet`.
    """
    value = scalar(value)
    if is_astropy(value, "Time"):
        return from_julian_date(value.jd1, value.jd2, value.scale.upper(), barycentric)
    if is_astropy(value, "Quantity"):
        if value.unit != "s":
            raise ValueError(f"found {value}, but GPS seconds, or a Time with its scale, is wanted")
        value = value.value

    scale, text = _take_label(_SCALE, as_text(value), replacement=" ")
    if isinstance(value, date) or re.match(r"\d{4}-\d\d-\d\d", text):
        return _from_date(text, scale or "UTC", barycentric)

    day_label, digits = _take_label(_DAY_LABEL, text, replacement="")
    if not day_label:
        digits = re.sub(r"(?i)^GPS|GPS$", "", digits).strip()
    try:
        amount = number(digits)
    except ValueError:
        raise ValueError(
            f'found {value!r}, but GPS seconds, an ISO date (2019-04-01T15:00:00) or "58574.6 MJD UTC" is wanted'
        ) from None
    if day_label or scale or _kind_of_day_count(amount):
        return _from_day_count(value, digits, day_label, scale, barycentric, quiet)
    return amount


def barycentric_time(value: Any) -> float:
    """As `gps_time`, for `tasc` and `ref_time`."""
    time = gps_time(value, barycentric=True)
    if abs(time) > _IMPLAUSIBLE_GPS:
        year = 1980 + time / (365.25 * DAY)
        _warn_once(f"{value} is read as GPS seconds, which is about the year {year:.0f}. Check its unit.")
    return time


@lru_cache(maxsize=16)
def _warn_once(message: str) -> None:
    warn(message)


def _take_label(pattern: re.Pattern[str], text: str, replacement: str) -> tuple[str, str]:
    """Return the label that a pattern finds, in upper case or "" if there is none, and the text without it."""
    match = pattern.search(text)
    label = match[1].upper() if match else ""
    return label, pattern.sub(replacement, text, count=1).strip()


def _kind_of_day_count(amount: float) -> str:
    """Return "MJD" or "JD" if a number has the size of one, and otherwise ""."""
    if _FIRST_MJD < amount < _LAST_MJD:
        return "MJD"
    if _FIRST_MJD < amount - MJD_ZERO < _LAST_MJD:
        return "JD"
    return ""


def _from_day_count(value: Any, digits: str, label: str, scale: str, barycentric: bool, quiet: bool) -> float:
    """Return GPS seconds for an MJD or a Julian date. `value` is what the user wrote; `label` and `scale` may be ""."""
    kind = _kind_of_day_count(number(digits))
    if not kind or (label and ("MJD" in label) != (kind == "MJD")):
        raise ValueError(f"found {value!r}, but an MJD (about 58000) or a JD (about 2458000), so named, is wanted")
    if label.startswith("H"):
        raise ValueError(f"found {value!r}, which is at the Sun, up to 4 s from the barycentre. Convert it to a BJD")
    mjd = Fraction(digits) - Fraction(0 if kind == "MJD" else MJD_ZERO)
    if label and scale:
        return from_mjd(mjd, scale, barycentric)

    likely_scales = ["TDB", "UTC"] if barycentric else ["UTC", "TT"]
    if scale:
        likely_scales = [scale]
    readings = " or ".join(
        f'"{digits} {kind} {name}" (GPS {from_mjd(mjd, name, barycentric):.1f})' for name in likely_scales
    )
    if label != "MJD":
        description = "an MJD" if kind == "MJD" else "a Julian date"
        raise ValueError(f"found {value}, which looks like {description}. Say so, with its time scale: {readings}")
    if not quiet:
        _warn_once(f'"{value}" names no time scale, and is read in TT, as LAL does. To be sure, write {readings}.')
    return from_mjd(mjd, "TT")


def _from_date(text: str, scale: str, barycentric: bool) -> float:
    """Return GPS seconds for an ISO date."""
    from bwdask.physics.lalsuite import lal

    try:
        moment = datetime.fromisoformat(text)
    except ValueError as error:
        raise ValueError(f"found {text!r}, which is not an ISO date ({error})") from None
    if moment.year < 1981:
        raise ValueError(f"found {text!r}, but a date from 1981 on, or GPS seconds, is wanted")
    if moment.year > 2047 and scale == "UTC":
        raise ValueError(f"found {text!r}, but a date up to 2047, where LAL's times end, is wanted")
    if moment.tzinfo:
        if scale != "UTC":
            raise ValueError(f"found {text!r} in {scale}, but a time zone goes with UTC alone")
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    if scale == "UTC":
        return lal.UTCToGPS((*moment.timetuple()[:8], 0)) + moment.microsecond / 1e6
    since_mjd_zero = moment - datetime(1858, 11, 17)
    part_of_day = (since_mjd_zero.seconds + since_mjd_zero.microseconds / 1e6) / DAY
    return from_julian_date(MJD_ZERO + since_mjd_zero.days, part_of_day, scale, barycentric)
