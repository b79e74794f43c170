"""Segment lists, in the forms of GWOSC, segwizard, LAL, Weave and the segment database."""

import re
from collections.abc import Callable
from enum import Enum, auto
from itertools import pairwise
from os import PathLike
from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.console import say
from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.tables.flags import Flag, read_flag
from bwdask.formats.tables.headers import Layout
from bwdask.formats.tables.rows import Row, Table, read_table, require_equal_rows
from bwdask.formats.tables.time_columns import NANOSECONDS, time_parser

_LAYOUT = Layout(("start|begin", r"(?<![a-z])end|gpsend|stop|finish", "^dur|length|sft|count"), required=2)
_FORMS = "'start end', 'start end duration', 'start end NumSFTs' or 'index start end duration'"
# Seconds by which a listed duration may differ from end - start, through rounding.
_DURATION_TOLERANCE = 1


class _Form(Enum):
    PLAIN = auto()  # start end
    WITH_LENGTH = auto()  # start end duration, or LAL's start end NumSFTs
    SEGWIZARD = auto()  # index start end duration
    OLD_LAL = auto()  # start end duration NumSFTs, with the duration in seconds or hours
    WEAVE = auto()  # start_s start_ns end_s end_ns, and perhaps NumSFTs


class _Segment(NamedTuple):
    """A segment in GPS seconds, with the row that it comes from."""

    start: float
    end: float
    row: Row

    @property
    def length(self) -> float:
        return self.end - self.start


def read_segments(path: str | PathLike[str], detector: str | None = None) -> NDArray:
    """Read a segment list, or the good time of a data-quality flag. Returns sorted [start, end) GPS times, (n, 2).

    `detector` is the detector that the list is meant for, if there is just one. It chooses among a file's flags.
    """
    flag = read_flag(path, detector)
    if flag and flag.active_is_bad:
        return _time_outside(flag, path)
    table = Table(flag.active, []) if flag else read_table(path, _LAYOUT)
    segments = [span for span in _read_rows(table) if span.length > 0]
    if not segments:
        raise table.rows[0].error("every segment ends where it starts, but some time is wanted")
    segments.sort(key=lambda span: (span.start, span.end))
    for earlier, later in pairwise(segments):
        if later.start < earlier.end:
            raise later.row.error(
                f"this segment overlaps that of {earlier.row.location} by {earlier.end - later.start:g} s. "
                "Merge or trim them"
            )
    return np.array([(span.start, span.end) for span in segments])


def _time_outside(veto: Flag, path: str | PathLike[str]) -> NDArray:
    """Return the time in which a flag that marks bad time is known and not active."""
    if not veto.known:
        raise InputError(
            f'{path} says that its active segments are bad time, and has no "known" segments to take them from. '
            "Give a list of the good time."
        )
    good = _merged(veto.known) - _merged(veto.active)
    if not good:
        raise InputError(f"{path} says that its active segments are bad time, and they leave no good time.")
    say(f"{path} marks bad time, so the {abs(good):,.0f} s in which its flag is known and not active are used.")
    return np.array(good)


def _merged(rows: list[Row]) -> segmentlist:
    segments = _read_rows(Table(rows, [])) if rows else []
    return segmentlist(segment(span.start, span.end) for span in segments).coalesce()


def _form_of(row: Row) -> _Form:
    width = len(row.cells)
    if width < 3:
        return _Form.PLAIN
    if width == 3:
        return _Form.WITH_LENGTH
    if all(cell.isdecimal() and len(cell) >= 9 for cell in (row.cells[0], row.cells[2])):
        return _Form.WEAVE
    return _Form.SEGWIZARD if row.starts_with_index else _Form.OLD_LAL


def _read_rows(table: Table) -> list[_Segment]:
    """Read each row's segment, and check its other columns against it."""
    form = _form_of(table.rows[0])
    most_columns = 5 if form is _Form.WEAVE else 4
    require_equal_rows(table.rows, range(2, most_columns + 1), _FORMS)
    parse_time = time_parser(table)
    segments = [_read_row(row, form, parse_time) for row in table.rows]
    if form is _Form.SEGWIZARD:
        _check_last_column(segments, "duration")
    elif form is _Form.WITH_LENGTH:
        _check_last_column(segments, table.names[2] if table.names else "")
    return segments


def _read_row(row: Row, form: _Form, parse_time: Callable[[str], float]) -> _Segment:
    if form is _Form.WEAVE:
        start = row.read(0, parse_time) + row.read(1, _nanoseconds_as_seconds)
        end = row.read(2, parse_time) + row.read(3, _nanoseconds_as_seconds)
    else:
        first = 1 if form is _Form.SEGWIZARD else 0
        start = row.read(first, parse_time)
        end = row.read(first + 1, parse_time)
    if end < start:
        raise row.error(f"found the end {end:.15g}, but a time after the start {start:.15g} is wanted")
    result = _Segment(start, end, row)
    if form is _Form.OLD_LAL:
        _check_old_lal_form(result)
    return result


def _nanoseconds_as_seconds(cell: str) -> float:
    if not cell.isdecimal() or float(cell) >= NANOSECONDS:
        raise ValueError(f"found {cell}, but nanoseconds are wanted. Keep only the start and end")
    return float(cell) / NANOSECONDS


def _could_end_in_count(span: _Segment, shortest_sft: float) -> bool:
    """Whether the last cell could be the segment's number of SFTs, if none is shorter than `shortest_sft` seconds."""
    cell = span.row.cells[-1]
    return cell.isdecimal() and 0 < float(cell) <= span.length / shortest_sft + 1


def _ends_in_duration(span: _Segment) -> bool:
    duration = span.row.read(len(span.row.cells) - 1, units.duration)
    return abs(duration - span.length) <= _DURATION_TOLERANCE


def _check_last_column(segments: list[_Segment], name: str) -> None:
    """Check a last column of durations, or of LAL's NumSFTs. Without a `name`, one true duration shows which it is."""
    if re.search("sft|count", name):
        return
    mismatched = [span for span in segments if not _ends_in_duration(span)]
    if not mismatched:
        return
    if not name and len(mismatched) == len(segments):
        # In a single row, a wrong duration looks just like a count of SFTs. So the count must imply a usual SFT length.
        shortest_sft = 1 if len(segments) > 1 else 60
        if all(_could_end_in_count(span, shortest_sft) for span in segments):
            return
    row = mismatched[0].row
    remedy = ". If it counts SFTs, add the header 'start end NumSFTs'" if len(row.cells) == 3 else ""
    raise row.error(f"found the duration {row.cells[-1]}, but end - start is {mismatched[0].length:.15g}{remedy}")


def _check_old_lal_form(span: _Segment) -> None:
    duration = span.row.read(2)
    error_in_seconds = abs(duration - span.length)
    error_in_hours = abs(duration - span.length / 3600)
    if min(error_in_seconds, error_in_hours) > _DURATION_TOLERANCE or not _could_end_in_count(span, shortest_sft=1):
        raise span.row.error(
            f"found {' and '.join(span.row.cells[2:])} after the start and end, but the duration, "
            f"{span.length:.15g} s, and LAL's count of SFTs are wanted. Keep only the start and end"
        )
