"""From the files, folders, globs and caches that a user names to the strain files themselves."""

import glob
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import unquote

from bwdask.errors import InputError
from bwdask.formats.text import read_lines

_SUFFIXES = (".gwf", ".hdf5", ".hdf", ".h5")
_SIGNATURES = {b"IGWD": "gwf", b"\x89HDF": "hdf5"}
# Observatory, description, start, duration and URL; or FrameL's path, start, duration and two event times.
_CACHE_ENTRY = re.compile(r"(?:[^\s,;/]+[\s,;]+){2}(?:[-\d.eE+]+[\s,;]+){2}(.+)")
_FFL_ENTRY = re.compile(r"(.+?)(?:\s+[\d.]+){4}")
_LOCAL_URL = re.compile(r"^file:(//(localhost)?)?(?=/)")


def kind_of(start: bytes) -> str | None:
    """The format, "gwf" or "hdf5", of a file that starts with these bytes."""
    return _SIGNATURES.get(start[:4])


def _is_strain(path: str) -> bool:
    """By name, so that a damaged file is refused rather than taken for a cache; otherwise by content."""
    if path.lower().endswith(_SUFFIXES):
        return True
    try:
        with open(path, "rb") as file:
            start = file.read(4)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if path.lower().endswith(".sft"):
        raise InputError(f"{path} holds SFTs already, but strain is wanted. Give its folder to `bwdask init`.")
    return kind_of(start) is not None


def _in_folder(folder: str) -> Iterator[str]:
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not name.startswith(".")]
        for name in names:
            if name.lower().endswith(_SUFFIXES) and not name.startswith("."):
                yield os.path.join(parent, name)


def _in_cache(path: str) -> Iterator[str]:
    for number, line in read_lines(path):
        line = line.replace('"', "").strip(",; \t")
        entry = match[1] if (match := _CACHE_ENTRY.fullmatch(line) or _FFL_ENTRY.fullmatch(line)) else line
        name = _LOCAL_URL.sub("", entry)
        if "://" in name:
            raise InputError(f"{path}, line {number}: found {entry}, but a file on this machine is wanted. Copy it.")
        # lal_path2cache leaves spaces as they are, and other programs quote them.
        options = (Path(path).parent / os.path.expanduser(form) for form in (name, unquote(name)))
        if not (found := next(filter(os.path.isfile, options), None)):
            raise InputError(
                f"{path}, line {number}: there is no file {name[:300]!r}. A strain file (GWF or HDF5), a LAL cache or "
                "a list of paths is wanted."
            )
        yield str(found)


def find_strain_files(patterns: Iterable[str]) -> list[str]:
    """The sorted absolute paths of every file that the patterns name, each once."""
    files: dict[str, str] = {}
    for pattern in patterns:
        found: list[str] = []
        for match in [pattern] if os.path.lexists(pattern) else glob.glob(os.path.expanduser(pattern), recursive=True):
            if os.path.isdir(match):
                found += _in_folder(match)
            else:
                found += [match] if _is_strain(match) else _in_cache(match)
        if not found:
            raise InputError(
                f"No strain files match {pattern!r}. Give files, a glob, a LAL cache, or a folder that holds *.gwf or "
                "*.hdf5 files."
            )
        for path in sorted(found):
            files.setdefault(os.path.realpath(path), os.path.abspath(path))
    return sorted(files.values())
