"""Lists of the start times of SFTs."""

import re
from os import PathLike

import numpy as np
from numpy.typing import NDArray

from bwdask.formats.tables.headers import Layout
from bwdask.formats.tables.rows import Row, read_table, require_equal_rows
from bwdask.formats.tables.time_columns import NANOSECONDS, time_parser

_SECONDS_NAME = r"^(?!.*nano|.*_ns$).*(gps|time|sec|start)"
_NANOSECONDS_NAME = "nano|(^|_)ns$"
_LAYOUT = Layout((_SECONDS_NAME, _NANOSECONDS_NAME), required=1, foreign="end|stop|dur|length")
# GPS seconds, in the 2260s. A later time overflows a 64-bit count of nanoseconds.
_LATEST_TIME = 9e9
_GPS_WITH_DECIMALS = re.compile(r"(?P<whole>\d{9,})(?P<fraction>\.\d+)(GPS)?")


def read_timestamps(path: str | PathLike[str]) -> NDArray:
    """Read a column of times, or two of seconds and nanoseconds. Returns sorted GPS nanoseconds, as int64."""
    table = read_table(path, _LAYOUT)
    require_equal_rows(table.rows, range(1, 3), "'time' or 'seconds nanoseconds'")
    parse_time = time_parser(table)
    row_at: dict[int, Row] = {}
    for row in table.rows:
        seconds = row.read(0, parse_time)
        if seconds > _LATEST_TIME:
            raise row.error(f"found {row.cells[0]}, but a GPS time (about 1e9 s) is wanted")
        time = _in_nanoseconds(row.cells[0], seconds)
        if len(row.cells) == 2:
            nanoseconds = row.read(1)
            if not 0 <= nanoseconds < min(NANOSECONDS, seconds):
                raise row.error(f"found {row.cells[1]} in column 2, but nanoseconds are wanted. Is it a segment list?")
            time += int(nanoseconds)
        if time in row_at:
            raise row.error(f"this time repeats that of {row_at[time].location}")
        row_at[time] = row
    return np.array(sorted(row_at), dtype=np.int64)


def _in_nanoseconds(cell: str, seconds: float) -> int:
    """Convert a cell that was parsed as GPS `seconds`.

    A float holds a GPS time only to a microsecond, so decimals are taken from the cell's own digits where possible.
    """
    digits = _GPS_WITH_DECIMALS.fullmatch(cell)
    if digits:
        whole = int(digits["whole"].lstrip("0"))
        fraction = float(digits["fraction"])
    else:
        whole = int(seconds)
        fraction = round(seconds % 1, 6)
    return whole * NANOSECONDS + round(fraction * NANOSECONDS)
