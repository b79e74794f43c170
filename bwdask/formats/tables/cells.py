"""Cutting a table's text into records, and a record into its cells and its comment.

A record is a line, or several lines if a quoted cell holds line breaks.
"""

import csv
import re
from os import PathLike

from bwdask.errors import InputError
from bwdask.formats.text import COMMENT, read_text

# Far more characters than a row of any table needs. The limit bounds the time that the patterns below can take.
_LONGEST_RECORD = 10_000

_STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d|(?i:nan|[-+]?inf)$")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_FIRST_CELL = re.compile(
    r"""
    (?: "(?:[^"]|"")*+"                                   # a quoted cell,
      | [^\s;]*?\d,\d[^\s;,]* (?=\s*[;\t] | \s+[-+\d])    # a number with a decimal comma,
      | [^\s,;]*                                          # or any other cell
    )
    [ ]* (?P<separator>[,;\t]?)
    """,
    re.VERBOSE,
)

# Within a quoted cell, two quotes stand for one. A quote opens a cell only at its start, and closes it only at its end.
_QUOTED_TEXT = r'(?:[^"]|"")*+'
_OPENING_QUOTE = r'(?<![^\s,;])"'
_CLOSING_QUOTE = r'"(?![^\s,;])'
_QUOTED_CELL_OR_COMMENT = re.compile(
    f"{_OPENING_QUOTE}(?!{COMMENT.pattern}){_QUOTED_TEXT}{_CLOSING_QUOTE}|(?P<marker>{COMMENT.pattern})"
)
_UNCLOSED_CELL = re.compile(f"{_OPENING_QUOTE}{_QUOTED_TEXT}$")
_QUOTED_CELL = re.compile(_OPENING_QUOTE + _QUOTED_TEXT + _CLOSING_QUOTE)
_WORD = re.compile(rf'"{_QUOTED_TEXT}"|\S+')
_END_OF_QUOTED_CELL = re.compile(_QUOTED_TEXT + _CLOSING_QUOTE)


def starts_as_number(cell: str) -> bool:
    """Whether a cell starts with a number, as "60", "2019-04-01" and "60 Hz mains" do."""
    return bool(_STARTS_AS_NUMBER.match(cell))


def is_value(cell: str) -> bool:
    """Whether a cell is a number or a date, rather than words."""
    return starts_as_number(cell) and " " not in cell


def find_separator(text: str) -> str:
    """Return the comma, semicolon or tab that ends the first cell, or "" for spaces.

    Only the first cell is looked at, so a label further on may hold any of these characters.
    """
    match = _FIRST_CELL.match(text)
    return match["separator"] if match else ""


def _with_decimal_point(cell: str) -> str:
    # In "1,500" the comma could be a thousands separator. Such a cell is left as it is, and is refused later.
    if _DECIMAL_COMMA.fullmatch(cell) and not _THOUSANDS.fullmatch(cell):
        return cell.replace(",", ".")
    return cell


def split_cells(text: str, known_separator: str = "") -> tuple[str, ...]:
    """Split a record into cells, and drop empty cells at its end. A tab counts as a space unless it is known."""
    separator = known_separator or find_separator(text)
    if known_separator or separator in (",", ";"):
        fields = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
        cells = [field.strip() for field in fields]
    else:
        cells = [word.strip('"').replace('""', '"') for word in _WORD.findall(text)]
    while cells and not cells[-1]:
        cells.pop()
    if separator == ",":
        return tuple(cells)
    return tuple(map(_with_decimal_point, cells))


def split_comment(record: str) -> tuple[str, str]:
    """Split a record into the text of its cells and its comment. A # or % in the midst of a quoted cell is text."""
    for match in _QUOTED_CELL_OR_COMMENT.finditer(record):
        if match["marker"]:
            comment = record[match.end() :].removesuffix("*/").strip()
            return record[: match.start()], comment
    return record, ""


def _leaves_a_cell_open(record: str) -> bool:
    """Whether the record ends within a quoted cell. A lone quote at its end is a ditto mark, and opens nothing."""
    outside_quotes = _QUOTED_CELL.sub("x", record)
    unclosed = _UNCLOSED_CELL.search(outside_quotes)
    if not unclosed or not unclosed[0].strip('",; \t'):
        return False
    return not COMMENT.search(outside_quotes[: unclosed.start()])


def _closing_line(lines: list[tuple[int, str]], opening: int) -> int | None:
    """Return the index of the line that closes the quoted cell which `lines[opening]` leaves open, if any does."""
    for index in range(opening + 1, len(lines)):
        _, line = lines[index]
        if '"' in line.replace('""', ""):
            return index if _END_OF_QUOTED_CELL.match(line) else None
    return None


def _count_leading_values(text: str, separator: str) -> int:
    cells = text.split(separator if separator.strip() else None)
    count = 0
    while count < len(cells) and is_value(cells[count].strip(' "')):
        count += 1
    return count


def _require_no_row_within_quotes(path: str | PathLike[str], lines: list[tuple[int, str]]) -> None:
    """Refuse a cell over these lines if one of them could be a row, which two stray quotes would hide in silence."""
    first_number, first_line = lines[0]
    separator = find_separator(first_line)
    values_in_a_row = _count_leading_values(first_line, separator)
    for number, line in lines[1:]:
        if 0 < values_in_a_row <= _count_leading_values(line, separator):
            raise InputError(
                f"{path}, line {number}: this looks like a row, but it is inside the quotes that open on line "
                f"{first_number}. Close them there, or put the quoted text on one line."
            )


def _require_short(path: str | PathLike[str], number: int, record: str) -> None:
    if len(record) > _LONGEST_RECORD and not COMMENT.match(record):
        raise InputError(
            f"{path}, line {number}: found {len(record):,} characters, but a row of a table is wanted. "
            "Put each row on a line of its own."
        )


def read_records(path: str | PathLike[str]) -> dict[int, str]:
    """Read a table's records, comments included, by the number of the line on which each starts."""
    numbered = enumerate(read_text(path).split("\n"), 1)
    lines = [(number, line.strip()) for number, line in numbered if line.strip()]
    records = {}
    first = 0
    while first < len(lines):
        number, record = lines[first]
        _require_short(path, number, record)
        record = record[:_LONGEST_RECORD]
        last = first
        while '"' in record and _leaves_a_cell_open(record):
            closing = _closing_line(lines, last)
            if closing is None:
                break
            last = closing
            _require_no_row_within_quotes(path, lines[first : last + 1])
            record = " ".join(line for _, line in lines[first : last + 1])
            _require_short(path, number, record)
        # A spreadsheet saves an empty row as its separators, and a table pasted from Markdown has a fence.
        if record.strip(',;"\t ') and not record.startswith("```"):
            records[number] = record
        first = last + 1
    return records
