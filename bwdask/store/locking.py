"""One writer to a folder, even where `flock` is local to a node or absent, as it can be on NFS and Lustre.

Beside `flock`, the writer holds a lease: a folder of its own in `.writer`, won by an atomic rename, in which it counts
the seconds. Each file that it writes is made there, and renamed into place. Whoever takes over from a silent writer
removes that folder first, so one that was only paused can write nothing more.
"""

import errno
import fcntl
import hashlib
import os
import re
import shutil
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

import psutil

from bwdask.console import say
from bwdask.errors import InputError, RunError

_LOCK, _LEASES, _PULSE = ".lock", ".writer", "pulse"
# Seconds between a writer's signs of life, and without any before it is taken for dead.
_BEAT, SILENCE = 1.0, 30.0
_LEASE_NAME = re.compile(r"(?P<pid>\d+)@(?P<host>.*)@(?P<machine>\w+)@\w+")
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)
_held: dict[Path, Path] = {}
_own_names: set[str] = set()


def workspace(path: Path) -> Path | None:
    """This process's lease on the folder that is `path` or holds it, if it has one."""
    return next((_held[folder] for folder in (path, *path.parents) if folder in _held), None)


def require_still_held(path: Path) -> None:
    if (lease := workspace(path)) and not os.path.isdir(lease):
        raise RunError(
            f"This run has lost its lock on {lease.parent.parent}, and writes nothing more. Another bwdask takes over "
            f"if this one is silent for {SILENCE:.0f} s. If none has, run the same command again."
        )


def _machine() -> str:
    """The same for processes that can see each other's ids."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _holder(lease: Path) -> str:
    name = _LEASE_NAME.fullmatch(lease.name)
    return f"process {name['pid']} on {name['host']}" if name else "another process"


def _is_known_dead(lease: Path) -> bool:
    if not (name := _LEASE_NAME.fullmatch(lease.name)) or name["machine"] != _machine():
        return False
    if int(name["pid"]) == os.getpid():
        return lease.name not in _own_names
    try:
        return psutil.Process(int(name["pid"])).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(int(name["pid"]))


def _pulse(lease: Path) -> bytes | None:
    # Opening a file makes NFS ask its server. A file's times would come from a cache, and from another clock.
    try:
        return (lease / _PULSE).read_bytes()
    except OSError:
        return None


def _beat(lease: Path, released: threading.Event) -> None:
    for number in count(1):
        if released.wait(_BEAT):
            return
        with suppress(OSError), open(lease / _PULSE, "r+b") as file:
            file.write(b"%12d" % number)


def _in_use(store: Path, holder: str) -> InputError:
    return InputError(f"{store} is in use by a running bwdask ({holder}). Wait for it, or stop it first.")


def _outwait(store: Path, lease: Path) -> None:
    """Return once another's lease has ended, and refuse as soon as its holder shows that it lives."""
    began, first, told = time.monotonic(), _pulse(lease), False
    while lease.exists() and not _is_known_dead(lease) and (waited := time.monotonic() - began) < SILENCE:
        if _pulse(lease) not in (first, None):
            raise _in_use(store, _holder(lease))
        if waited > 3 * _BEAT and not told:
            say(f"{store} was last held by {_holder(lease)}. Taking over, if that stays silent for {SILENCE:.0f} s.")
            told = True
        time.sleep(_BEAT / 5)
    shutil.rmtree(lease, ignore_errors=True)


def _claim(store: Path, lease: Path) -> None:
    offer = store / f"{_LEASES}-{uuid.uuid4().hex}"
    try:
        (offer / lease.name).mkdir(parents=True)
        (offer / lease.name / _PULSE).write_bytes(b"%12d" % 0)
        for _ in range(3):
            # This replaces only an empty folder. NFS may report a failure after doing it, so the outcome is looked at.
            with suppress(OSError):
                offer.rename(lease.parent)
            if lease.exists():
                return
            with suppress(FileNotFoundError):
                for other in list(lease.parent.iterdir()):
                    _outwait(store, other)
            with suppress(OSError):
                lease.parent.rmdir()
        raise InputError(f"Cannot lock {store}. If no bwdask is using it, on any machine, delete {lease.parent}.")
    finally:
        shutil.rmtree(offer, ignore_errors=True)


def _release(store: Path, lease: Path) -> None:
    _held.pop(store, None)
    shutil.rmtree(lease, ignore_errors=True)
    with suppress(OSError):
        lease.parent.rmdir()


def _is_free(file: BinaryIO, kind: int) -> bool:
    """Take `flock`, where there is such a thing."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except OSError as error:
        if not isinstance(error, BlockingIOError) and error.errno not in _NO_FLOCK:
            raise
        return not isinstance(error, BlockingIOError)
    return True


def is_locked(store: Path) -> bool:
    """Whether a live process is writing to the store. For one on another machine, this trusts the clocks."""
    with suppress(OSError), open(store / _LOCK, "rb") as file:
        if not _is_free(file, fcntl.LOCK_SH):
            return True
    for lease in store.glob(f"{_LEASES}/*"):
        with suppress(OSError), open(lease / _PULSE, "rb") as file:
            if not _is_known_dead(lease) and time.time() - os.fstat(file.fileno()).st_mtime < SILENCE:
                return True
    return False


@contextmanager
def locked(store: Path) -> Iterator[None]:
    """Be the only writer. A dead writer's lock never has to be removed by hand."""
    host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:100]
    lease = store / _LEASES / f"{os.getpid()}@{host}@{_machine()}@{uuid.uuid4().hex}"
    with ExitStack() as stack:
        _own_names.add(lease.name)
        stack.callback(_own_names.discard, lease.name)
        try:
            file = stack.enter_context(open(store / _LOCK, "a+b", buffering=0))
            # `is_locked` holds the lock for an instant, so one refusal proves nothing.
            deadline = time.monotonic() + 1
            while not _is_free(file, fcntl.LOCK_EX):
                if time.monotonic() > deadline:
                    raise _in_use(store, next(map(_holder, store.glob(f"{_LEASES}/*")), "another process"))
                time.sleep(0.05)
            _claim(store, lease)
        except OSError as error:
            raise InputError(f"Cannot lock {store}: {error.strerror}. It must be writable, with free space.") from None
        _held[store] = lease
        stack.callback(_release, store, lease)
        threading.Thread(target=_beat, args=(lease, released := threading.Event()), daemon=True).start()
        stack.callback(released.set)
        yield
