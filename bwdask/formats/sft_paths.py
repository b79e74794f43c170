"""From the globs, folders, lists and caches that a user names to the SFT files themselves."""

import os
import struct
from collections.abc import Iterable, Iterator
from functools import cache

from bwdask.errors import InputError
from bwdask.formats.paths import files_below, files_of_entry, first_bytes, listed_entry, matching, patterns_in
from bwdask.formats.text import read_lines

_VERSION_BYTES = {struct.pack(f"{order}d", version) for order in "<>" for version in (1, 2, 3)}


def _is_sft(path: str) -> bool:
    """By name, so that a damaged SFT is refused rather than taken for a list; otherwise by content."""
    if path.lower().endswith(".sft"):
        return True
    start = first_bytes(path, 64)
    return start[:8] in _VERSION_BYTES or b"\0\0\0\0" in start


def _in_folder(folder: str) -> list[str]:
    return files_below(folder, (".sft",))


def _in_list(path: str) -> Iterator[str]:
    listed = False
    for number, line in read_lines(path):
        entry = listed_entry(line, f"{path}, line {number}")
        found = files_of_entry(entry, path)
        is_title = not listed and "/" not in entry and "." not in entry
        if not found and not is_title:
            raise InputError(f"{path}, line {number}: no SFT file matches {entry!r}.")
        listed = listed or bool(found)
        for match in found:
            yield from _in_folder(match) if os.path.isdir(match) else [match]
    if not listed:
        raise InputError(f"No SFT files match {path!r}: it is neither an SFT file nor a list that names one.")


def find_sft_files(patterns: Iterable[str]) -> list[str]:
    """The sorted real paths of every file that the patterns name, each once."""
    files: set[str] = set()
    real_folder = cache(os.path.realpath)

    def real_path(path: str) -> str:
        """Very many files share a few folders, each of which is looked up once."""
        folder, name = os.path.split(path)
        return os.path.realpath(path) if os.path.islink(path) else os.path.join(real_folder(folder), name)

    for pattern in (one for given in patterns for one in patterns_in(given) or [given]):
        found: list[str] = []
        for match in matching(pattern):
            if os.path.isdir(match):
                found += _in_folder(match)
            else:
                found += [match] if _is_sft(match) else _in_list(match)
        if not found:
            raise InputError(
                f"No SFT files match {pattern!r}. Give a glob, a folder that holds *.sft files, a list of paths "
                "or a LAL cache; relative paths start from the search file's folder."
            )
        files.update(map(real_path, found))
    return sorted(files)
