"""From the globs, folders and list files that a user names to the SFT files themselves."""

import glob
import os
import struct
from collections.abc import Iterable, Iterator
from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.text import read_lines

_VERSION_BYTES = {struct.pack(f"{order}d", version) for order in "<>" for version in (1, 2, 3)}


def _is_sft(path: str) -> bool:
    """By name, so that a damaged SFT is refused rather than taken for a list; otherwise by content."""
    if path.lower().endswith(".sft"):
        return True
    try:
        with open(path, "rb") as file:
            start = file.read(64)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    return start[:8] in _VERSION_BYTES or b"\0\0\0\0" in start


def _matches(pattern: str) -> list[str]:
    return [pattern] if os.path.exists(pattern) else sorted(glob.glob(pattern, recursive=True))


def _in_folder(folder: str) -> list[str]:
    files = (path for path in Path(folder).rglob("*") if not path.is_dir() and not path.name.startswith("."))
    return sorted(path for path in map(str, files) if path.lower().endswith(".sft"))


def _in_list(path: str) -> Iterator[str]:
    listed = False
    for number, line in read_lines(path):
        entry = line.strip(",; \t").strip('"').removeprefix("file://localhost").removeprefix("file://")
        found = _matches(os.path.join(glob.escape(os.path.dirname(path)), os.path.expanduser(entry)))
        is_title = not listed and "/" not in entry and "." not in entry
        if not found and not is_title:
            raise InputError(f"{path}, line {number}: no SFT file matches {entry!r}.")
        listed = listed or bool(found)
        for match in found:
            yield from _in_folder(match) if os.path.isdir(match) else [match]


def find_sft_files(patterns: Iterable[str]) -> list[str]:
    """The sorted real paths of every file that the patterns name, each once."""
    files: set[str] = set()
    for pattern in patterns:
        found: list[str] = []
        for match in _matches(pattern):
            if os.path.isdir(match):
                found += _in_folder(match)
            else:
                found += [match] if _is_sft(match) else _in_list(match)
        if not found:
            raise InputError(
                f"No SFT files match {pattern!r}. Give a glob, a folder that holds *.sft files, or a list of paths; "
                "relative paths start from the search file's folder."
            )
        files.update(map(os.path.realpath, found))
    return sorted(files)
