"""Lists of known instrumental lines. The number of numeric columns tells the form.

1  frequency
2  low, high: a notch list
5  start, spacing, count, left width, right width: the combs of lalpulsar's Hough codes
7  frequency, type, offset, first harmonic, last harmonic, left width, right width: LIGO's CSV
"""

import re
from dataclasses import replace
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.formats import units
from bwdask.formats.tables.headers import Layout
from bwdask.formats.tables.noise_curves import FREQUENCY_NAME
from bwdask.formats.tables.rows import Row, Table, read_table

# A limit on memory, far above the lines that any real list holds.
_MOST_LINES = 1_000_000
# A limit far above any frequency (Hz) or harmonic, which keeps the arithmetic of combs finite.
_LARGEST_NUMBER = 1e12
# A GPS time between O3 and O4, when the convention for the widths of combs changed.
_BETWEEN_O3_AND_O4 = 1.3e9
# The types in LIGO's CSV that are not of a fixed width, as `lalpulsar.lineFileParser` treats them.
_TYPE_WIDENING_COMB = 2
_TYPE_LEFT_OUT = 3

_LABEL = "label|name|comment|description"
_OF_COMBS = "type|harmonic|offset|spacing|count|left|right|wing"
_OF_BANDS = "width|low|high|min|max|start|end|stop|delta|^df|^bw|half"
_LAYOUTS = (
    Layout((r"^(?!.*offset).*freq", "type", "offset", "first", "last", "left", "right", _LABEL), required=7),
    Layout(("start|freq", "spacing", "count|number", "left", "right", _LABEL), required=5),
    Layout(("low|min|start", "high|max|end|stop", _LABEL), required=2, foreign=_OF_COMBS),
    Layout((FREQUENCY_NAME, _LABEL), required=1, foreign=f"{_OF_COMBS}|{_OF_BANDS}"),
)


class Line(NamedTuple):
    """The band of a known instrumental line, in Hz at the detector."""

    low: float
    high: float
    label: str


def read_line_list(path: str | PathLike[str], epoch: float = 0) -> list[Line]:
    """Read known lines, and expand combs into their teeth. `epoch` is a GPS time in the run that the list is for."""
    table = _with_labels_as_comments(read_table(path, *_LAYOUTS))
    if any(layout.find_columns(table.names) for layout in _LAYOUTS):
        _require_only_numbers(table.rows)
    numbers_by_row = [_leading_numbers(row) for row in table.rows]
    n_columns = min(map(len, numbers_by_row))
    _check_names(table, n_columns)
    _check_form(table.rows, numbers_by_row, n_columns)

    lines: list[Line] = []
    for row, numbers in zip(table.rows, numbers_by_row, strict=True):
        lows, highs = _edges(row, numbers[:n_columns], epoch)
        if len(lines) + len(lows) > _MOST_LINES:
            raise row.error(f"the list has over {_MOST_LINES:,} lines by this row. Keep the harmonics near the band")
        label = " ".join([*row.cells[n_columns:], row.comment]).strip()
        lines += [Line(low, high, label) for low, high in zip(lows.tolist(), highs.tolist(), strict=True)]
    return lines


def _with_labels_as_comments(table: Table) -> Table:
    """Move a named column of labels out of the cells, so that a label such as "60" is not taken for a number."""
    if not table.names or not re.search(_LABEL, table.names[-1]) or len(table.names) != len(table.rows[0].cells):
        return table
    rows = [replace(row, cells=row.cells[:-1], comment=f"{row.cells[-1]} {row.comment}".strip()) for row in table.rows]
    return Table(rows, table.names)


def _require_only_numbers(rows: list[Row]) -> None:
    """Without this check, a damaged cell in a named column would pass for the start of a label."""
    for row in rows:
        for index in range(len(row.cells)):
            row.read(index)


def _leading_numbers(row: Row) -> list[float]:
    numbers = []
    for cell in row.cells:
        try:
            numbers.append(units.number(cell))
        except ValueError:
            break
    return numbers


def _check_names(table: Table, n_columns: int) -> None:
    rows, names = table
    if any(re.search(r"\b(khz|mhz)", name) for name in names):
        raise rows[0].error(f"found the columns {names}, but frequencies in Hz are wanted")
    if n_columns == 2 and len(names) > 1 and re.search("width|snr|amplitude|power|count", names[1]):
        raise rows[0].error(f"found the column {names[1]!r} after the frequency, but 'low high' is wanted")


def _check_form(rows: list[Row], numbers_by_row: list[list[float]], n_columns: int) -> None:
    """Refuse a list whose rows do not all start with the numbers of one form."""
    counts = [len(numbers) for numbers in numbers_by_row]
    for row, count in zip(rows, counts, strict=True):
        # A label may start with a number, as "60 Hz mains" does.
        has_numeric_label = count == n_columns + 1 and len(row.cells) > count
        if n_columns not in (1, 2, 5, 7) or (count > n_columns and not has_numeric_label):
            shortest = rows[counts.index(n_columns)]
            raise shortest.error(
                f"found {n_columns} leading number(s), but 1, 2, 5 or 7, the same in each row, are wanted"
            )


def _edges(row: Row, numbers: list[float], epoch: float) -> tuple[NDArray, NDArray]:
    """Return the low and the high edges (Hz) of the lines in one row."""
    if len(numbers) <= 2:
        low = numbers[0]
        high = numbers[-1]
        if high < low:
            raise row.error(f"found {low:g} and {high:g}, but the low and high frequency are wanted")
        return np.array([low]), np.array([high])
    largest = max(numbers, key=abs)
    if abs(largest) > _LARGEST_NUMBER:
        raise row.error(f"found {largest:g}, which is far too large for a frequency in Hz or a harmonic")
    if len(numbers) == 5:
        start, spacing, count, left, right = numbers
        centres = start + spacing * _harmonics(row, 0, int(count) - 1, left, right)
        return centres - left, centres + right
    return _ligo_edges(row, numbers, epoch)


def _ligo_edges(row: Row, numbers: list[float], epoch: float) -> tuple[NDArray, NDArray]:
    spacing, kind, offset, first, last, left, right = numbers
    if kind == _TYPE_LEFT_OUT:
        return np.empty(0), np.empty(0)
    harmonics = _harmonics(row, int(first), int(last), left, right)
    centres = offset + spacing * harmonics
    if kind != _TYPE_WIDENING_COMB:
        return centres - left, centres + right
    # Up to O3 the widths grow with the harmonic number, and from O4 on with the frequency.
    if epoch <= _BETWEEN_O3_AND_O4:
        growth = harmonics
    elif centres[0] > 1 / _LARGEST_NUMBER:
        growth = centres / centres[0]
    else:
        raise row.error(f"found a first tooth at {centres[0]:g} Hz, but a comb of type 2 must start above 0 Hz")
    if growth.min() < 0:
        raise row.error("a comb of type 2 with negative harmonics or frequencies would have negative widths")
    return centres - left * growth, centres + right * growth


def _harmonics(row: Row, first: int, last: int, left: float, right: float) -> NDArray:
    """Check a comb's extent and its widths, and return the number of each tooth."""
    if not 0 <= last - first < _MOST_LINES or min(left, right) < 0:
        raise row.error(f"1 to {_MOST_LINES} harmonics, and widths of at least 0, are wanted")
    return np.arange(first, last + 1)
