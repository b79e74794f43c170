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
from bwdask.store.locking import held_lease, require_still_held
from bwdask.store.settings import zarr_defaults

# A seal is a space and the eight hexadecimal digits of a CRC-32.
_SEAL_LENGTH = 9


class Damage(InputError):
    """A file of a store is missing, or is not what was written."""

    def __init__(self, file: Path, fault: str = "", repairable: bool = True) -> None:
        self.file = file
        if not fault:
            fault = "is not what was written" if file.exists() else "is missing"
        if repairable:
            remedy = "`bwdask run` with its search file repairs it"
        else:
            remedy = "Restore it from a copy, or make it again"
        super().__init__(f"The store is damaged: {file} {fault}. {remedy}.")

    def __reduce__(self) -> tuple:
        # Unpickling would pass the finished message to `__init__` as the file.
        return InputError, self.args


def sealed(content: bytes) -> bytes:
    """Append a checksum to some bytes."""
    return content + b" %08x" % zlib.crc32(content)


def unsealed(sealed_content: bytes) -> bytes | None:
    """Return the bytes that `sealed` was given, or None if they have changed since."""
    content = sealed_content[:-_SEAL_LENGTH]
    return content if sealed(content) == sealed_content else None


def sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk. Syncing a file does not do this for the file's name."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _make_folder(folder: Path) -> None:
    """Make a folder and its missing parents, and sync the name of each."""
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def replace_file(path: Path, content: bytes) -> None:
    """Give a file new content, whole or not at all. The content is on the disk when this returns.

    In a locked folder, the content passes through the lease. So this fails in a process that has lost its lock.
    """
    lease = held_lease(path)
    if lease:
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
    """Remove a file. Like `replace_file`, this fails in a process that has lost its lock."""
    lease = held_lease(path)
    if lease:
        path.replace(lease / "removed")
    else:
        path.unlink()
    sync_folder(path.parent)


class DurableStore(LocalStore):
    """A Zarr store that syncs each file. With Zarr's own, a reboot could lose a chunk after its journal had gone.

    `written` has the CRC-32 of each file that was written through this object, by key.
    """

    def __init__(self, root: Path, *, read_only: bool = False) -> None:
        super().__init__(root, read_only=read_only)
        self.written: dict[str, int] = {}

    def put(self, key: str, content: bytes) -> None:
        replace_file(self.root / key, content)
        self.written[key] = zlib.crc32(content)

    # Zarr writes through all three of these methods, and in `LocalStore` none calls another.
    def set_sync(self, key: str, value: Any) -> None:
        self.put(key, value.to_bytes())

    async def set(self, key: str, value: Any) -> None:
        self.set_sync(key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            self.set_sync(key, value)


@contextmanager
def writing(path: Path) -> Iterator[DurableStore]:
    """Yield a store to write through. A failure of the disk inside the block becomes an error that says what to do."""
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
    """Copy the metadata of every group and array into the root's, where plain xarray looks for it."""
    try:
        zarr.consolidate_metadata(store, zarr_format=3)
    except (ValueError, LookupError, TypeError, FileNotFoundError) as error:
        require_still_held(store.root)
        raise Damage(store.root, f"has a zarr.json that cannot be read ({error!r})") from None
