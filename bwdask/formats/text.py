"""The one reader of text files, in the encodings that people really save them in."""

import codecs
import gzip
import re
import zlib
from os import PathLike
from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.paths import expanded

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//|/\*")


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
        raw = Path(expanded(path)).read_bytes()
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


def read_lines(path: str | PathLike[str], comments: bool = False) -> list[tuple[int, str]]:
    """The number and trimmed text of each line that is not blank, and no comment unless those are wanted."""
    numbered = enumerate((line.strip() for line in read_text(path).split("\n")), 1)
    filled = ((number, line) for number, line in numbered if line.strip(',;"\t '))
    return [(number, line) for number, line in filled if comments or not COMMENT.match(line)]
