"""A whole search, from a file or from Python, with errors that point at the key."""

import tomllib
from os import PathLike
from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import BaseModel, ValidationError

from bwdask.errors import InputError
from bwdask.formats.output import write_new_file
from bwdask.formats.paths import expanded
from bwdask.formats.text import read_text
from bwdask.formats.values import plain
from bwdask.search.messages import explain
from bwdask.search.sections import Tables


class Search(Tables):
    """What the user asks for. The public `bwdask.Search` adds the plan."""

    def __init__(self, **tables: Any) -> None:
        super().__init__(**dict(_validated(plain(tables))))

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a search file. Relative paths in it start from the file's folder."""
        path = expanded(path)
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
        for name, change in plain(tables).items():
            merged[name] = _plain(merged.get(name, {}) | change) if isinstance(change, dict) else change
        return type(self)(**merged)


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel | dict):
        return {key: _plain(item) for key, item in dict(value).items() if item is not None and _is_set(item)}
    return [_plain(item) for item in value] if isinstance(value, tuple | list) else value


def _is_set(value: Any) -> bool:
    return len(value) > 0 if isinstance(value, dict | tuple) else value is not False


def _validated(tables: dict[str, Any], path: Path | None = None, text: str = "") -> Tables:
    try:
        return Tables.model_validate(tables, context={"folder": path.absolute().parent if path else None})
    except ValidationError as error:
        raise InputError("\n".join(explain(error, path, text))) from None
