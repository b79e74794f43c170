"""Segment lists, timestamps, noise curves and line lists."""

import re
from itertools import pairwise
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.formats import units
from bwdask.formats.rows import Row, read_table

NANOSECONDS = 10**9
_LARGEST_COMB = 1_000_000
_BEFORE_O4 = 1.3e9


class Line(NamedTuple):
    """A band of a known instrumental line, in Hz at the detector."""

    low: float
    high: float
    label: str


def _require_equal_rows(rows: list[Row], allowed: range, wanted: str) -> None:
    for row in rows:
        if len(row.cells) not in allowed:
            raise row.error(f"found {len(row.cells)} column(s), but {wanted} is wanted")
        if len(row.cells) != len(rows[0].cells):
            raise row.error(f"found {len(row.cells)} column(s), but the first row has {len(rows[0].cells)}")


def _data_time(value: str) -> float:
    time = units.gps_time(value)
    if time < 1e8:
        raise ValueError(f"found {value}, but a GPS time (about 1e9 s) or an ISO date is wanted")
    return time


def _nanoseconds(value: str) -> float:
    if not value.isdigit() or int(value) >= NANOSECONDS:
        raise ValueError(f"found {value}, but nanoseconds are wanted. Keep only the start and end")
    return int(value) / NANOSECONDS


def _could_be_count(row: Row, length: float, shortest: float) -> bool:
    """Whether the last cell could number the SFTs, none under `shortest` s, in `length` s."""
    return row.cells[-1].isdigit() and 0 < int(row.cells[-1]) <= length / shortest + 1


def _check_last_column(spans: list[tuple[float, float, Row]], name: str) -> None:
    """It holds durations, or LAL's NumSFTs. Without a header, one true duration shows that all should be."""
    if re.search("sft|count", name):
        return
    agrees = [abs(row.read(len(row.cells) - 1, units.duration) - (end - start)) <= 1 for start, end, row in spans]
    # A lone row has no others to tell a count from a damaged duration, so it must be a likelier count.
    shortest = 1 if len(spans) > 1 else 60
    if not name and not any(agrees) and all(_could_be_count(row, end - start, shortest) for start, end, row in spans):
        return
    for start, end, row in (span for span, fits in zip(spans, agrees, strict=True) if not fits):
        remedy = ". If it counts SFTs, add the header 'start end NumSFTs'" if len(row.cells) == 3 else ""
        raise row.error(f"found the duration {row.cells[-1]}, but end - start is {end - start:.15g}{remedy}")


def _check_old_lal_form(row: Row, length: float) -> None:
    """'start end duration NumSFTs', with the duration in seconds or hours."""
    duration = row.read(2)
    if min(abs(duration - length), abs(duration - length / 3600)) > 1 or not _could_be_count(row, length, 1):
        raise row.error(
            f"found {' and '.join(row.cells[2:])} after the start and end, but the duration, {length:.15g} s, and "
            "LAL's count of SFTs are wanted. Keep only the start and end"
        )


def read_segments(path: str | PathLike[str]) -> NDArray:
    """Sorted [start, end) GPS times, shape (n, 2), from a list in the form of GWOSC, segwizard, LAL or Weave."""
    rows, names = read_table(path, ("start|begin", "end|stop", "duration|length|sft|count"))
    width = len(rows[0].cells)
    indexed = width == 4 and rows[0].starts_with_index
    # The table in a Weave setup: seconds and nanoseconds of the start and of the end, then NumSFTs.
    weave = width > 3 and all(len(cell) > 8 and cell.isdigit() for cell in rows[0].cells[0:3:2])
    forms = "'start end', 'start end duration', 'start end NumSFTs' or 'index start end duration'"
    _require_equal_rows(rows, range(2, 6 if weave else 5), forms)
    spans = []
    for row in rows:
        start, end = (row.read(column, _data_time) for column in ((1, 2) if indexed else (0, 2) if weave else (0, 1)))
        if weave:
            start, end = start + row.read(1, _nanoseconds), end + row.read(3, _nanoseconds)
        if end <= start:
            raise row.error(f"found the end {end:.15g}, but a time after the start {start:.15g} is wanted")
        if width == 4 and not indexed and not weave:
            _check_old_lal_form(row, end - start)
        spans.append((start, end, row))
    if width == 3 or indexed:
        _check_last_column(spans, "duration" if indexed else "".join(names[2:]))
    spans.sort(key=lambda span: span[:2])
    for (_, end, earlier), (start, _, row) in pairwise(spans):
        if start < end:
            raise row.error(f"this segment overlaps that of {earlier.place} by {end - start:g} s. Merge or trim them")
    return np.array([span[:2] for span in spans])


def read_timestamps(path: str | PathLike[str]) -> NDArray:
    """Sorted SFT start times in GPS nanoseconds, from one column, or from seconds and nanoseconds."""
    rows, _ = read_table(path, ("^(?!.*nano)", "nano"))
    _require_equal_rows(rows, range(1, 3), "'time' or 'seconds nanoseconds'")
    seen: dict[int, Row] = {}
    for row in rows:
        seconds = row.read(0, _data_time)
        whole, point, decimals = row.cells[0].removesuffix("GPS").partition(".")
        # A float64 GPS time cannot hold nanoseconds, so the digits are read as they stand.
        exact = bool(point) and whole.isdigit() and decimals.isdigit()
        nanoseconds = round(float(f"0.{decimals}" if exact else round(seconds % 1, 6)) * NANOSECONDS)
        if len(row.cells) == 2:
            if not 0 <= row.read(1) < NANOSECONDS or row.read(1) >= seconds:
                raise row.error(f"found {row.cells[1]} in column 2, but nanoseconds are wanted. Is it a segment list?")
            nanoseconds += int(row.read(1))
        time = (int(whole) if exact else int(seconds)) * NANOSECONDS + nanoseconds
        if time in seen:
            raise row.error(f"this time repeats that of {seen[time].place}")
        seen[time] = row
    return np.array(sorted(seen), dtype=np.int64)


def read_asd(path: str | PathLike[str]) -> tuple[NDArray, NDArray]:
    """Rising frequencies (Hz) and the amplitude spectral density at each (1 / sqrt(Hz))."""
    rows, names = read_table(path, (r"freq|^f\b", "asd|strain|amplitude"))
    _require_equal_rows(rows, range(2, 3), "'frequency ASD'")
    if names and re.search(r"khz|\blog", " ".join(names)):
        raise rows[0].error(f"found the columns {names}, but the frequency in Hz and the plain ASD are wanted")
    curve: dict[float, float] = {}
    for row in rows:
        frequency, level = row.read(0), row.read(1)
        if frequency < 0 or level <= 0:
            raise row.error(f"found {frequency:g} Hz and {level:g}, but values above 0 are wanted")
        if level < 1e-32:
            raise row.error(f"found {level:g}, which looks like a PSD, but its square root, the ASD, is wanted")
        if curve.setdefault(frequency, level) != level:
            raise row.error(f"{frequency:g} Hz is listed twice, with different values")
    if min(curve.values()) > 1e-10:
        raise rows[0].error(f"found {rows[0].cells[1]}, but a strain ASD (about 1e-23) is wanted in column 2")
    frequencies = np.array(sorted(curve))
    return frequencies, np.array([curve[frequency] for frequency in frequencies])


def _leading_numbers(row: Row) -> list[float]:
    numbers = []
    for cell in row.cells:
        try:
            numbers.append(units.number(cell))
        except ValueError:
            break
    return numbers


def _comb(row: Row, start: float, spacing: float, teeth: range, wings: list[float], growth: str = "") -> list[NDArray]:
    if not 0 < len(teeth) <= _LARGEST_COMB or min(wings) < 0:
        raise row.error(f"1 to {_LARGEST_COMB} harmonics, and widths of at least 0, are wanted")
    centres = start + spacing * np.array(teeth)
    scale = np.array(teeth) if growth == "harmonic" else centres / centres[0] if growth == "frequency" else 1
    return [centres - wings[0] * scale, centres + wings[1] * scale]


def read_line_list(path: str | PathLike[str], epoch: float = 0) -> list[Line]:
    """Known lines, with combs expanded. The number of numeric columns tells the form.

    1: frequency. 2: low, high (a notch list). 5: start, spacing, count, left and right width (Hough).
    7: frequency, type, offset, first and last harmonic, left and right width (LIGO's CSV). As in lalpulsar, its
    type 3 is left out, and the widths of type 2 follow the convention of the run at GPS `epoch`.
    """
    rows, names = read_table(path, ("low|min|start", "high|max|end|stop", "label|name|comment|description"))
    form = min(len(_leading_numbers(row)) for row in rows)
    if form == 2 and names and re.search("width|snr|amplitude|power|count", names[1]):
        raise rows[0].error(f"found the column {names[1]!r} after the frequency, but 'low high' is wanted")
    lines, growth = [], "frequency" if epoch > _BEFORE_O4 else "harmonic"
    for row in rows:
        numbers = _leading_numbers(row)
        # A label may start with a number ("60 Hz mains"), but a row that is short of numbers is damaged.
        damaged = len(numbers) > form and len(row.cells) == len(numbers)
        if form not in (1, 2, 5, 7) or damaged or len(numbers) > form + 1:
            shortest = min(rows, key=lambda row: len(_leading_numbers(row)))
            raise shortest.error(f"found {form} leading number(s), but 1, 2, 5 or 7, the same in each row, are wanted")
        if form <= 2:
            edges = [np.array(numbers[:1]), np.array(numbers[form - 1 : form])]
            if edges[1] < edges[0]:
                raise row.error(f"found {numbers[0]:g} and {numbers[1]:g}, but the low and high frequency are wanted")
        elif form == 5:
            edges = _comb(row, numbers[0], numbers[1], range(int(numbers[2])), numbers[3:5])
        elif numbers[1] == 3:
            continue
        else:
            teeth = range(int(numbers[3]), int(numbers[4]) + 1)
            edges = _comb(row, numbers[2], numbers[0], teeth, numbers[5:7], growth if numbers[1] == 2 else "")
        label = " ".join([*row.cells[form:], row.comment]).strip()
        lines += [Line(float(low), float(high), label) for low, high in zip(*edges, strict=True)]
    return lines
