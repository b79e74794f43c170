"""From the files, folders, globs and caches that a user names to the strain files themselves."""

import os
from collections.abc import Iterable
from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.file_lists import files_of_entry, read_file_list, separate_patterns
from bwdask.formats.paths import files_below, first_bytes, matching

_SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")
_SIGNATURES = {b"IGWD": "gwf", b"\x89HDF": "hdf5"}


def format_of(first_four_bytes: bytes) -> str | None:
    """Return "gwf" or "hdf5" for a file that starts with these bytes, or None if it is neither."""
    return _SIGNATURES.get(first_four_bytes)


def find_strain_files(patterns: Iterable[str]) -> list[str]:
    """Return the sorted absolute paths of all the strain files that the patterns name, each once."""
    # A file keeps the name that it was given by, since a link's name may say more than its target's.
    by_real_path: dict[str, str] = {}
    for given in patterns:
        for pattern in separate_patterns(given):
            for path in sorted(_files_of_pattern(pattern)):
                by_real_path.setdefault(os.path.realpath(path), str(Path(path).absolute()))
    return sorted(by_real_path.values())


def _files_of_pattern(pattern: str) -> list[str]:
    files = []
    for path in matching(pattern):
        if os.path.isdir(path):
            files += files_below(path, _SUFFIXES)
        elif _is_strain(path):
            files.append(path)
        else:
            files += _files_in_list(path, lists_read=set())
    if not files:
        raise InputError(
            f"No strain files match {pattern!r}. Give files, a glob, a LAL cache, or a folder that holds *.gwf or "
            "*.hdf5 files."
        )
    return files


def _is_strain(path: str) -> bool:
    # The name comes first, so that a damaged file is refused as such, and not taken for a list.
    if path.lower().endswith(_SUFFIXES):
        return True
    if path.lower().endswith(".sft"):
        raise InputError(f"{path} holds SFTs already, but strain is wanted. Give its folder to `bwdask init`.")
    return format_of(first_bytes(path, 4)) is not None


def _files_in_list(list_path: str, lists_read: set[str]) -> list[str]:
    """An FFL may name other FFLs. `lists_read` gains the real path of each, so that none is read twice."""
    lists_read.add(os.path.realpath(list_path))
    entries = list(read_file_list(list_path))
    if not entries:
        raise InputError(f"No strain files match {list_path!r}: it is empty.")
    files = []
    for location, entry in entries:
        matches = files_of_entry(entry, list_path, os.path.isfile)
        if not matches:
            raise InputError(
                f"{location}: there is no file {entry[:300]!r}. A strain file (GWF or HDF5), a LAL cache or a list of "
                "paths is wanted."
            )
        for path in matches:
            if not path.lower().endswith(".ffl"):
                files.append(path)
            elif os.path.realpath(path) not in lists_read:
                files += _files_in_list(path, lists_read)
    return files
