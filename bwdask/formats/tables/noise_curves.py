"""Noise curves: a detector's amplitude spectral density (ASD) against frequency."""

import math
import re
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.console import warn
from bwdask.errors import InputError
from bwdask.formats.tables.headers import Layout
from bwdask.formats.tables.rows import Row, Table, read_table, require_equal_rows
from bwdask.physics.noise_levels import implausible_noise

FREQUENCY_NAME = r"freq|^f\b|^hz$"
_LAYOUT = Layout((FREQUENCY_NAME, "^(?!.*psd).*(asd|strain|amplitude|sqrt)"), required=2)
# The word itself, or a unit such as m/sqrt(Hz), m/rtHz or m Hz^-1/2.
_DISPLACEMENT = re.compile(r"displacement|(?<![a-z])(m|met(er|re)s?) *(/ *(\\?sqrt|rt|root|√|hz)|hz)")
# Round numbers that no ASD of strain (about 1e-23) comes near. A PSD is about 1e-46.
_LOWEST_ASD = 1e-32
_HIGHEST_FLOOR = 1e-10


class _Point(NamedTuple):
    """A frequency (Hz) and its level, which is NaN if there is no measurement."""

    freq: float
    level: float
    row: Row


def read_asd(path: str | PathLike[str], band: tuple[float, float] | None = None) -> tuple[NDArray, NDArray]:
    """Read a noise curve. Returns rising frequencies (Hz), and the ASD of strain at each (1/sqrt(Hz)).

    With a `band` (Hz), only the rows that span it are returned, and only they need be sound. Without a band, all rows
    that hold a level are returned.
    """
    table = read_table(path, _LAYOUT)
    rows_with_level = [row for row in table.rows if len(row.cells) > 1]
    require_equal_rows(rows_with_level or table.rows, range(2, 3), "'frequency ASD'")
    _check_units(table)
    all_points = [_Point(row.read(0), _read_level(row), row) for row in table.rows]
    all_points.sort(key=lambda point: point.freq)
    if band:
        points = _spanning(path, all_points, band)
    else:
        points = [point for point in all_points if not math.isnan(point.level)] or all_points

    curve: dict[float, float] = {}
    for point in points:
        _check_level(point)
        if curve.setdefault(point.freq, point.level) != point.level:
            raise point.row.error(f"{point.freq:g} Hz is listed twice, with different values")
    if min(curve.values()) > _HIGHEST_FLOOR:
        raise points[0].row.error(f"found {points[0].level:g}, but a strain ASD (about 1e-23) is wanted in column 2")
    _warn_if_implausible(all_points)
    return np.array(list(curve)), np.array(list(curve.values()))


def _warn_if_implausible(points: list[_Point]) -> None:
    """Lines and the seismic wall may be at any height, so the whole curve is judged by its quietest point."""
    measured = [point for point in points if point.level >= _LOWEST_ASD]
    quietest = min(measured, key=lambda point: point.level)
    doubt = implausible_noise(quietest.level, quietest.freq)
    if doubt:
        warn(f"{quietest.row.location}: {doubt}")


def _check_units(table: Table) -> None:
    first_row = table.rows[0]
    if re.search(r"khz|\blog", " ".join(table.names)):
        raise first_row.error(f"found the columns {table.names}, but the frequency in Hz and the plain ASD are wanted")
    if table.names and _DISPLACEMENT.search(table.names[-1]):
        raise first_row.error(
            f"found the column {table.names[-1]!r}, which is displacement, but strain is wanted. Divide it by the "
            "length of the arms in metres"
        )


def _read_level(row: Row) -> float:
    """Return NaN for the zero, infinity, blank or word that marks a frequency with no measurement."""
    if len(row.cells) < 2 or not re.match(r"[-+−]?\.?\d", row.cells[1]):
        return math.nan
    return row.read(1) or math.nan


def _spanning(path: str | PathLike[str], points: list[_Point], band: tuple[float, float]) -> list[_Point]:
    """Keep the sorted points within a band, and the nearest point on each side of it."""
    low, high = band
    if low < points[0].freq or high > points[-1].freq:
        raise InputError(
            f"{path} covers {points[0].freq:g} to {points[-1].freq:g} Hz, but {low:g} to {high:g} Hz is wanted."
        )
    first = max(point.freq for point in points if point.freq <= low)
    last = min(point.freq for point in points if point.freq >= high)
    return [point for point in points if first <= point.freq <= last]


def _check_level(point: _Point) -> None:
    if point.freq < 0 or not point.level > 0:
        found = "".join(point.row.cells[1:]) or "nothing"
        raise point.row.error(f"found {found} at {point.freq:g} Hz, but a noise level above 0 is wanted there")
    if point.level < _LOWEST_ASD:
        raise point.row.error(f"found {point.level:g}, which looks like a PSD, but its square root, the ASD, is wanted")
