"""Writes that survive a power cut, and that only the holder of a folder's lock can make."""

import os
import threading
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import LocalStore

from bwdask.errors import InputError, RunError
from bwdask.store.locking import require_still_held, workspace
from bwdask.store.settings import zarr_defaults


class Damage(InputError):
    """A file of a store is missing, or is not what was written."""

    def __init__(self, file: Path, fault: str = "", repairable: bool = True) -> None:
        self.file = file
        fault = fault or ("is not what was written" if file.exists() else "is missing")
        remedy = (
            "`bwdask run` with its search file repairs it" if repairable else "Restore it from a copy, or make it again"
        )
        super().__init__(f"The store is damaged: {file} {fault}. {remedy}.")

    def __reduce__(self) -> tuple:
        return InputError, self.args


def sealed(content: bytes) -> bytes:
    """With its checksum at the end."""
    return content + b" %08x" % zlib.crc32(content)


def unsealed(content: bytes) -> bytes | None:
    """What `sealed` was given, or None if it has changed since."""
    return content[:-9] if sealed(content[:-9]) == content else None


def sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def replace_file(path: Path, content: bytes) -> None:
    """Give a file new content, whole or not at all, and on the disk before this returns."""
    if lease := workspace(path):
        partial = lease / f"{threading.get_ident()}.partial"
    else:
        _make_folder(path.parent)
        partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _make_folder(path.parent)
        partial.replace(path)
    except OSError:
        partial.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


def remove_file(path: Path) -> None:
    """Like a write, this fails for one that has lost its lock."""
    if lease := workspace(path):
        path.replace(lease / "removed")
    else:
        path.unlink()
    sync_folder(path.parent)


class DurableStore(LocalStore):
    """Zarr's own store does not sync, so a reboot could lose a chunk after its journal had been removed.

    `written` has the CRC-32 of each file that went through here.
    """

    def __init__(self, root: Path, *, read_only: bool = False) -> None:
        super().__init__(root, read_only=read_only)
        self.written: dict[str, int] = {}

    def put(self, key: str, content: bytes) -> None:
        replace_file(self.root / key, content)
        self.written[key] = zlib.crc32(content)

    # Zarr writes by each of these three, and its own do not call one another.
    def set_sync(self, key: str, value: Any) -> None:
        self.put(key, value.to_bytes())

    async def set(self, key: str, value: Any) -> None:
        self.set_sync(key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            self.set_sync(key, value)


@contextmanager
def writing(path: Path) -> Iterator[DurableStore]:
    """Write to a store. A failure of the disk becomes an error that says what to do."""
    require_still_held(path)
    try:
        with zarr_defaults(), warnings.catch_warnings():
            # Zarr remarks on consolidated metadata, which xarray wants, and on the manifest, lock and journal.
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
            yield DurableStore(path)
    except OSError as error:
        require_still_held(path)
        raise RunError(
            f"Cannot write to {path}: {error.strerror or error}. What was stored before is safe: "
            "mend this, then run the same command again."
        ) from None


def consolidate(store: DurableStore) -> None:
    try:
        zarr.consolidate_metadata(store, zarr_format=3)
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        require_still_held(store.root)
        raise Damage(store.root, f"has a zarr.json that cannot be read ({error!r})") from None
