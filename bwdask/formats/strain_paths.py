"""From the files, folders, globs and caches that a user names to the strain files themselves."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from bwdask.errors import InputError
from bwdask.formats.paths import files_below, files_of_entry, first_bytes, listed_entry, matching, patterns_in
from bwdask.formats.text import read_lines

_SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")
_SIGNATURES = {b"IGWD": "gwf", b"\x89HDF": "hdf5"}


def kind_of(start: bytes) -> str | None:
    """The format, "gwf" or "hdf5", of a file that starts with these bytes."""
    return _SIGNATURES.get(start[:4])


def _is_strain(path: str) -> bool:
    """By name, so that a damaged file is refused rather than taken for a cache; otherwise by content."""
    if path.lower().endswith(_SUFFIXES):
        return True
    start = first_bytes(path, 4)
    if path.lower().endswith(".sft"):
        raise InputError(f"{path} holds SFTs already, but strain is wanted. Give its folder to `bwdask init`.")
    return kind_of(start) is not None


def _in_cache(path: str) -> Iterator[str]:
    if not (lines := read_lines(path)):
        raise InputError(f"No strain files match {path!r}: it is empty.")
    for number, line in lines:
        name = listed_entry(line, f"{path}, line {number}")
        if not (found := files_of_entry(name, path, os.path.isfile)):
            raise InputError(
                f"{path}, line {number}: there is no file {name[:300]!r}. A strain file (GWF or HDF5), a LAL cache or "
                "a list of paths is wanted."
            )
        yield from found


def find_strain_files(patterns: Iterable[str]) -> list[str]:
    """The sorted absolute paths of every file that the patterns name, each once."""
    files: dict[str, str] = {}
    for pattern in (one for given in patterns for one in patterns_in(given) or [given]):
        found: list[str] = []
        for match in matching(pattern):
            if os.path.isdir(match):
                found += files_below(match, _SUFFIXES)
            else:
                found += [match] if _is_strain(match) else _in_cache(match)
        if not found:
            raise InputError(
                f"No strain files match {pattern!r}. Give files, a glob, a LAL cache, or a folder that holds *.gwf or "
                "*.hdf5 files."
            )
        for path in sorted(found):
            files.setdefault(os.path.realpath(path), str(Path(path).absolute()))
    return sorted(files.values())
