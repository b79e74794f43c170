"""The one reader of text tables: their separators, titles and headers."""

import csv
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.headers import Layout, header_names
from bwdask.formats.text import COMMENT, read_lines

_STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d|(?i:nan|[-+]?inf)$")
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) +(\d\d:\d\d)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_INDEX = re.compile(r"|index|idx|id|no\.?|row|seg|segment|unnamed: 0")
_MJD = re.compile(r"(?i)(\d) +(MJD|JD|BJD)\b|(\d|JD) +(UTC|TAI|TT|TDB)\b")
# Columns that can say which rows count.
_SELECTOR = re.compile(r"flag|active|valid|good|bad|science|veto|quality|stat(e|us)|^(ok|use|keep|ifo|det|detector)$")
_NO = ("0", "0.0", "false", "no", "n", "bad", "off")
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


def _cells(line: str, known: str = "") -> list[str]:
    """Tabs count as spaces, unless they are the `known` separator."""
    separator = known or _separator(line)
    if separator in (",", ";") or known:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    else:
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+', line)]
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


def _without_index(names: list[str], rows: list[Row]) -> tuple[list[Row], list[str]]:
    """For a header that fits no layout: the columns stay in their order."""
    if any(len(row.cells) != len(names) for row in rows):
        return rows, []
    skip = len(names) > 1 and bool(_INDEX.fullmatch(names[0])) and all(row.starts_with_index for row in rows)
    order = tuple(range(skip, len(names)))
    return [replace(row, cells=row.cells[skip:], order=order) for row in rows], names[skip:]


def _check_selectors(names: list[str], rows: list[Row], order: tuple[int, ...]) -> None:
    for place, name in enumerate(names):
        if place in order or not _SELECTOR.search(name):
            continue
        values = ["".join(row.cells[place : place + 1]).lower() for row in rows]
        for row, value in zip(rows, values, strict=True):
            if value != values[0] or (value in _NO) != bool(re.search("bad|veto", name)):
                raise row.error(
                    f"found {name} = {value!r}, so not every row may be meant. Keep those that are, and drop the column"
                )


def _picked(names: list[str], rows: list[Row], order: tuple[int, ...]) -> list[Row]:
    """The cells of a layout. A last column of text may spill over, as a label with spaces does."""
    picked, last = [], len(names) - 1
    for row in rows:
        cells = row.cells
        if len(cells) > len(names):
            if _STARTS_AS_NUMBER.match(cells[last]) and all(map(_STARTS_AS_NUMBER.match, cells[last:])):
                raise row.error(f"found {len(cells)} column(s), but the header names {len(names)}")
            cells = (*cells[:last], " ".join(cells[last:]))
        cells += ("",) * (len(names) - len(cells))
        picked.append(replace(row, cells=tuple(cells[place] for place in order), order=order))
    return picked


def _shared_separator(header: str, body: list[str]) -> str:
    """The comma or semicolon that cuts the header and every row alike, though a first cell may hold spaces."""
    for separator in ";,":
        widths = {len(next(csv.reader([line], delimiter=separator))) for line in (header, *body)}
        if len(widths) == 1 and widths != {1}:
            return separator
    return ""


def _named_table(
    lines: list[tuple[int, str]], rows: dict[int, tuple[str, Row]], layouts: tuple[Layout, ...]
) -> tuple[list[Row], list[str]] | None:
    """The table under the header, which may be a comment, if that names the columns of a layout."""
    start = next((n for n, (_, row) in rows.items() if _is_row(row)), None)
    if start is None:
        return None
    body = [entry for number, entry in rows.items() if number >= start]
    guess = "\t" if "\t" in body[0][0] and not _separator(body[0][0]).strip() else _separator(body[0][0])
    for number, line in reversed([(number, line) for number, line in lines if number < start][-3:]):
        shared = _shared_separator(line, [text for text, _ in body])
        separator = shared or guess
        names = header_names(line.lstrip("#%/* ").removesuffix("*/"), separator)
        tabs = separator == "\t" and "\t" in line and all(text.count("\t") < len(names) for text, _ in body)
        known = "\t" if tabs else shared
        table = [replace(row, cells=tuple(_cells(text, known))) if known else row for text, row in body]
        # Where a name or a remark may be several words, only an equal count shows that each has its cell.
        width = len(table[0].cells)
        is_header = len(names) == width or (number in rows and (tabs or separator in (",", ";")))
        for layout in layouts if is_header and not any(map(_is_value, names)) else ():
            if (order := layout.order(names)) and max(order[: layout.required]) < width:
                _check_selectors(names, table, order)
                order = tuple(place for place in order if any(place < len(row.cells) for row in table))
                return _picked(names, table, order), [names[place] for place in order]
        if number in rows:
            break
    return None


def _is_value(cell: str) -> bool:
    return bool(_STARTS_AS_NUMBER.match(cell)) and " " not in cell


def _is_row(row: Row) -> bool:
    """Unlike a title, which may hold a year."""
    parts = (part.strip() for cell in row.cells for part in [cell, *re.split("[,;]", cell)[1:]])
    return _is_value(row.cells[0]) or any(re.match(r"\d{9}|\d*\.\d|\d+e-\d", part) for part in filter(_is_value, parts))


def read_table(path: str | PathLike[str], *layouts: Layout) -> tuple[list[Row], list[str]]:
    """Read a table. Lines of words above it are titles.

    If a header names the columns of one of the `layouts`, the rows hold just those, in its order. Otherwise they
    must start with a number or a date. Returns the rows, and the header's lower-case name for each cell, if any.
    """
    lines, numbered = read_lines(path, comments=True), {}
    for number, line in lines:
        content, *comment = COMMENT.split(line, maxsplit=1)
        content = _DATE_AND_TIME.sub(r"\1T\2", content)
        content = _MJD.sub(r"\1\2\3\4", _MJD.sub(r"\1\2\3\4", content))
        if cells := tuple(_cells(content)):
            remark = "".join(comment).removesuffix("*/").strip()
            numbered[number] = content, Row(f"{path}, line {number}", cells, remark)
    if named := _named_table(lines, numbered, layouts):
        return named
    contents, rows = [content for content, _ in numbered.values()], [row for _, row in numbered.values()]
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
    return _without_index(header_names(contents[first - 1], _separator(contents[first])) if first else [], rows[first:])
