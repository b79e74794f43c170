"""Segment lists in JSON, from GWOSC's timeline and from the segment database."""

import json
import re
from os import PathLike
from typing import Any

from bwdask.errors import InputError
from bwdask.formats.rows import Row
from bwdask.formats.text import COMMENT, read_text


def _pair(entry: Any) -> Any:
    return [entry.get("start"), entry.get("stop", entry.get("end"))] if isinstance(entry, dict) else entry


def json_rows(path: str | PathLike[str]) -> list[Row] | None:
    """A row of start and end for each segment, or None if the file is not JSON."""
    # Blank lines stay in the place of comments, for the line numbers of errors.
    lines = read_text(path).split("\n")
    text = "\n".join("" if COMMENT.match(line.lstrip()) or line.startswith("```") else line for line in lines)
    if not re.match(r'\s*(\{\s*["}]|\[\s*[\[{\]])', text):
        return None
    try:
        content = json.loads(text)
    except ValueError as error:
        raise InputError(f"{path} starts as JSON, but is damaged: {error}. Fetch it again.") from None
    if isinstance(content, dict):
        if content.get("next") or content.get("previous"):
            raise InputError(f"{path} is one page of a longer segment list. Join every page's results in one list.")
        content = next((content[key] for key in ("segments", "results", "active") if key in content), None)
    if not isinstance(content, list) or not content:
        raise InputError(f'{path} holds no segments. In JSON, "segments": [[start, end], ...] is wanted.')
    rows = []
    for number, entry in enumerate(content, 1):
        if not isinstance(pair := _pair(entry), list) or len(pair) != 2:
            raise InputError(f"{path}, segment {number}: found {entry!r}, but a start and an end are wanted.")
        rows.append(Row(f"{path}, segment {number}", tuple(map(str, pair)), ""))
    return rows
