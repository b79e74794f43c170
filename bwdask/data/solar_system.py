"""LAL's tables of the motion of the Earth and the Sun.

Reading all forty years would take longer than the rest of a small command, so LAL is given an excerpt.
"""

import gzip
import tempfile
from contextlib import suppress
from functools import lru_cache
from importlib.util import find_spec
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

from bwdask.surroundings import import_with_settings

# The GPS times that the tables cover, rounded inwards.
SPAN = (630_800_000, 1_893_000_000)
# Excerpts begin and end at multiples of this many seconds (194 days), so that a search's tasks share one.
_EXCERPT_GRID = 2**24
# Entries that are kept beyond each end of an excerpt, for LAL's interpolation.
_SPARE_ENTRIES = 4


def table_path(body: str) -> Path:
    """The file of the table for "earth" or "sun"."""
    # Importing the package that holds the tables loads astropy, which is slow. It is imported only if they have moved.
    package = find_spec("solar_system_ephemerides")
    if package:
        path = Path(package.origin or "").parent / f"ephemerides/{body}/{body}00-40-DE405.dat.gz"
        if path.exists():
            return path
    import_with_settings("astropy.units")
    from solar_system_ephemerides.paths import body_ephemeris_path

    return Path(body_ephemeris_path(body, "DE405"))


def _excerpt(table: Path, first: float, last: float) -> bytes:
    """A table for the GPS times from `first` to `last`.

    After its comments, a table has a line with its start, step and count, and then a line for each entry.
    """
    with gzip.open(table) as file:
        lines = dropwhile(lambda line: line.startswith(b"#"), file)
        start, step = map(float, next(lines).split()[:2])
        skipped = max(0, int((first - start) / step) - _SPARE_ENTRIES)
        entries = list(islice(lines, skipped, int((last - start) / step) + _SPARE_ENTRIES))
    if float(entries[0].split()[0]) != start + skipped * step:
        raise ValueError("the table has another layout")
    header = b"%d %.1f %d\n" % (start + skipped * step, step, len(entries))
    return b"".join([header, *entries])


@lru_cache(maxsize=8)
def _read(first: float, last: float) -> Any:
    from bwdask.physics.lalsuite import lalpulsar

    tables = [table_path(body) for body in ("earth", "sun")]
    # If no excerpt can be made, the whole tables give the very same numbers, only more slowly.
    with suppress(OSError, ValueError, IndexError), tempfile.TemporaryDirectory(prefix="bwdask-") as folder:
        excerpts = [Path(folder, table.stem) for table in tables]
        for table, excerpt in zip(tables, excerpts, strict=True):
            excerpt.write_bytes(_excerpt(table, first, last))
        return lalpulsar.InitBarycenter(*map(str, excerpts))
    return lalpulsar.InitBarycenter(*map(str, tables))


def ephemeris(first: float = SPAN[0], last: float = SPAN[1]) -> Any:
    """LAL's EphemerisData for the times from GPS `first` to `last`."""
    start = first // _EXCERPT_GRID * _EXCERPT_GRID
    end = (last // _EXCERPT_GRID + 1) * _EXCERPT_GRID
    return _read(start, end)
