"""Writes that survive a power cut, and the lock that keeps two writers out of one store."""

import fcntl
import json
import os
import socket
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from bwdask.errors import InputError, RunError

_LOCK = ".lock"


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
    _make_folder(path.parent)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError:
        partial.unlink(missing_ok=True)
        raise
    sync_folder(path.parent)


class DurableStore(LocalStore):
    """Zarr's own store does not sync, so a reboot could lose a chunk after its journal had been removed."""

    # Zarr writes by each of these three, and its own do not call one another.
    def set_sync(self, key: str, value: Any) -> None:
        replace_file(self.root / key, value.to_bytes())

    async def set(self, key: str, value: Any) -> None:
        self.set_sync(key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        if not (self.root / key).exists():
            self.set_sync(key, value)


def require_chunks(store: Path, array: zarr.Array) -> None:
    """Zarr takes a lost chunk for one of fill values, without a word, both to read it and to write a part of it."""
    for chunk in np.ndindex(*array.cdata_shape) if array.size else ():
        if not (file := store / array.path / array.metadata.encode_chunk_key(chunk)).exists():
            raise InputError(f"The store is damaged: {file} is missing. Restore it from a copy, or search again.")


@contextmanager
def writing(path: Path) -> Iterator[DurableStore]:
    """Write to a store. A failure of the disk becomes an error that says what to do."""
    try:
        with warnings.catch_warnings():
            # Zarr remarks on consolidated metadata, which xarray wants, and on the lock and journal files.
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at")
            yield DurableStore(path)
    except OSError as error:
        raise RunError(
            f"Cannot write to {path}: {error.strerror or error}. What was stored before is safe: "
            "mend this, then run the same command again."
        ) from None


def consolidate(store: DurableStore) -> None:
    zarr.consolidate_metadata(store)


def read_attrs(node: Path) -> dict[str, Any]:
    """The attributes of a group."""
    return json.loads((node / "zarr.json").read_bytes())["attributes"]


def _try_lock(file: Any, kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def is_locked(store: Path) -> bool:
    """Whether a live process is writing to the store."""
    with suppress(OSError), open(store / _LOCK) as file:
        return not _try_lock(file, fcntl.LOCK_SH)
    return False


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """Be the store's only writer. The kernel drops the lock when its holder dies, so it cannot go stale."""
    try:
        file = open(store / _LOCK, "a+b", buffering=0)  # noqa: SIM115
        _try_lock(file, fcntl.LOCK_EX)
    except OSError as error:
        raise InputError(
            f"Cannot lock {store}: {error.strerror}. The store must be writable, on a file system with locks."
        ) from None
    with file:
        # `is_locked` holds the lock for an instant, so one refusal proves nothing.
        deadline = time.monotonic() + 1
        while not _try_lock(file, fcntl.LOCK_EX):
            if time.monotonic() > deadline:
                holder = (store / _LOCK).read_text() or "another process"
                raise InputError(f"{store} is in use by a running bwdask ({holder}). Wait for it, or stop it first.")
            time.sleep(0.05)
        with suppress(OSError):
            file.truncate(0)
            file.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
        yield
