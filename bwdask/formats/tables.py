"""Segment lists, timestamps, noise curves and line lists."""

import math
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from os import PathLike
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.formats import times, units
from bwdask.formats.headers import Layout
from bwdask.formats.json_segments import json_rows
from bwdask.formats.rows import Row, read_table

NANOSECONDS = 10**9
_LARGEST_COMB = 1_000_000
_BEFORE_O4 = 1.3e9
_SEGMENTS = Layout(("start|begin", r"(?<![a-z])end|gpsend|stop|finish", "^dur|length|sft|count"), 2)
_TIMESTAMPS = Layout((r"^(?!.*nano|.*_ns$).*(gps|time|sec|start)", "nano|(^|_)ns$"), 1, foreign="end|stop|dur|length")
_FREQUENCY, _LABEL = r"freq|^f\b|^hz$", "label|name|comment|description"
_NOISE_CURVE = Layout((_FREQUENCY, "^(?!.*psd).*(asd|strain|amplitude|sqrt)"), 2)
_OF_COMBS = "type|harmonic|offset|spacing|count|left|right|wing"
_LIGO_LINES = (r"^(?!.*offset).*freq", "type", "offset", "first", "last", "left", "right", _LABEL)
_LINE_LISTS = (
    Layout(_LIGO_LINES, 7),
    Layout(("start|freq", "spacing", "count|number", "left", "right", _LABEL), 5),
    Layout(("low|min|start", "high|max|end|stop", _LABEL), 2, foreign=_OF_COMBS),
    Layout((_FREQUENCY, _LABEL), 1, foreign=f"{_OF_COMBS}|width|low|high|min|max|start|end|stop|delta|^df|^bw|half"),
)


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


def _time_reader(rows: list[Row], names: list[str]) -> Callable[[str], float]:
    """A header may give the time scale, as in "start_mjd_utc". Where nothing does, that is said once."""
    header = " ".join(names[:1])
    count, scale = (re.search(rf"(?<![a-z])({words})(?![a-z])", header) for words in ("m?jd", "utc|tai|tt|tdb"))
    if unscaled := next((cell for row in rows for cell in row.cells if cell.upper().endswith("MJD")), None):
        with suppress(ValueError):
            times.gps_time(unscaled)
    return partial(_data_time, count=count[1] if count else "", scale=scale[1] if scale else "")


def _data_time(value: str, count: str, scale: str) -> float:
    if scale and re.fullmatch(r"[\d.]+" if count else r"\d{4}-[-\d:.T]+", value):
        value = f"{value} {count} {scale}"
    time = times.gps_time(value, quiet=True)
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
    rows, names = (listed, []) if (listed := json_rows(path)) else read_table(path, _SEGMENTS)
    width = len(rows[0].cells)
    indexed = width == 4 and rows[0].starts_with_index
    # The table in a Weave setup: seconds and nanoseconds of the start and of the end, then NumSFTs.
    weave = width > 3 and all(len(cell) > 8 and cell.isdigit() for cell in rows[0].cells[0:3:2])
    forms = "'start end', 'start end duration', 'start end NumSFTs' or 'index start end duration'"
    _require_equal_rows(rows, range(2, 6 if weave else 5), forms)
    spans, read_time = [], _time_reader(rows, names)
    for row in rows:
        start, end = (row.read(column, read_time) for column in ((1, 2) if indexed else (0, 2) if weave else (0, 1)))
        if weave:
            start, end = start + row.read(1, _nanoseconds), end + row.read(3, _nanoseconds)
        if end < start:
            raise row.error(f"found the end {end:.15g}, but a time after the start {start:.15g} is wanted")
        if width == 4 and not indexed and not weave:
            _check_old_lal_form(row, end - start)
        spans.append((start, end, row))
    if width == 3 or indexed:
        _check_last_column(spans, "duration" if indexed else "".join(names[2:]))
    spans = sorted((span for span in spans if span[1] > span[0]), key=lambda span: span[:2])
    if not spans:
        raise rows[0].error("every segment ends where it starts, but some time is wanted")
    for (_, end, earlier), (start, _, row) in pairwise(spans):
        if start < end:
            raise row.error(f"this segment overlaps that of {earlier.place} by {end - start:g} s. Merge or trim them")
    return np.array([span[:2] for span in spans])


def read_timestamps(path: str | PathLike[str]) -> NDArray:
    """Sorted SFT start times in GPS nanoseconds, from one column, or from seconds and nanoseconds."""
    rows, names = read_table(path, _TIMESTAMPS)
    _require_equal_rows(rows, range(1, 3), "'time' or 'seconds nanoseconds'")
    seen: dict[int, Row] = {}
    read_time = _time_reader(rows, names)
    for row in rows:
        seconds = row.read(0, read_time)
        whole, point, decimals = row.cells[0].removesuffix("GPS").partition(".")
        # A float64 GPS time cannot hold nanoseconds, so the digits are read as they stand.
        exact = bool(point) and len(whole) > 8 and whole.isdigit() and decimals.isdigit()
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


def _level(row: Row) -> float:
    """NaN for the zero, infinity, blank or word that marks a frequency with no measurement."""
    if not re.match(r"[-+−]?\.?\d", "".join(row.cells[1:])):
        return math.nan
    return row.read(1) or math.nan


def read_asd(path: str | PathLike[str], band: tuple[float, float] | None = None) -> tuple[NDArray, NDArray]:
    """Rising frequencies (Hz) and the amplitude spectral density at each (1 / sqrt(Hz)).

    Only the rows that span `band` are returned, and only those need be sound. Without it, all that hold a level are.
    """
    rows, names = read_table(path, _NOISE_CURVE)
    _require_equal_rows([row for row in rows if len(row.cells) > 1] or rows, range(2, 3), "'frequency ASD'")
    if names and re.search(r"khz|\blog", " ".join(names)):
        raise rows[0].error(f"found the columns {names}, but the frequency in Hz and the plain ASD are wanted")
    points = sorted(((row.read(0), _level(row), row) for row in rows), key=lambda point: point[0])
    if band:
        if band[0] < points[0][0] or band[1] > points[-1][0]:
            raise InputError(
                f"{path} covers {points[0][0]:g} to {points[-1][0]:g} Hz, but {band[0]:g} to {band[1]:g} Hz is wanted."
            )
        low = max(point[0] for point in points if point[0] <= band[0])
        high = min(point[0] for point in points if point[0] >= band[1])
        points = [point for point in points if low <= point[0] <= high]
    else:
        points = [point for point in points if not math.isnan(point[1])] or points
    curve: dict[float, float] = {}
    for frequency, level, row in points:
        if frequency < 0 or not level > 0:
            found = "".join(row.cells[1:]) or "nothing"
            raise row.error(f"found {found} at {frequency:g} Hz, but a noise level above 0 is wanted there")
        if level < 1e-32:
            raise row.error(f"found {level:g}, which looks like a PSD, but its square root, the ASD, is wanted")
        if curve.setdefault(frequency, level) != level:
            raise row.error(f"{frequency:g} Hz is listed twice, with different values")
    if min(curve.values()) > 1e-10:
        raise points[0][2].error(f"found {points[0][1]:g}, but a strain ASD (about 1e-23) is wanted in column 2")
    return np.array(list(curve)), np.array(list(curve.values()))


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
    rows, names = read_table(path, *_LINE_LISTS)
    if names and re.search(_LABEL, names[-1]) and len(names) == len(rows[0].cells):
        rows = [replace(row, cells=row.cells[:-1], comment=f"{row.cells[-1]} {row.comment}".strip()) for row in rows]
    if any(layout.order(names) for layout in _LINE_LISTS):
        # Each named column must hold a number, or a damaged cell would pass for a label.
        for row in rows:
            for column in range(len(row.cells)):
                row.read(column)
    form = min(len(_leading_numbers(row)) for row in rows)
    if any(re.search(r"\b(khz|mhz)", name) for name in names):
        raise rows[0].error(f"found the columns {names}, but frequencies in Hz are wanted")
    if form == 2 and len(names) > 1 and re.search("width|snr|amplitude|power|count", names[1]):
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
