"""The one reader of text tables: their separators, titles and headers."""

import csv
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.text import COMMENT, read_lines

_STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d|(?i:nan|[-+]?inf)$")
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) +(\d\d:\d\d)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_INDEX = re.compile(r"|index|idx|id|no\.?|row|seg|segment|unnamed: 0")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


@dataclass(frozen=True)
class Row:
    """A row of a table, with its trailing comment and its place for error messages.

    `order` has each cell's column in the file, from 0, where a header has changed that.
    """

    place: str
    cells: tuple[str, ...]
    comment: str
    order: tuple[int, ...] = ()

    @property
    def starts_with_index(self) -> bool:
        """Whether the first cell is a whole number, too small for a GPS time."""
        return self.cells[0].isdigit() and len(self.cells[0]) < 9

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message.rstrip('.')}.")

    def read(self, column: int, parse: Callable[[Any], float] = units.number) -> float:
        if column >= len(self.cells):
            raise self.error(f"found {len(self.cells)} column(s), but at least {column + 1} are wanted")
        try:
            return parse(self.cells[column])
        except ValueError as error:
            raise self.error(f"column {(self.order[column] if self.order else column) + 1}: {error}") from None


def _separator(line: str) -> str:
    """The one that ends the first cell, so that a label may hold any of the others. Empty for spaces."""
    first = re.match(r'("[^"]*"|[^\s;]*?\d,\d[^\s;,]*(?=\s*[;\t]|\s+[-+\d])|[^\s,;]*) *([,;\t]?)', line)
    return first[2] if first else ""


def _cells(line: str) -> list[str]:
    separator = _separator(line)
    if separator in (",", ";"):
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    else:
        cells = [cell.strip('"') for cell in line.split()]
    while cells and not cells[-1]:
        cells.pop()
    if separator != ",":
        # "1,500" could be either a decimal comma or a thousands separator: left alone, it is refused later.
        decimal = [bool(_DECIMAL_COMMA.fullmatch(cell)) and not _THOUSANDS.fullmatch(cell) for cell in cells]
        cells = [cell.replace(",", ".") if flag else cell for cell, flag in zip(cells, decimal, strict=True)]
    return cells


def _numbers_and_words(text: str) -> tuple[int, int]:
    numeric = [bool(_STARTS_AS_NUMBER.match(token)) for token in re.findall(r'[^\s,;"]+', text)]
    return sum(numeric), len(numeric) - sum(numeric)


def _alike(row: Row, other: Row) -> bool:
    """Whether both have the same numbers and labels after their first cell, with a fraction among the numbers."""
    ours, theirs = ([bool(_STARTS_AS_NUMBER.match(cell)) for cell in one.cells[1:]] for one in (row, other))
    return ours == theirs and any(re.match(r"\d+\.\d", cell) for cell in row.cells[1:])


def _header_names(header: str, first_row: str) -> list[str]:
    """A name may hold spaces, so the header is split as the rows are."""
    separator = _separator(first_row)
    names = next(csv.reader([header], delimiter=separator, skipinitialspace=True)) if separator else header.split()
    return [name.strip(' "').lower() for name in names]


def _by_header(names: list[str], rows: list[Row], columns: Sequence[str]) -> list[Row]:
    """The rows without an index column, and in the order of `columns` if the header names just those."""
    if any(len(row.cells) != len(names) for row in rows):
        return rows
    order = list(range(len(names)))[1 if len(names) > 1 and _INDEX.fullmatch(names[0]) else 0 :]
    named = [[place for place in order if re.search(pattern, names[place])] for pattern in columns[: len(order)]]
    if all(len(places) == 1 for places in named) and sorted(places[0] for places in named) == order:
        order = [places[0] for places in named]
    elif len(order) < len(names) and not all(row.starts_with_index for row in rows):
        return rows
    return [replace(row, cells=tuple(row.cells[place] for place in order), order=tuple(order)) for row in rows]


def read_table(path: str | PathLike[str], columns: Sequence[str] = ()) -> tuple[list[Row], list[str]]:
    """Read a table whose rows start with a number or a date. Lines of words above it are titles.

    `columns` are patterns for the names that a header may give the columns, in the order wanted.
    Returns the rows, and the header's lower-case name for each of their cells; no names if there is no header.
    """
    rows, contents = [], []
    for number, line in read_lines(path):
        content, *comment = COMMENT.split(line, maxsplit=1)
        content = _DATE_AND_TIME.sub(r"\1T\2", content)
        if cells := tuple(_cells(content)):
            contents.append(content)
            rows.append(Row(f"{path}, line {number}", cells, "".join(comment).removesuffix("*/").strip()))
    first = next((place for place, row in enumerate(rows) if _STARTS_AS_NUMBER.match(row.cells[0])), None)
    if first is None:
        raise InputError(f"{path} holds no rows that start with a number.")
    width = sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in rows[first].cells)
    for place, row in enumerate(rows):
        # A title may hold a number or two, but one with a row's worth of them is a damaged row.
        numbers, words = _numbers_and_words(" ".join(row.cells))
        is_damaged = numbers >= max(1, width - 1) and (numbers >= min(words, 3) or _alike(row, rows[first]))
        is_title = place < first and not is_damaged
        if not is_title and not _STARTS_AS_NUMBER.match(row.cells[0]):
            raise row.error(f"found {row.cells[0]!r}, but a number is wanted. Start a title or remark with #")
    names = _header_names(*contents[first - 1 : first + 1]) if first else []
    rows = _by_header(names, rows[first:], columns)
    return rows, [names[place] for place in rows[0].order]
