"""From the globs, folders, lists and caches that a user names to the SFT files themselves."""

import os
import struct
from collections.abc import Iterable
from functools import cache

from bwdask.errors import InputError
from bwdask.formats.file_lists import files_of_entry, read_file_list, separate_patterns
from bwdask.formats.paths import files_below, first_bytes, matching

# An SFT starts with its version, as a double in either byte order.
_VERSION_BYTES = {struct.pack(f"{order}d", version) for order in "<>" for version in (1, 2, 3)}


def find_sft_files(patterns: Iterable[str]) -> list[str]:
    """Return the sorted real paths of all the SFT files that the patterns name, each once."""
    # Very many files share a few folders, so each folder is resolved once.
    real_folder = cache(os.path.realpath)

    def real_path(path: str) -> str:
        if os.path.islink(path):
            return os.path.realpath(path)
        folder, name = os.path.split(path)
        return os.path.join(real_folder(folder), name)

    files: set[str] = set()
    for given in patterns:
        for pattern in separate_patterns(given):
            files.update(map(real_path, _files_of_pattern(pattern)))
    return sorted(files)


def _files_of_pattern(pattern: str) -> list[str]:
    files = []
    for path in matching(pattern):
        if os.path.isdir(path):
            files += _files_in_folder(path)
        elif _is_sft(path):
            files.append(path)
        else:
            files += _files_in_list(path)
    if not files:
        raise InputError(
            f"No SFT files match {pattern!r}. Give a glob, a folder that holds *.sft files, a list of paths "
            "or a LAL cache; relative paths start from the search file's folder."
        )
    return files


def _is_sft(path: str) -> bool:
    # The name comes first, so that a damaged SFT is refused as such, and not taken for a list.
    if path.lower().endswith(".sft"):
        return True
    start = first_bytes(path, 64)
    is_binary = b"\0\0\0\0" in start
    return start[:8] in _VERSION_BYTES or is_binary


def _files_in_folder(folder: str) -> list[str]:
    return files_below(folder, (".sft",))


def _files_in_list(list_path: str) -> list[str]:
    listed: list[str] = []
    for location, entry in read_file_list(list_path):
        matches = files_of_entry(entry, list_path)
        is_title = not listed and "/" not in entry and "." not in entry
        if not matches and not is_title:
            raise InputError(f"{location}: no SFT file matches {entry!r}.")
        listed += matches
    if not listed:
        raise InputError(f"No SFT files match {list_path!r}: it is neither an SFT file nor a list that names one.")
    files = []
    for path in listed:
        files += _files_in_folder(path) if os.path.isdir(path) else [path]
    return files
