"""pydantic's findings, as messages that name the file, the line, the key and the remedy."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from bwdask.errors import suggest
from bwdask.search.sections import TABLES, Tables

# pydantic's path to a value: the names of tables and keys, and positions in lists.
Location = tuple[int | str, ...]


def explain(error: ValidationError, path: Path | None, text: str) -> Iterator[str]:
    """Yield one message for each fault. `text` is the content of the file at `path`, if there is a file."""
    # An unknown key comes first, as it is usually the cause of a missing one.
    faults = sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
    for fault in faults:
        keys = [key for key in fault["loc"] if isinstance(key, str) and key != "[key]"]
        cause = _cause(fault, keys)
        if not cause.endswith((".", "?")):
            cause += "."
        message = f"{'.'.join(keys)}: {cause}"
        line = _line_number(fault["loc"], text)
        if path and line:
            yield f"{path}, line {line}: {message}"
        elif path:
            yield f"{path}: {message}"
        else:
            yield message


def _advice_on_unknown_key(keys: list[str]) -> str:
    *parents, key = keys
    homes = [f"[{name}]" for name, table in TABLES.items() if key in table.model_fields]
    if homes:
        return f"It belongs in {' or '.join(homes)}"
    table = TABLES.get(".".join(parents), Tables)
    return suggest(key, table.model_fields)


def _cause(fault: Mapping[str, Any], keys: list[str]) -> str:
    if fault["type"] == "extra_forbidden":
        return f"unknown key. {_advice_on_unknown_key(keys)}"
    if fault["type"] == "missing":
        return "this key is missing, and has no default"
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if keys == ["injection"]:
        return "a list of tables is wanted: write [[injection]], with double brackets"
    if fault["type"] == "model_type":
        return f"found {fault['input']!r}, but a table is wanted"
    # pydantic's own words, such as "Input should be a valid tuple". TOML calls that a list.
    wanted = fault["msg"].replace("tuple", "list")
    return f"found {fault['input']!r}, but {wanted[:1].lower()}{wanted[1:]}"


def _line_number(location: Location, text: str) -> int:
    """Return the number of the line that holds a key, or failing that its table, or else 0.

    Each name in `location` is looked for below the line on which the name before it was found.
    """
    lines = list(enumerate(text.split("\n"), start=1))
    is_injection = len(location) > 1 and location[0] == "injection" and isinstance(location[1], int)
    found = 0
    for name in location:
        if isinstance(name, int):
            continue
        header = rf"\[+([\w.]+\.)?{re.escape(name)}[\].]"
        assignment = rf"{re.escape(name)}\s*="
        pattern = re.compile(rf"\s*({header}|{assignment})")
        matches = [number for number, line in lines[found:] if pattern.match(line)]
        # [[injection]] is repeated, and the location says which one is meant.
        occurrence = int(location[1]) if is_injection and name == "injection" else 0
        if occurrence < len(matches):
            found = matches[occurrence]
    return found
