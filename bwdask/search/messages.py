"""pydantic's findings as messages that name the file, the line, the key and the remedy."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bwdask.errors import suggest
from bwdask.search.sections import TABLES, Tables


def explain(error: ValidationError, path: Path | None, text: str) -> Iterator[str]:
    # An unknown key comes first: it is usually the cause of a missing one.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        keys = [key for key in fault["loc"] if isinstance(key, str) and key != "[key]"]
        line = _line_of(fault["loc"], text)
        place = (f"{path}, line {line}: " if line else f"{path}: ") if path else ""
        cause = _cause(fault, keys)
        yield f"{place}{'.'.join(keys)}: {cause}" + ("" if cause[-1] in ".?" else ".")


def _cause(fault: Mapping[str, Any], keys: list[str]) -> str:
    if fault["type"] == "extra_forbidden":
        homes = [f"[{name}]" for name, table in TABLES.items() if keys[-1] in table.model_fields]
        known = TABLES.get(".".join(keys[:-1]), Tables).model_fields
        offer = suggest(keys[-1], known)
        return "unknown key. " + (f"It belongs in {' or '.join(homes)}" if homes else offer)
    if fault["type"] == "missing":
        return "this key is missing, and has no default"
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if keys == ["injection"]:
        return "a list of tables is wanted: write [[injection]], with double brackets"
    if fault["type"] == "model_type":
        return f"found {fault['input']!r}, but a table is wanted"
    return f"found {fault['input']!r}, but {fault['msg'].lower()[:1]}{fault['msg'][1:].replace('tuple', 'list')}"


def _line_of(location: tuple[int | str, ...], text: str) -> int | None:
    """The line that holds a key, or failing that its table, found by following the path down the file."""
    lines, found = text.split("\n"), None
    for depth, key in enumerate(location):
        if isinstance(key, int):
            continue
        pattern = re.compile(rf"\s*(\[+([\w.]+\.)?{re.escape(key)}[\].]|{re.escape(key)}\s*=)")
        matches = [i + 1 for i, line in enumerate(lines) if i + 1 > (found or 0) and pattern.match(line)]
        following = location[depth + 1 : depth + 2]
        repeat = following[0] if key == "injection" and following and isinstance(following[0], int) else 0
        found = matches[repeat] if len(matches) > repeat else found
    return found
