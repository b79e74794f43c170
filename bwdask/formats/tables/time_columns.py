"""The times in a segment list or a list of timestamps."""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from bwdask.formats import times
from bwdask.formats.tables.rows import Table

NANOSECONDS = 10**9
# GPS seconds, in 1983. A smaller number is a duration, an index or an MJD.
_EARLIEST_TIME = 1e8
_PLAIN_GPS = re.compile(r"[1-9][0-9]{8,9}(\.[0-9]*)?")


def time_parser(table: Table) -> Callable[[str], float]:
    """Make the function that reads a table's times as GPS seconds.

    The first column's name may give the day count and the time scale, as "start_mjd_utc" does.
    """
    _warn_of_mjd_without_scale(table)
    first_name = table.names[0] if table.names else ""
    day_count = _word_in(first_name, "m?jd")
    scale = _word_in(first_name, "utc|tai|tt|tdb")
    return partial(_parse_time, day_count=day_count, scale=scale)


def _word_in(name: str, pattern: str) -> str:
    match = re.search(rf"(?<![a-z])({pattern})(?![a-z])", name)
    return match[1] if match else ""


def _warn_of_mjd_without_scale(table: Table) -> None:
    """Have `gps_time` warn of the first such time only. The rows are then read quietly."""
    for row in table.rows:
        for cell in row.cells:
            if cell.upper().endswith("MJD"):
                with suppress(ValueError):
                    times.gps_time(cell)
                return


def _parse_time(cell: str, day_count: str, scale: str) -> float:
    # Long lists are nearly always in plain GPS seconds, which need none of the slow general parsing.
    if not day_count and _PLAIN_GPS.fullmatch(cell):
        return float(cell)
    bare_time = r"[\d.]+" if day_count else r"\d{4}-[-\d:.T]+"
    if scale and re.fullmatch(bare_time, cell):
        cell = f"{cell} {day_count} {scale}"
    time = times.gps_time(cell, quiet=True)
    if time < _EARLIEST_TIME:
        raise ValueError(f"found {cell}, but a GPS time (about 1e9 s) or an ISO date is wanted")
    return time
