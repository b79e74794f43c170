"""The one reader of text tables, which tells titles, a header and rows apart."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NamedTuple

from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.tables.cells import (
    find_separator,
    is_value,
    read_records,
    split_cells,
    split_comment,
    starts_as_number,
)
from bwdask.formats.tables.headers import Layout, header_names

# Times that hold spaces, such as "2019-04-01 15:00" and "58574.6 MJD UTC".
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) +(\d\d:\d\d)")
_SPACE_BEFORE_DAY_COUNT = re.compile(r"(?i)(\d) +(MJD|JD|BJD)\b")
_SPACE_BEFORE_TIME_SCALE = re.compile(r"(?i)(\d|JD) +(UTC|TAI|TT|TDB)\b")
# A GPS time, a fraction or a strain. A title may hold a year, but none of these.
_MEASUREMENT = re.compile(r"\d{9}|\d*\.\d|\d+e-\d")
# A placeholder, a spreadsheet's error, or a number with a stray first character. No title starts so.
_DAMAGED_VALUE = re.compile(r"(?i)n/?a|null|none|tbd|\?+|#\S+|.\d{8}[\d.]*|[~≈<>'][\d.]+")
# Names of a column that numbers the rows. pandas leaves it empty, or calls it "Unnamed: 0".
_INDEX_NAME = re.compile(r"|index|idx|id|no\.?|row|seg|segment|unnamed: 0")
# Names of a column that could say which rows count, and the values that mean "no" in it.
_SELECTOR = re.compile(r"flag|active|valid|good|bad|science|veto|quality|stat(e|us)|^(ok|use|keep|ifo|det|detector)$")
_NO = ("0", "0.0", "false", "no", "n", "bad", "off")
# A header may have this many lines, such as units or a rule, between it and the first row.
_LINES_BELOW_HEADER = 2


@dataclass(frozen=True)
class Row:
    """A row of a table.

    `location` names its file and line, for messages. `comment` is the comment that follows its cells. If a header has
    rearranged the cells, `columns` has the column of each in the file, from 0.
    """

    location: str
    cells: tuple[str, ...]
    comment: str = ""
    columns: tuple[int, ...] = ()

    @property
    def starts_with_index(self) -> bool:
        """Whether the first cell is a whole number that is too small for a GPS time."""
        return self.cells[0].isdecimal() and len(self.cells[0]) < 9

    def error(self, message: str) -> InputError:
        """Make an error about this row."""
        return InputError(f"{self.location}: {message.rstrip('.')}.")

    def read(self, index: int, parse: Callable[[Any], float] = units.number) -> float:
        """Parse the cell at `index`, or raise an error that names its line and column."""
        if index >= len(self.cells):
            raise self.error(f"found {len(self.cells)} column(s), but at least {index + 1} are wanted")
        try:
            return parse(self.cells[index])
        except ValueError as error:
            column = self.columns[index] if self.columns else index
            raise self.error(f"column {column + 1}: {error}") from None


class Table(NamedTuple):
    """A table's rows, and the lower-case name of each of their cells. With no header, `names` is empty."""

    rows: list[Row]
    names: list[str]


class _Record(NamedTuple):
    """A record that has cells: its text without the comment, and the row that it makes if split on its own."""

    text: str
    row: Row


def require_equal_rows(rows: list[Row], allowed_widths: range, wanted: str) -> None:
    """Refuse rows unless all have the same, allowed number of cells. `wanted` describes the allowed forms."""
    for row in rows:
        if len(row.cells) not in allowed_widths:
            raise row.error(f"found {len(row.cells)} column(s), but {wanted} is wanted")
        if len(row.cells) != len(rows[0].cells):
            raise row.error(f"found {len(row.cells)} column(s), but the first row has {len(rows[0].cells)}")


def read_table(path: str | PathLike[str], *layouts: Layout) -> Table:
    """Read a table. Lines of words above it are titles.

    If a header names the columns of one of the `layouts`, the rows hold just those columns, in the layout's order.
    Otherwise the columns stay as they are, and each row must start with a number or a date.
    """
    lines = read_records(path)
    records = {}
    for number, line in lines.items():
        text, comment = split_comment(line)
        text = _without_spaces_in_times(text)
        cells = split_cells(text)
        if cells:
            records[number] = _Record(text, Row(f"{path}, line {number}", cells, comment))
    return _table_by_names(lines, records, layouts) or _table_by_position(path, list(records.values()))


def _without_spaces_in_times(text: str) -> str:
    """Keep each time in one cell, even where spaces separate the cells."""
    text = _DATE_AND_TIME.sub(r"\1T\2", text)
    text = _SPACE_BEFORE_DAY_COUNT.sub(r"\1\2", text)
    return _SPACE_BEFORE_TIME_SCALE.sub(r"\1\2", text)


def _table_by_names(lines: dict[int, str], records: dict[int, _Record], layouts: tuple[Layout, ...]) -> Table | None:
    """Look above the first row for a header, which may be a comment, that names the columns of a layout."""
    start = next((number for number, record in records.items() if _holds_data(record.row)), None)
    if start is None:
        return None
    body = [record for number, record in records.items() if number >= start]
    above = [number for number in lines if number < start]
    for number in reversed(above[-1 - _LINES_BELOW_HEADER :]):
        is_comment = number not in records
        table = _table_under(lines[number], is_comment, body, layouts)
        if table or not is_comment:
            return table
    return None


def _holds_data(row: Row) -> bool:
    """Whether a record is a row of data, rather than a title or a header. Its first cell may be a label."""
    if is_value(row.cells[0]):
        return True
    for cell in row.cells:
        # A label with spaces may have hidden the true separator.
        for part in [cell, *re.split("[,;]", cell)[1:]]:
            if is_value(part.strip()) and _MEASUREMENT.match(part.strip()):
                return True
    return False


def _shared_separator(texts: list[str]) -> str:
    """Return the semicolon or comma that cuts all the texts into the same number of cells, or "" if neither does."""
    for separator in ";,":
        widths = {len(next(csv.reader([text], delimiter=separator))) for text in texts}
        if len(widths) == 1 and widths != {1}:
            return separator
    return ""


def _first_row_separator(text: str) -> str:
    """As `find_separator`, but a tab anywhere beats spaces, since the first cell may be a label of several words."""
    separator = find_separator(text)
    return "\t" if not separator and "\t" in text else separator


def _table_under(header: str, is_comment: bool, body: list[_Record], layouts: tuple[Layout, ...]) -> Table | None:
    """Arrange the `body` by the first layout whose columns the `header` names, if there is such a layout."""
    texts = [record.text for record in body]
    shared_separator = _shared_separator([header, *texts])
    separator = shared_separator or _first_row_separator(texts[0])
    bare_header = header.lstrip("#%/* ").removesuffix("*/")
    names = header_names(bare_header, separator)
    # Tabs that only line the columns up can be more than the names.
    has_tabs = separator == "\t" and "\t" in header and all(text.count("\t") < len(names) for text in texts)
    known_separator = "\t" if has_tabs else shared_separator
    if known_separator:
        rows = [replace(row, cells=split_cells(text, known_separator)) for text, row in body]
    else:
        rows = [record.row for record in body]

    # Where a name or a remark may be several words, only an equal count shows that each name has its cell.
    width = len(rows[0].cells)
    if len(names) != width and not separator and "\t" in header:
        # numpy.savetxt puts spaces in the rows, whatever its header has between the names.
        names = header_names(bare_header, "\t")
    is_delimited = not is_comment and (has_tabs or separator in (",", ";"))
    if (len(names) != width and not is_delimited) or any(map(is_value, names)):
        return None
    for layout in layouts:
        columns = layout.find_columns(names)
        if columns and max(columns[: layout.required]) < width:
            _refuse_selecting_columns(names, rows, columns)
            widest = max(len(row.cells) for row in rows)
            columns = tuple(column for column in columns if column < widest)
            picked = [_pick_cells(row, len(names), columns) for row in rows]
            return Table(picked, [names[column] for column in columns])
    return None


def _refuse_selecting_columns(names: list[str], rows: list[Row], used_columns: tuple[int, ...]) -> None:
    """Refuse an unused column, such as "active" or "ifo", unless it says that all rows count alike."""
    for column, name in enumerate(names):
        if column in used_columns or not _SELECTOR.search(name):
            continue
        yes_means_bad = bool(re.search("bad|veto", name))
        values = [row.cells[column].lower() if column < len(row.cells) else "" for row in rows]
        for row, value in zip(rows, values, strict=True):
            counts = value in _NO if yes_means_bad else value not in _NO
            if value != values[0] or not counts:
                raise row.error(
                    f"found {name} = {value!r}, so not every row may be meant. Keep those that are, and drop the column"
                )


def _pick_cells(row: Row, n_names: int, columns: tuple[int, ...]) -> Row:
    """Keep the cells in `columns`. Words beyond the last named column belong to it, as in a label with spaces."""
    cells = row.cells
    if len(cells) > n_names:
        last_column = cells[n_names - 1 :]
        if all(map(starts_as_number, last_column)):
            raise row.error(f"found {len(cells)} column(s), but the header names {n_names}")
        cells = (*cells[: n_names - 1], " ".join(last_column))
    cells += ("",) * (n_names - len(cells))
    return replace(row, cells=tuple(cells[column] for column in columns), columns=columns)


def _table_by_position(path: str | PathLike[str], records: list[_Record]) -> Table:
    """Take the rows as they stand, from the first that starts with a number."""
    rows = [record.row for record in records]
    first = next((index for index, row in enumerate(rows) if starts_as_number(row.cells[0])), None)
    if first is None:
        raise InputError(f"{path} holds no rows that start with a number.")
    for index, row in enumerate(rows):
        is_title = index < first and not _is_damaged_row(row, rows[first])
        if not is_title and not starts_as_number(row.cells[0]):
            raise row.error(f"found {row.cells[0]!r}, but a number is wanted. Start a title or remark with #")
    if first == 0:
        return Table(rows, [])
    names = header_names(records[first - 1].text, find_separator(records[first].text))
    return _without_index(rows[first:], names)


def _is_damaged_row(suspect: Row, sound: Row) -> bool:
    """Whether a record above the first `sound` row is a row with a bad first cell, rather than a title.

    A title may hold a number or two, but not a row's worth of them among so few words.
    """
    if _DAMAGED_VALUE.fullmatch(suspect.cells[0]):
        return True
    tokens = re.findall(r'[^\s,;"]+', " ".join(suspect.cells))
    n_numbers = sum(map(starts_as_number, tokens))
    n_words = len(tokens) - n_numbers
    numbers_in_a_row = sum(map(starts_as_number, sound.cells))
    if n_numbers < max(1, numbers_in_a_row - 1):
        return False
    if n_numbers >= min(n_words, 3):
        return True
    # A row with a label of many words still has its numbers where the sound row has them.
    is_alike = list(map(starts_as_number, suspect.cells[1:])) == list(map(starts_as_number, sound.cells[1:]))
    has_fraction = any(re.match(r"\d+\.\d", cell) for cell in suspect.cells[1:])
    return is_alike and has_fraction


def _without_index(rows: list[Row], names: list[str]) -> Table:
    """Drop a first column that only numbers the rows. Names that are not one for each cell are a title."""
    if any(len(row.cells) != len(names) for row in rows):
        return Table(rows, [])
    has_index = len(names) > 1 and _INDEX_NAME.fullmatch(names[0]) and all(row.starts_with_index for row in rows)
    if not has_index:
        return Table(rows, names)
    columns = tuple(range(1, len(names)))
    return Table([replace(row, cells=row.cells[1:], columns=columns) for row in rows], names[1:])
