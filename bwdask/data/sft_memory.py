"""What has been learnt of each SFT file, remembered from run to run for as long as the file stays untouched."""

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
_WRITES_AT_ONCE, _BYTES_AT_ONCE = 2000, 2**24
# A file that changed this lately (ns) could change again within the same tick of its file system's clock.
_SETTLING = 2 * 10**9


class Stamp(NamedTuple):
    """A file's size, and the times (ns) at which its content and its inode last changed."""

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
    """A file's first header and, if they were read, the `entries` of all its SFTs; both packed."""

    first: bytes
    entries: bytes | None


def scan(path: str, low: float, high: float) -> Scan:
    """Of a file that holds none of `low` to `high` Hz, only the first header is read."""
    headers = read_headers(path)
    first = next(headers)
    if not overlaps(first, low, high):
        return Scan(json.dumps(first).encode(), None)
    if (entries := regular_entries(path, first)) is None:
        entries = np.array([header[6:] for header in (first, *headers)], "<u8")
    # Times and offsets go in even steps, which pack to nearly nothing.
    steps = np.diff(entries, axis=0, prepend=np.zeros((1, 3), "<u8"))
    return Scan(json.dumps(first).encode(), zlib.compress(steps.T.tobytes(), 1))


def unpack_header(packed: bytes) -> Header:
    return Header(*json.loads(packed))


def unpack_entries(packed: bytes) -> NDArray:
    """Each SFT's start (GPS ns), byte offset and checksum: uint64, shape (SFTs, 3)."""
    return np.frombuffer(zlib.decompress(packed), "<u8").reshape(3, -1).cumsum(axis=1).T


def band_of(header: Header) -> tuple[float, float]:
    return header.first_bin / header.tsft, (header.first_bin + header.n_bins - 1) / header.tsft


def overlaps(header: Header, low: float, high: float) -> bool:
    bottom, top = band_of(header)
    return top >= low and bottom <= high


def _seal(path: str, stamp: Stamp, kind: str, fact: bytes) -> int:
    return zlib.crc32(fact, zlib.crc32(repr((path, *stamp, kind)).encode())) << 24 | stamp.changed % 2**24


def _cache_folder() -> Path:
    return Path(os.path.expanduser(os.environ.get("XDG_CACHE_HOME") or "~/.cache"), "bwdask")


class SftMemory:
    """Facts of the kinds "first", "entries" and "verified". A fact counts only with the seal of its file's stamp.

    So neither a changed file nor a damaged database can give a wrong one, and the database may be deleted at any time.
    """

    def __init__(self) -> None:
        self._file = _cache_folder() / "sft-files-1.sqlite"
        self._news: list[tuple[bytes, str, bytes, int]] = []
        self._news_bytes = 0
        self._database: sqlite3.Connection | None = None
        with self._guarded():
            self._file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._database = sqlite3.connect(self._file, timeout=20)
            self._database.execute(_TABLE)

    @property
    def works(self) -> bool:
        return self._database is not None

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            if self._database:
                self._database.close()
            self._database = None
            remedy = "Set XDG_CACHE_HOME to a folder that can be written."
            if type(error) is sqlite3.DatabaseError:
                with suppress(OSError):
                    self._file.unlink()
                    remedy = "It is made anew next time."
            warn(f"The SFTs' index is not remembered, as {self._file} cannot be used: {error}. {remedy}")

    def recall(self, path: str, stamp: Stamp, kind: str) -> bytes | None:
        if self._database:
            with self._guarded():
                query = "SELECT fact, seal FROM facts WHERE path = ? AND kind = ?"
                for fact, seal in self._database.execute(query, (os.fsencode(path), kind)).fetchall():
                    if isinstance(fact, bytes) and seal == _seal(path, stamp, kind, fact):
                        return fact
        return None

    def note(self, path: str, stamp: Stamp, facts: Iterable[tuple[str, bytes | None]]) -> None:
        """`stamp` must be from before the file was read."""
        for kind, fact in facts:
            if fact is not None and abs(time.time_ns() - stamp.changed) > _SETTLING:
                self._news.append((os.fsencode(path), kind, fact, _seal(path, stamp, kind, fact)))
                self._news_bytes += len(fact)
        if len(self._news) >= _WRITES_AT_ONCE or self._news_bytes >= _BYTES_AT_ONCE:
            self.save()

    def save(self) -> None:
        news, self._news, self._news_bytes = self._news, [], 0
        if self._database and news:
            with self._guarded(), self._database:
                self._database.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?, ?)", news)

    def close(self) -> None:
        self.save()
        if self._database:
            self._database.close()
