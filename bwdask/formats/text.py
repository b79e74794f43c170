"""The one reader of text files, in the encodings that people really save them in."""

import codecs
import gzip
import io
import re
import zlib
from os import PathLike

from bwdask.errors import InputError
from bwdask.formats.paths import expanded

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GZIP_MARK = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
# About twice the largest useful file, which is a list of the 10 million timestamps that a simulation allows.
_MAX_BYTES = 256 * 2**20
# The start of a comment. A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|/\*")


def _read_bytes(path: str | PathLike[str]) -> bytes:
    """Return a file's content, unzipped if need be."""
    try:
        with open(expanded(path), "rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if content.startswith(_GZIP_MARK):
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(_MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None
    if len(content) > _MAX_BYTES:
        raise InputError(f"{path} holds over {_MAX_BYTES // 2**20} MB, but a smaller text file is wanted.")
    return content


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark shows as a zero beside every ASCII character.
    for first_zero, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if content[first_zero::2].count(0) > len(content) / 4:
            return encoding
    return "utf-8-sig"


def _with_unix_line_ends(text: str) -> str:
    # Repeated conversions leave several returns before a line feed. The look-behind keeps the search linear.
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n")


def read_text(path: str | PathLike[str], exact: bool = False) -> str:
    """Return a file's text with Unix line ends, through gzip, byte-order marks and UTF-16.

    Bytes of a legacy code page are replaced, which can only affect comments and labels. With `exact`,
    they are refused unless they are in a comment.
    """
    content = _read_bytes(path)
    text = content.decode(_encoding(content), errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is a binary file, but text is wanted.")
    text = text.removesuffix(_DOS_END_OF_FILE)
    text = text.replace("\N{BYTE ORDER MARK}", "").replace("\N{NO-BREAK SPACE}", " ")
    text = _with_unix_line_ends(text)

    replaced = re.search(r"^[^#\n]*\N{REPLACEMENT CHARACTER}", text, re.MULTILINE) if exact else None
    if replaced:
        line = text.count("\n", 0, replaced.end()) + 1
        raise InputError(f"{path}, line {line}: the text is in an unknown code page. Save the file as UTF-8.")
    return text


def read_lines(path: str | PathLike[str], comments: bool = False) -> list[tuple[int, str]]:
    """Return the number and trimmed text of each line that is not blank. Comments are left out unless `comments`."""
    lines = []
    for number, untrimmed in enumerate(read_text(path).split("\n"), start=1):
        line = untrimmed.strip()
        # A spreadsheet saves an empty row as its separators.
        is_blank = not line.strip(',;"\t ')
        if not is_blank and (comments or not COMMENT.match(line)):
            lines.append((number, line))
    return lines
