"""A whole search, from a file or from Python, with errors that point at the key."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import tomli_w
from pydantic import BaseModel, ValidationError

from bwdask.data.text import read_text
from bwdask.errors import InputError, suggest
from bwdask.search.fields import Section
from bwdask.search.sections import Bank, Data, Injection, Segments, Simulate, Space, Target, Toplist

if TYPE_CHECKING:
    from bwdask.forecast.plan import Plan

_TABLES: dict[str, type[Section]] = {
    "target": Target,
    "data": Data,
    "data.simulate": Simulate,
    "segments": Segments,
    "space": Space,
    "bank": Bank,
    "toplist": Toplist,
    "injection": Injection,
}


class _Tables(Section):
    target: Target
    data: Data
    segments: Segments
    space: Space
    bank: Bank
    toplist: Toplist = Toplist()
    injection: tuple[Injection, ...] = ()


class Search(_Tables):
    """A search. Each keyword is a table of the search file, as a dictionary with the same keys.

    Relative paths start from the working folder. Bad input raises `InputError`.
    """

    def __init__(self, **tables: Any) -> None:
        super().__init__(**dict(_validated(tables)))

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a search file. Relative paths in it start from the file's folder."""
        text = read_text(path, exact=True)
        try:
            tables = tomllib.loads(text)
        except tomllib.TOMLDecodeError as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Text goes in straight quotes, and decimals take a point."
            ) from None
        return cls(**dict(_validated(tables, Path(path), text)))

    def to_dict(self) -> dict[str, Any]:
        """The tables as plain data, in seconds and radians, with absolute paths."""
        return _plain(self)

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write a search file that reads back as this search. An existing file is never overwritten."""
        write_new_file(path, tomli_w.dumps(self.to_dict()))

    def replace(self, **tables: Any) -> Self:
        """A copy with some keys changed: ``search.replace(bank={"max_mismatch": 0.1})``. None removes a key."""
        merged = self.to_dict()
        for name, change in tables.items():
            merged[name] = _plain(merged.get(name, {}) | change) if isinstance(change, dict) else change
        return type(self)(**merged)

    def plan(
        self, *, asd: Any = None, mismatch: Any = None, false_alarm: float = 1e-10, star: dict[str, float] | None = None
    ) -> "Plan":
        """Check the search, and say what it will cost and reach. Reads SFT headers at most.

        Depths are for `false_alarm` a template, and for the measured `mismatch` values if given. With `asd`, a
        noise-curve file or one for each detector, the plan compares h0 with the torque balance of Sco X-1,
        or of a `star` with another `flux` (erg / cm^2 / s), `mass` (solar), `radius` or `lever` arm (km).
        """
        from bwdask.forecast.plan import make_plan

        return make_plan(self, asd, mismatch, false_alarm, star)


def write_new_file(path: str | PathLike[str], text: str) -> None:
    """Write text to a file that does not exist yet."""
    try:
        with open(path, "x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another name.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel | dict):
        return {key: _plain(item) for key, item in dict(value).items() if item is not None and _is_set(item)}
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value


def _is_set(value: Any) -> bool:
    return not isinstance(value, dict | tuple) or len(value) > 0


def _validated(tables: dict[str, Any], path: Path | None = None, text: str = "") -> _Tables:
    try:
        return _Tables.model_validate(tables, context={"folder": path.absolute().parent if path else None})
    except ValidationError as error:
        raise InputError("\n".join(_explain(error, path, text))) from None


def _explain(error: ValidationError, path: Path | None, text: str) -> Iterator[str]:
    # An unknown key comes first: it is usually the cause of a missing one.
    for fault in sorted(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"):
        keys = [key for key in fault["loc"] if isinstance(key, str) and key != "[key]"]
        line = _line_of(fault["loc"], text)
        place = (f"{path}, line {line}: " if line else f"{path}: ") if path else ""
        cause = _cause(fault, keys)
        yield f"{place}{'.'.join(keys)}: {cause}" + ("" if cause[-1] in ".?" else ".")


def _cause(fault: Mapping[str, Any], keys: list[str]) -> str:
    if fault["type"] == "extra_forbidden":
        homes = [f"[{name}]" for name, table in _TABLES.items() if keys[-1] in table.model_fields]
        known = _TABLES.get(".".join(keys[:-1]), _Tables).model_fields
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
