"""Paths as the shell and LAL read them, and the files below a folder or in a list."""

import glob
import os
import re
from collections.abc import Callable, Iterator
from os import PathLike
from urllib.parse import unquote

from bwdask.errors import InputError

_BRACES = re.compile(r"(?<!\$)\{([^{}]*,[^{}]*|\d+\.\.\d+)\}")
_VARIABLE = re.compile(r"(?:^|/)\$\{?([A-Za-z_]\w*)\}?(?=/|$)")
# Observatory, description, start, duration and URL; or FrameL's path, start, duration and two event times.
_CACHE_ENTRY = re.compile(r"(?:[^\s,;/]+[\s,;]+){2}(?:[-\d.eE+]+[\s,;]+){2}(.+)")
_FFL_ENTRY = re.compile(r"(.+?)(?:\s+[\d.]+){4}")
_LOCAL_URL = re.compile(r"^file:(//(localhost)?)?(?=/)")


def expanded(path: str | PathLike[str], folder: str = "") -> str:
    """A path from `folder`, with ~ and $NAME filled in. One that exists as it is written is left alone."""
    text = os.fspath(path)
    if not os.path.lexists(os.path.join(folder, text)):
        text = os.path.expandvars(os.path.expanduser(_LOCAL_URL.sub("", text)))
        if (unset := _VARIABLE.search(text)) and not os.path.lexists(os.path.join(folder, text[: unset.end()])):
            raise InputError(f"Found the path {text}, but the variable {unset[1]} is not set. Set and export it.")
    return os.path.join(folder, text)


def _alternatives(pattern: str) -> Iterator[str]:
    """The shell's {H1,L1} and {08..12}."""
    if not (braces := _BRACES.search(pattern)):
        yield pattern
        return
    choices = braces[1].split(",")
    if len(choices) == 1:
        first, last = braces[1].split("..")
        digits = len(first) if first.startswith("0") else 0
        choices = [str(number).zfill(digits) for number in range(int(first), int(last) + 1)] or [braces[1]]
    for choice in choices:
        yield from _alternatives(pattern[: braces.start()] + choice + pattern[braces.end() :])


def patterns_in(text: str | PathLike[str], folder: str = "") -> list[str]:
    """The paths or globs, from `folder`, in one that may use LAL's "a;b" and "list:", or the shell's notation."""
    text = os.fspath(text)
    if os.path.lexists(literal := os.path.join(folder, text)):
        return [literal]
    if re.search("[;{$]", text) and glob.glob(whole := os.path.join(glob.escape(folder), text)):
        return [whole]
    parts = (part.strip().removeprefix("list:") for part in text.split(";") if part.strip())
    found = []
    for pattern in (choice for part in parts for choice in _alternatives(part)):
        path = expanded(pattern, folder)
        own = path.removeprefix(os.path.join(folder, "")) if folder else path
        found.append(path if os.path.lexists(path) else os.path.join(glob.escape(folder), own))
    return found


def matching(pattern: str) -> list[str]:
    return [pattern] if os.path.lexists(pattern) else sorted(glob.glob(pattern, recursive=True))


def files_matching(text: str | PathLike[str], folder: str = "") -> list[str]:
    """A pattern that matches nothing stays, for its reader to refuse by name."""
    return [path for pattern in patterns_in(text, folder) for path in matching(pattern) or [pattern]]


def first_bytes(path: str, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def files_below(folder: str, suffixes: tuple[str, ...]) -> list[str]:
    """Through symbolic links, and without hidden names. What could hold data but cannot be read is refused."""

    def refuse(error: OSError) -> None:
        if os.path.basename(error.filename) != "lost+found":
            raise InputError(f"Cannot read the folder {error.filename}: {error.strerror}.")

    found, seen, top = [], set(), os.path.join(os.path.realpath(folder), "")
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        real = os.path.join(os.path.realpath(parent), "")
        if real in seen or (real != top and top.startswith(real)):
            folders.clear()
            continue
        seen.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in (name for name in names if not name.startswith(".")):
            path = os.path.join(parent, name)
            if name.lower().endswith(suffixes):
                found.append(path)
            elif not re.search(r"\.[A-Za-z]\w*$", name) and os.path.islink(path) and not os.path.exists(path):
                raise InputError(
                    f"{path} is a link to {os.readlink(path)}, which does not exist, and data may be missing. "
                    "Mount its disk, or mend or remove the link."
                )
    return sorted(found)


def listed_entry(line: str, place: str) -> str:
    """The path in a line of a LAL cache, a frame list or a plain list of paths."""
    line = line.replace('"', "").strip(",; \t")
    entry = match[1] if (match := _CACHE_ENTRY.fullmatch(line) or _FFL_ENTRY.fullmatch(line)) else line
    if "://" in (name := _LOCAL_URL.sub("", entry)):
        raise InputError(f"{place}: found {entry}, but a file on this machine is wanted. Copy it.")
    return name


def files_of_entry(entry: str, list_path: str, wanted: Callable[[str], bool] = os.path.lexists) -> list[str]:
    """What a list's entry matches from the list's folder or else, as in LAL, from the working one."""
    for folder in (os.path.dirname(list_path), ""):
        # lal_path2cache leaves spaces as they are, and other programs quote them.
        for form in (entry, unquote(entry)):
            if found := [path for one in patterns_in(form, folder) for path in matching(one) if wanted(path)]:
                return found
    return []
