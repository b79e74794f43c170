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
        checked = _validated(plain(tables))
        super().__init__(**dict(checked))

    @classmethod
    def from_file(cls, path: str | PathLike[str]) -> Self:
        """Read a search file.

        Parameters
        ----------
        path : str or path-like
            A TOML file. Relative paths in it start from the file's folder.

        Returns
        -------
        Search

        Raises
        ------
        InputError
            If the file cannot be read or used. The message names each fault, with its line.

        Examples
        --------
        >>> search = bwdask.Search.from_file("search.toml")
        >>> search.space.freq
        Interval(low=100.0, high=100.02)
        """
        path = expanded(path)
        text = read_text(path, exact=True)
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(
                f"{path} is not valid TOML: {error}. Text goes in straight quotes, and decimals take a point."
            ) from None
        checked = _validated(tables, Path(path), text)
        return cls(**dict(checked))

    def to_dict(self) -> dict[str, Any]:
        """Return the tables as plain data.

        Returns
        -------
        dict
            One entry for each table, in Hz, light-seconds, seconds, GPS seconds and radians, with absolute paths. Keys
            that are unset, empty or false are left out. ``Search(**tables)`` gives this search again.

        Examples
        --------
        >>> search.to_dict()["segments"]
        {'duration': 86400.0}
        """
        return _as_plain_data(self)

    def to_file(self, path: str | PathLike[str]) -> None:
        """Write a search file that reads back as this search.

        Parameters
        ----------
        path : str or path-like
            The file to write.

        Raises
        ------
        InputError
            If the file exists, as it is never overwritten, or if it cannot be written.

        Examples
        --------
        >>> search.to_file("copy.toml")
        >>> bwdask.Search.from_file("copy.toml") == search
        True
        """
        write_new_file(path, tomli_w.dumps(self.to_dict()))

    def replace(self, **tables: Any) -> Self:
        """Return a copy with some keys changed.

        Parameters
        ----------
        **tables : dict
            For each table to change, the keys and their new values. The table's other keys stay as they are. A value
            of None removes a key. `injection` and `data.simulate` are replaced whole.

        Returns
        -------
        Search
            A new search, checked like any other.

        Examples
        --------
        >>> hanford = search.replace(data={"detectors": ["H1"]}, bank={"max_mismatch": 0.2})
        >>> hanford.data.detectors
        ('H1',)
        """
        merged = self.to_dict()
        for name, change in plain(tables).items():
            if isinstance(change, dict):
                merged[name] = _as_plain_data(merged.get(name, {}) | change)
            else:
                merged[name] = change
        return type(self)(**merged)


def _is_set(value: Any) -> bool:
    if isinstance(value, dict | tuple):
        return len(value) > 0
    return value is not None and value is not False


def _as_plain_data(value: Any) -> Any:
    """Turn tables into dictionaries and tuples into lists, and leave out the keys that are not set.

    A store records this form, so a new key must be unset by default: older stores then still match their searches.
    """
    if isinstance(value, BaseModel | dict):
        return {key: _as_plain_data(item) for key, item in dict(value).items() if _is_set(item)}
    if isinstance(value, tuple | list):
        return [_as_plain_data(item) for item in value]
    return value


def _validated(tables: dict[str, Any], path: Path | None = None, text: str = "") -> Tables:
    """Check the tables. If they come from a file, `path` and its `text` place the faults and the relative paths."""
    folder = path.absolute().parent if path else None
    try:
        return Tables.model_validate(tables, context={"folder": folder})
    except ValidationError as error:
        raise InputError("\n".join(explain(error, path, text))) from None
