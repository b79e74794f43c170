"""The reference of the search file's keys, for `help(Search)` and for the manual, made from their descriptions.

After a change to a key, run: python -m bwdask.search.reference docs/search-file.md
"""

import inspect
import json
import re
import sys
import textwrap
from pathlib import Path

from pydantic.fields import FieldInfo

from bwdask.search.sections import TABLES, Tables

_START = "<!-- From here to the end of the keys is written by: python -m bwdask.search.reference THIS_FILE -->"
_END = "<!-- The end of the keys. -->"
# help() indents a docstring, and the result should still fit a terminal of 120 columns.
_HELP_WIDTH = 110


def _keys(table: str) -> dict[str, FieldInfo]:
    """Return a table's keys, without the tables within it."""
    return {name: key for name, key in TABLES[table].model_fields.items() if f"{table}.{name}" not in TABLES}


def _summary(table: str) -> str:
    return " ".join((inspect.getdoc(TABLES[table]) or "").split())


def _default(key: FieldInfo) -> str:
    """Return "required", "optional", or the default as it is written in a search file."""
    if key.is_required():
        return "required"
    if key.default in (None, "", (), {}):
        return "optional"
    return f"`{json.dumps(key.default)}`"


def as_markdown() -> str:
    """Return a heading, a summary and a table of keys for each table of the search file."""
    lines = []
    for table in TABLES:
        heading = f"[[{table}]]" if table == "injection" else f"[{table}]"
        lines += [f"### `{heading}`", "", _summary(table), "", "| Key | Meaning | Default |", "|---|---|---|"]
        lines += [f"| `{name}` | {key.description} | {_default(key)} |" for name, key in _keys(table).items()]
        lines.append("")
    return "\n".join(lines).replace("(search-file.md#", "(#")


def _paragraph(markdown: str, first_indent: str, indent: str) -> str:
    """Wrap text for a docstring, which has no use for the manual's links."""
    text = re.sub(r"\[([^][]+)\]\([^()]+\)", r"\1", markdown)
    return textwrap.fill(
        text, _HELP_WIDTH, initial_indent=first_indent, subsequent_indent=indent, break_on_hyphens=False
    )


def as_parameters() -> str:
    """Return the Parameters section of a NumPy docstring, with one parameter for each table."""
    lines = []
    for parameter, field in Tables.model_fields.items():
        kind = "list of dict" if parameter == "injection" else "dict"
        lines.append(f"{parameter} : {kind}" + ("" if field.is_required() else ", optional"))
        for table in TABLES:
            if table.partition(".")[0] != parameter:
                continue
            inner_name = table.partition(".")[2]
            label = f"`{inner_name}` (optional) is a dict of its own: " if inner_name else ""
            lines += [_paragraph(label + _summary(table), "    ", "    "), ""]
            for name, key in _keys(table).items():
                default = _default(key).replace("`false`", "`False`")
                default = f"default {default}" if default.startswith("`") else default
                lines.append(_paragraph(f"`{name}` ({default}): {key.description}", "    - ", "      "))
            lines.append("")
    return "\n".join(lines).rstrip()


def with_current_keys(page: str) -> str:
    """Return the text of the manual's page, with the part between its two marks written anew."""
    before, rest = page.split(_START)
    _, after = rest.split(_END)
    return f"{before}{_START}\n\n{as_markdown()}\n{_END}{after}"


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_current_keys(path.read_text(encoding="utf-8")), encoding="utf-8")
