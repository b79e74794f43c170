"""The one reader of text files and text tables, in the forms that people really save them."""

import codecs
import csv
import gzip
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

from bwdask.errors import InputError
from bwdask.search import units

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|/\*")
_STARTS_AS_NUMBER = re.compile(r"[-+−]?\.?\d|(?i:nan|[-+]?inf)$")
_DATE_AND_TIME = re.compile(r"(\d{4}-\d\d-\d\d) +(\d\d:\d\d)")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero beside every ASCII character.
    for start, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if raw[start::2].count(0) > len(raw) / 4:
            return encoding
    return "utf-8-sig"


def read_text(path: str | PathLike[str], exact: bool = False) -> str:
    """A file's text with Unix line ends, through gzip, byte-order marks and UTF-16.

    Bytes of a legacy code page are replaced, which can only affect comments and labels. With `exact`,
    they are refused unless they are in a comment.
    """
    try:
        raw = Path(path).read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    text = raw.decode(_encoding(raw), errors="replace").removesuffix("\x1a").replace("\ufeff", "")
    if "\0" in text:
        raise InputError(f"{path} is a binary file, but text is wanted.")
    text = re.sub(r"\r+\n|\r", "\n", text).replace("\xa0", " ")
    if exact and (unknown := re.search(r"^[^#\n]*\ufffd", text, re.MULTILINE)):
        line = text.count("\n", 0, unknown.end()) + 1
        raise InputError(f"{path}, line {line}: the text is in an unknown code page. Save the file as UTF-8.")
    return text


def read_lines(path: str | PathLike[str]) -> list[tuple[int, str]]:
    """The number and trimmed text of each line that is neither blank nor a comment."""
    numbered = enumerate((line.strip() for line in read_text(path).split("\n")), 1)
    return [(number, line) for number, line in numbered if line.strip(',;"\t ') and not _COMMENT.match(line)]


@dataclass(frozen=True)
class Row:
    """A row of a table, with its trailing comment and its place for error messages."""

    place: str
    cells: tuple[str, ...]
    comment: str

    def error(self, message: str) -> InputError:
        return InputError(f"{self.place}: {message.rstrip('.')}.")

    def read(self, column: int, parse: Callable[[Any], float] = units.number) -> float:
        if column >= len(self.cells):
            raise self.error(f"found {len(self.cells)} column(s), but at least {column + 1} are wanted")
        try:
            return parse(self.cells[column])
        except ValueError as error:
            raise self.error(f"column {column + 1}: {error}") from None


def _cells(line: str) -> list[str]:
    line = _DATE_AND_TIME.sub(r"\1T\2", line)
    # The separator is the one that ends the first cell, so that a label may hold any of the others.
    first = re.match(r'("[^"]*"|[^\s;]*?\d,\d[^\s;,]*(?=\s*[;\t]|\s+[-+\d])|[^\s,;]*) *([,;\t]?)', line)
    separator = first[2] if first else ""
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


def read_table(path: str | PathLike[str]) -> list[Row]:
    """Read a table whose rows start with a number or a date. Lines of words above it are titles."""
    rows = []
    for number, line in read_lines(path):
        content, *comment = _COMMENT.split(line, maxsplit=1)
        if cells := tuple(_cells(content)):
            rows.append(Row(f"{path}, line {number}", cells, "".join(comment).removesuffix("*/").strip()))
    first = next((place for place, row in enumerate(rows) if _STARTS_AS_NUMBER.match(row.cells[0])), None)
    if first is None:
        raise InputError(f"{path} holds no rows that start with a number.")
    columns = sum(bool(_STARTS_AS_NUMBER.match(cell)) for cell in rows[first].cells)
    for place, row in enumerate(rows):
        # A title may hold a number or two, but one with a row's worth of them is a damaged row.
        numbers, words = _numbers_and_words(" ".join(row.cells))
        is_title = place < first and not (numbers >= max(1, columns - 1) and numbers >= min(words, 3))
        if not is_title and not _STARTS_AS_NUMBER.match(row.cells[0]):
            raise row.error(f"found {row.cells[0]!r}, but a number is wanted. Start a title or remark with #")
    return rows[first:]
