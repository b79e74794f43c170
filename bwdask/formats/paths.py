"""Paths as the shell and LAL read them, and the files below a folder."""

import glob
import os
import re
from collections.abc import Iterator
from itertools import islice
from os import PathLike

from bwdask.errors import InputError

_BRACES = re.compile(r"(?<!\$)\{([^{},]*,[^{}]*|\d{1,18}\.\.\d{1,18})\}")
_VARIABLE = re.compile(r"(?:^|/)\$\{?([A-Za-z_]\w*)\}?(?=/|$)")
LOCAL_URL = re.compile(r"^file:(//(localhost)?)?(?=/)")
# Braces may give at most this many paths: enough for a file for each detector and each 0.1 Hz of a 2 kHz band.
_MAX_ALTERNATIVES = 100_000


def expanded(path: str | PathLike[str], folder: str = "") -> str:
    """Return a path from `folder`, with ~ and $NAME filled in. A path that exists as it is written is left alone."""
    written = os.fspath(path)
    if os.path.lexists(os.path.join(folder, written)):
        return os.path.join(folder, written)
    filled_in = os.path.expandvars(os.path.expanduser(LOCAL_URL.sub("", written)))
    unset = _VARIABLE.search(filled_in)
    if unset and not os.path.lexists(os.path.join(folder, filled_in[: unset.end()])):
        raise InputError(f"Found the path {filled_in}, but the variable {unset[1]} is not set. Set and export it.")
    return os.path.join(folder, filled_in)


def _choices(inside_braces: str) -> Iterator[str]:
    """Yield the choices in "H1,L1" or "08..12"."""
    if "," in inside_braces:
        yield from inside_braces.split(",")
        return
    first, last = inside_braces.split("..")
    if int(first) > int(last):
        yield inside_braces
    width = len(first) if first.startswith("0") else 0
    for number in range(int(first), int(last) + 1):
        yield str(number).zfill(width)


def _alternatives(pattern: str) -> list[str]:
    """Expand the shell's {H1,L1} and {08..12}, in the shell's order."""
    finished: list[str] = []
    # The next pattern to look at is the last one.
    waiting = [pattern]
    while waiting:
        text = waiting.pop()
        braces = _BRACES.search(text)
        if not braces:
            finished.append(text)
            continue
        choices = list(islice(_choices(braces[1]), _MAX_ALTERNATIVES + 1))
        if len(finished) + len(waiting) + len(choices) > _MAX_ALTERNATIVES:
            raise InputError(f"The braces in {pattern:.100} give over {_MAX_ALTERNATIVES:,} paths. Use * instead.")
        waiting += [text[: braces.start()] + choice + text[braces.end() :] for choice in reversed(choices)]
    return finished


def _as_pattern(text: str, folder: str) -> str:
    """Return a path that exists, or else a glob in which the name of `folder` has no special meaning."""
    path = expanded(text, folder)
    if os.path.lexists(path):
        return path
    below_folder = path.removeprefix(os.path.join(folder, "")) if folder else path
    return os.path.join(glob.escape(folder), below_folder)


def patterns_in(text: str | PathLike[str], folder: str = "") -> list[str]:
    """Return the paths or globs, from `folder`, in a text with LAL's "a;b" and "list:", or the shell's braces."""
    text = os.fspath(text)
    # A real name may hold any of the special characters, so the text is first tried as it is.
    whole_path = os.path.join(folder, text)
    if os.path.lexists(whole_path):
        return [whole_path]
    whole_glob = os.path.join(glob.escape(folder), text)
    if re.search("[;{$]", text) and glob.glob(whole_glob):
        return [whole_glob]
    parts = [part.strip().removeprefix("list:") for part in text.split(";") if part.strip()]
    return [_as_pattern(alternative, folder) for part in parts for alternative in _alternatives(part)]


def matching(pattern: str) -> list[str]:
    """Return the paths that a glob matches, sorted. A path that exists as it is written matches only itself."""
    return [pattern] if os.path.lexists(pattern) else sorted(glob.glob(pattern, recursive=True))


def files_matching(text: str | PathLike[str], folder: str = "") -> list[str]:
    """Return the paths that `patterns_in` match. A pattern that matches nothing stays, for its reader to refuse."""
    paths = []
    for pattern in patterns_in(text, folder):
        paths += matching(pattern) or [pattern]
    return paths


def first_bytes(path: str, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _refuse_unreadable_folder(error: OSError) -> None:
    if os.path.basename(error.filename) != "lost+found":
        raise InputError(f"Cannot read the folder {error.filename}: {error.strerror}.")


def _refuse_broken_link(path: str) -> None:
    """Refuse a link that leads nowhere, if it has no suffix and so may stand for a folder of data."""
    has_suffix = re.search(r"\.[A-Za-z]\w*$", path)
    if not has_suffix and os.path.islink(path) and not os.path.exists(path):
        raise InputError(
            f"{path} is a link to {os.readlink(path)}, which does not exist, and data may be missing. "
            "Mount its disk, or mend or remove the link."
        )


def _real_folder(path: str) -> str:
    """Return a folder's real path with a final slash, so that it is a prefix only of what lies below it."""
    return os.path.join(os.path.realpath(path), "")


def files_below(folder: str, suffixes: tuple[str, ...]) -> list[str]:
    """Return the files below a folder that have one of these suffixes, through symbolic links, without hidden names.

    Whatever could hold data but cannot be read is refused.
    """
    top = _real_folder(folder)
    visited = set()
    files = []
    for parent, subfolders, names in os.walk(folder, onerror=_refuse_unreadable_folder, followlinks=True):
        real_parent = _real_folder(parent)
        is_above_top = real_parent != top and top.startswith(real_parent)
        # os.walk enters only the subfolders that are left in its list.
        if real_parent in visited or is_above_top:
            subfolders.clear()
            continue
        visited.add(real_parent)
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        for name in names:
            if name.startswith("."):
                continue
            path = os.path.join(parent, name)
            if name.lower().endswith(suffixes):
                files.append(path)
            else:
                _refuse_broken_link(path)
    return sorted(files)
