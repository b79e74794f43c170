"""What the driver has sent to a worker, kept on the worker's disk for all its sandboxes."""

import shutil
import tempfile
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextlib import suppress
from itertools import count
from pathlib import Path
from threading import Lock
from typing import NamedTuple


class _Kept(NamedTuple):
    file: Path
    size: int
    checksum: int


class Parcels:
    """Up to `room` bytes under `parent`, or half of its free space. Those that have lain unused longest go first."""

    def __init__(self, parent: str, room: float) -> None:
        self._parent, self._room = parent, room
        self._folder: Path | None = None
        self._kept: OrderedDict[Hashable, _Kept] = OrderedDict()
        self._size, self._numbers, self._lock = 0, count(), Lock()

    def get(self, keys: list, fetch: Callable[[list], list[bytes]]) -> list[bytes]:
        # One thread at a time, or all that begin a band together would fetch it.
        with self._lock:
            found = {key: parcel for key in keys if (parcel := self._read(key)) is not None}
            if missing := [key for key in keys if key not in found]:
                found |= zip(missing, fetch(missing), strict=True)
            for key in missing:
                # With no disk to spare, a parcel is sent again when it is next needed.
                with suppress(OSError):
                    self._keep(key, found[key])
        return [found[key] for key in keys]

    def _read(self, key: Hashable) -> bytes | None:
        if (kept := self._kept.get(key)) is None:
            return None
        with suppress(OSError):
            if zlib.crc32(parcel := kept.file.read_bytes()) == kept.checksum:
                self._kept.move_to_end(key)
                return parcel
        self._drop(key)
        return None

    def _keep(self, key: Hashable, parcel: bytes) -> None:
        if self._folder is None:
            self._room = min(self._room, shutil.disk_usage(self._parent).free / 2)
            self._folder = Path(tempfile.mkdtemp(prefix="bwdask-", dir=self._parent))
        (file := self._folder / str(next(self._numbers))).write_bytes(parcel)
        self._kept[key] = _Kept(file, len(parcel), zlib.crc32(parcel))
        self._size += len(parcel)
        while self._size > self._room:
            self._drop(next(iter(self._kept)))

    def _drop(self, key: Hashable) -> None:
        kept = self._kept.pop(key)
        self._size -= kept.size
        with suppress(OSError):
            kept.file.unlink()

    def close(self) -> None:
        if self._folder:
            shutil.rmtree(self._folder, ignore_errors=True)
