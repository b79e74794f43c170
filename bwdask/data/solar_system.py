"""LAL's tables of the Earth and the Sun. Reading all forty years would take longer than many a command's own work."""

import gzip
import tempfile
from contextlib import suppress
from functools import lru_cache
from importlib.util import find_spec
from itertools import dropwhile, islice
from pathlib import Path
from typing import Any

from bwdask.surroundings import import_despite_settings

SPAN = (630_800_000, 1_893_000_000)
# Excerpts begin and end at multiples of this many seconds, so that a search's tasks share one.
_PART = 2**24
_SPARE_ENTRIES = 4


def table_path(body: str) -> Path:
    # The package that holds them loads astropy, so it is asked only if they have moved.
    package = find_spec("solar_system_ephemerides")
    if (
        package
        and (path := Path(package.origin or "").parent / f"ephemerides/{body}/{body}00-40-DE405.dat.gz").exists()
    ):
        return path
    import_despite_settings("astropy.units")
    from solar_system_ephemerides.paths import body_ephemeris_path

    return Path(body_ephemeris_path(body, "DE405"))


def _excerpt(table: Path, first: float, last: float) -> bytes:
    """After comments, a table has a line with its start, step and count, and then one for each entry."""
    with gzip.open(table) as file:
        lines = dropwhile(lambda line: line.startswith(b"#"), file)
        start, step = map(float, next(lines).split()[:2])
        skipped = max(0, int((first - start) / step) - _SPARE_ENTRIES)
        entries = list(islice(lines, skipped, int((last - start) / step) + _SPARE_ENTRIES))
    if float(entries[0].split()[0]) != start + skipped * step:
        raise ValueError("the table has another layout")
    return b"".join([b"%d %.1f %d\n" % (start + skipped * step, step, len(entries)), *entries])


@lru_cache(maxsize=8)
def _read(first: float, last: float) -> Any:
    from bwdask.physics.lalsuite import lalpulsar

    tables = [table_path(body) for body in ("earth", "sun")]
    # The whole tables give the very same numbers.
    with suppress(OSError, ValueError, IndexError), tempfile.TemporaryDirectory(prefix="bwdask-") as folder:
        excerpts = [Path(folder, table.stem) for table in tables]
        for table, excerpt in zip(tables, excerpts, strict=True):
            excerpt.write_bytes(_excerpt(table, first, last))
        return lalpulsar.InitBarycenter(*map(str, excerpts))
    return lalpulsar.InitBarycenter(*map(str, tables))


def ephemeris(first: float = SPAN[0], last: float = SPAN[1]) -> Any:
    """For the times from GPS `first` to `last`."""
    return _read(first // _PART * _PART, (last // _PART + 1) * _PART)
