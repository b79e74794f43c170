"""A cache of what has been read from each SFT file. It holds from run to run, while the file stays untouched."""

import json
import os
import sqlite3
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.console import warn
from bwdask.errors import InputError
from bwdask.formats.sft import Header, read_headers, regular_entries

_TABLE = "CREATE TABLE IF NOT EXISTS facts (path BLOB, kind TEXT, fact BLOB, seal INTEGER, PRIMARY KEY (path, kind))"
# New facts are written in one transaction once they reach this number or size. Choices, not tuned.
_FACTS_A_WRITE = 2000
_BYTES_A_WRITE = 2**24
# A file that changed this recently (ns) could change again within the same tick of its file system's clock, and so
# keep its stamp. The coarsest common clock, that of FAT, ticks every 2 s.
_SETTLING = 2 * 10**9


class Stamp(NamedTuple):
    """A file's size in bytes, and the times (ns) at which its content and its inode last changed."""

    size: int
    modified: int
    changed: int

    @classmethod
    def of(cls, path: str) -> "Stamp":
        try:
            status = os.stat(path)
        except OSError as error:
            raise InputError(f"Cannot read the SFT file {path}: {error.strerror}.") from None
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns)


class Scan(NamedTuple):
    """What was read from a file, packed: see `unpack_header` for `first`, and `unpack_entries` for `entries`."""

    first: bytes
    entries: bytes | None


def scan(path: str, low: float, high: float) -> Scan:
    """Read a file's headers. If it holds none of `low` to `high` Hz, only the first is read, and `entries` is None."""
    headers = read_headers(path)
    first = next(headers)
    packed_header = json.dumps(first).encode()
    if not overlaps(first, low, high):
        return Scan(packed_header, None)
    entries = regular_entries(path, first)
    if entries is None:
        # A header ends with its SFT's start, offset and checksum.
        entries = np.array([header[-3:] for header in (first, *headers)], "<u8")
    # Times and offsets go in even steps, which compress to nearly nothing.
    steps = np.diff(entries, axis=0, prepend=np.zeros((1, 3), "<u8"))
    return Scan(packed_header, zlib.compress(steps.T.tobytes(), 1))


def unpack_header(packed: bytes) -> Header:
    """The header of a file's first SFT."""
    return Header(*json.loads(packed))


def unpack_entries(packed: bytes) -> NDArray:
    """Each SFT's start (GPS ns), byte offset and checksum: uint64, shape (SFTs, 3)."""
    steps = np.frombuffer(zlib.decompress(packed), "<u8").reshape(3, -1)
    return steps.cumsum(axis=1).T


def bins_of(header: Header) -> range:
    return range(header.first_bin, header.first_bin + header.n_bins)


def overlaps(header: Header, low: float, high: float) -> bool:
    """Whether the SFT holds any of `low` to `high` Hz."""
    bottom = header.first_bin / header.tsft
    top = (header.first_bin + header.n_bins - 1) / header.tsft
    return top >= low and bottom <= high


def _seal(path: str, stamp: Stamp, kind: str, fact: bytes) -> int:
    """A 56-bit checksum that ties a fact to the state of its file: a CRC of both, and the low bits of the ctime."""
    checksum = zlib.crc32(repr((path, *stamp, kind)).encode())
    checksum = zlib.crc32(fact, checksum)
    return checksum << 24 | stamp.changed % 2**24


def _cache_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "bwdask")


class SftMemory:
    """An SQLite database of facts about SFT files.

    A fact is of the kind "first" or "entries", as in `Scan`, or "verified", which says that the file's checksums are
    right. It counts only if its seal fits the file's present stamp. So neither a changed file nor a damaged database
    can give a wrong fact, and the database may be deleted at any time.
    """

    def __init__(self) -> None:
        self._file = _cache_folder() / "sft-files-1.sqlite"
        self._unsaved: list[tuple[bytes, str, bytes, int]] = []
        self._unsaved_bytes = 0
        self._database: sqlite3.Connection | None = None
        with self._giving_up_on_error():
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._database = sqlite3.connect(self._file, timeout=20)
            self._database.execute(_TABLE)

    @property
    def works(self) -> bool:
        return self._database is not None

    @contextmanager
    def _giving_up_on_error(self) -> Iterator[None]:
        """If the database fails, warn and go on without it. A corrupt database is deleted."""
        try:
            yield
        # SQLite's message about a damaged database may quote bytes that are not text.
        except (OSError, sqlite3.Error, UnicodeDecodeError) as error:
            if self._database:
                self._database.close()
            self._database = None
            remedy = "Set XDG_CACHE_HOME to a folder that can be written."
            # Subclasses of DatabaseError stand for other troubles, such as a lock or a full disk.
            if type(error) in (sqlite3.DatabaseError, UnicodeDecodeError):
                with suppress(OSError):
                    self._file.unlink()
                    remedy = "It is made anew next time."
            warn(f"The SFTs' index is not remembered, as {self._file} cannot be used: {error}. {remedy}")

    def recall(self, path: str, stamp: Stamp, kind: str) -> bytes | None:
        """The fact of this kind, or None if there is none for the file as it is now."""
        if self._database:
            with self._giving_up_on_error():
                query = "SELECT fact, seal FROM facts WHERE path = ? AND kind = ?"
                for fact, seal in self._database.execute(query, (os.fsencode(path), kind)).fetchall():
                    if isinstance(fact, bytes) and seal == _seal(path, stamp, kind, fact):
                        return fact
        return None

    def note(self, path: str, stamp: Stamp, facts: Iterable[tuple[str, bytes | None]]) -> None:
        """Remember pairs of kind and fact. `stamp` must have been taken before the file was read."""
        has_settled = abs(time.time_ns() - stamp.changed) > _SETTLING
        for kind, fact in facts:
            if fact is not None and has_settled:
                self._unsaved.append((os.fsencode(path), kind, fact, _seal(path, stamp, kind, fact)))
                self._unsaved_bytes += len(fact)
        if len(self._unsaved) >= _FACTS_A_WRITE or self._unsaved_bytes >= _BYTES_A_WRITE:
            self.save()

    def save(self) -> None:
        rows = self._unsaved
        self._unsaved = []
        self._unsaved_bytes = 0
        if self._database and rows:
            with self._giving_up_on_error(), self._database:
                self._database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?, ?)", rows)

    def close(self) -> None:
        self.save()
        if self._database:
            self._database.close()
