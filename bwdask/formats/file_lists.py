"""Lists of files: plain lists of paths, LAL caches and FrameL's frame file lists (FFL)."""

import os
import re
from collections.abc import Callable, Iterator
from urllib.parse import unquote

from bwdask.errors import InputError
from bwdask.formats.paths import LOCAL_URL, matching, patterns_in
from bwdask.formats.text import read_lines

# Twice Linux's longest path, which leaves room for a cache's other columns.
_LONGEST_LINE = 8192
# Observatory, description, GPS start and duration (either may be "-"), and URL.
_CACHE_ENTRY = re.compile(r"(?:[^\s,;/]++[\s,;]++){2}(?:[-\d.eE+]++[\s,;]++){2}(?P<path>.+)")
# Path, GPS start and duration, and the times of the first and the last event, which some lists leave out.
_FFL_ENTRY = re.compile(
    r"""
    (?P<path> .*? [^\s,;] )
    (?: (?: [\s,;]++ [\d.][-\d.eE+]*+ ){4}                      # four numbers,
      | [\s,;]++ \d{9}[\d.]*+ (?: [\s,;]++ [\d.]++ ){1,2}       # or a GPS time and one or two numbers
    )
    """,
    re.VERBOSE,
)


def read_file_list(path: str) -> Iterator[tuple[str, str]]:
    """Yield each entry of a list: its location, for messages, and the path or glob that it names."""
    for number, line in read_lines(path):
        location = f"{path}, line {number}"
        if len(line) > _LONGEST_LINE:
            raise InputError(f"{location}: found {len(line):,} characters, but a list of one path a line is wanted.")
        line = line.replace('"', "").strip(",; \t")
        # An FFL's entry with a bare name would pass for a cache's too, so it is tried first.
        match = _FFL_ENTRY.fullmatch(line) or _CACHE_ENTRY.fullmatch(line)
        address = match["path"] if match else line
        entry = LOCAL_URL.sub("", address)
        if "://" in entry:
            raise InputError(f"{location}: found {address}, but a file on this machine is wanted. Copy it.")
        yield location, entry


def files_of_entry(entry: str, list_path: str, is_wanted: Callable[[str], bool] = os.path.lexists) -> list[str]:
    """Return the paths that an entry matches from the list's folder or else, as in LAL, from the working folder."""
    for folder in (os.path.dirname(list_path), ""):
        # lal_path2cache leaves spaces as they are, and other programs write %20.
        for spelling in (entry, unquote(entry)):
            if "\0" in spelling:
                continue
            matches = [path for pattern in patterns_in(spelling, folder) for path in matching(pattern)]
            wanted = list(filter(is_wanted, matches))
            if wanted:
                return wanted
    return []


def separate_patterns(given: str) -> list[str]:
    """Split what a user gave into paths and globs. Blank text stays, to be refused as matching nothing."""
    return patterns_in(given) or [given]
