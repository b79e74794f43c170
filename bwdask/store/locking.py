"""Allows a folder one writer at a time, even where `flock` is absent or local to a node, as on some NFS and Lustre.

The writer takes `flock`, and also a *lease*: a folder of its own inside `.writer`, which it gets by an atomic rename.
To show that it is alive, it writes a rising count once a second to a file in the lease, its *pulse*.

The writer creates every file inside its lease, and then renames the file into place. A process that takes over from a
silent writer first removes that writer's lease. So if the old writer was only paused, its next write fails.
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

_LOCK_FILE = ".lock"
_LEASES = ".writer"
_PULSE = "pulse"
_LEASE_NAME = re.compile(r"(?P<pid>\d+)@(?P<host>.*)@(?P<machine>\w+)@\w+")
# The errors with which a file system says that it has no `flock`.
_NO_FLOCK = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)

# These four are choices, not tuned. The seconds between a writer's signs of life:
_BEAT = 1.0
# The seconds without a sign, after which a writer is taken for dead:
SILENCE = 30.0
# The seconds for which `flock` is tried. `is_locked` takes it for an instant, so a single refusal proves nothing.
_FLOCK_PATIENCE = 1.0
# The attempts to win the lease, against others who may be taking over at the same time:
_MOST_CLAIMS = 3

# This process's lease on each folder that it has locked.
_leases: dict[Path, Path] = {}
# The names of the leases that this process holds or is claiming.
_own_lease_names: set[str] = set()


def held_lease(path: Path) -> Path | None:
    """Return this process's lease on `path`, or on a folder above it, if there is one."""
    for folder in (path, *path.parents):
        if folder in _leases:
            return _leases[folder]
    return None


def require_still_held(path: Path) -> None:
    """Raise `RunError` if this process locked `path`, or a folder above it, and another has taken over since."""
    lease = held_lease(path)
    if lease and not os.path.isdir(lease):
        raise RunError(
            f"This run has lost its lock on {lease.parent.parent}, and writes nothing more. Another bwdask takes over "
            f"if this one is silent for {SILENCE:.0f} s. If none has, run the same command again."
        )


def _machine() -> str:
    """Return a digest of the host, its boot and the PID namespace. A process id has meaning only within these."""
    marks = [socket.gethostname()]
    with suppress(OSError):
        marks += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:12]


def _new_lease_name() -> str:
    host = re.sub(r"[^\w.-]", "_", socket.gethostname())[:100]
    return f"{os.getpid()}@{host}@{_machine()}@{uuid.uuid4().hex}"


def _holder(lease: Path) -> str:
    """Name the holder of a lease, for a message."""
    parts = _LEASE_NAME.fullmatch(lease.name)
    return f"process {parts['pid']} on {parts['host']}" if parts else "another process"


def _is_known_dead(lease: Path) -> bool:
    """Return whether a lease's holder ran on this machine, and has ended."""
    parts = _LEASE_NAME.fullmatch(lease.name)
    if not parts or parts["machine"] != _machine():
        return False
    pid = int(parts["pid"])
    if pid == os.getpid():
        return lease.name not in _own_lease_names
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return not psutil.pid_exists(pid)


def _read_pulse(lease: Path) -> bytes | None:
    # The content is read, because opening a file makes NFS ask its server. The modification time could come from a
    # cache, and was set by another machine's clock.
    try:
        return (lease / _PULSE).read_bytes()
    except OSError:
        return None


def _keep_beating(lease: Path, released: threading.Event) -> None:
    for number in count(1):
        if released.wait(_BEAT):
            return
        with suppress(OSError), open(lease / _PULSE, "r+b") as file:
            file.write(b"%12d" % number)


def _in_use(folder: Path, holder: str) -> InputError:
    return InputError(f"{folder} is in use by a running bwdask ({holder}). Wait for it, or stop it first.")


def _remove_when_dead(folder: Path, lease: Path) -> None:
    """Remove another writer's lease, once that writer is dead or silent. Raises `InputError` if its pulse changes."""
    began = time.monotonic()
    first_pulse = _read_pulse(lease)
    has_told_user = False
    while lease.exists() and not _is_known_dead(lease):
        waited = time.monotonic() - began
        if waited >= SILENCE:
            break
        if _read_pulse(lease) not in (first_pulse, None):
            raise _in_use(folder, _holder(lease))
        if waited > 3 * _BEAT and not has_told_user:
            say(f"{folder} was last held by {_holder(lease)}. Taking over, if that stays silent for {SILENCE:.0f} s.")
            has_told_user = True
        time.sleep(_BEAT / 5)
    shutil.rmtree(lease, ignore_errors=True)


def _claim(folder: Path, lease: Path) -> None:
    """Take the lease: build it in a temporary folder, and rename that folder to `.writer`.

    A rename can replace only an empty folder, so it fails while `.writer` holds another writer's lease.
    """
    temporary_folder = folder / f"{_LEASES}-{uuid.uuid4().hex}"
    try:
        (temporary_folder / lease.name).mkdir(parents=True)
        (temporary_folder / lease.name / _PULSE).write_bytes(b"%12d" % 0)
        for _ in range(_MOST_CLAIMS):
            # NFS may report a failure after doing the rename, so only the outcome counts.
            with suppress(OSError):
                temporary_folder.rename(lease.parent)
            if lease.exists():
                return
            with suppress(FileNotFoundError):
                for other in list(lease.parent.iterdir()):
                    _remove_when_dead(folder, other)
            with suppress(OSError):
                lease.parent.rmdir()
        raise InputError(f"Cannot lock {folder}. If no bwdask is using it, on any machine, delete {lease.parent}.")
    finally:
        shutil.rmtree(temporary_folder, ignore_errors=True)


def _release(folder: Path, lease: Path) -> None:
    _leases.pop(folder, None)
    shutil.rmtree(lease, ignore_errors=True)
    with suppress(OSError):
        lease.parent.rmdir()


def _try_flock(file: BinaryIO, kind: int) -> bool:
    """Take `flock`, where the file system has it. Returns False only if another process holds it."""
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in _NO_FLOCK:
            raise
    return True


def _take_flock(folder: Path, file: BinaryIO) -> None:
    deadline = time.monotonic() + _FLOCK_PATIENCE
    while not _try_flock(file, fcntl.LOCK_EX):
        if time.monotonic() > deadline:
            holders = map(_holder, folder.glob(f"{_LEASES}/*"))
            raise _in_use(folder, next(holders, "another process"))
        time.sleep(_FLOCK_PATIENCE / 20)


def is_locked(folder: Path) -> bool:
    """Return whether a live process is writing to a folder.

    A writer on another machine is judged by the age of its pulse, which assumes that the machines' clocks agree.
    """
    with suppress(OSError), open(folder / _LOCK_FILE, "rb") as file:
        if not _try_flock(file, fcntl.LOCK_SH):
            return True
    for lease in folder.glob(f"{_LEASES}/*"):
        with suppress(OSError), open(lease / _PULSE, "rb") as file:
            silent_for = time.time() - os.fstat(file.fileno()).st_mtime
            if silent_for < SILENCE and not _is_known_dead(lease):
                return True
    return False


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be a folder's only writer inside this block. A dead writer's lock never has to be removed by hand."""
    lease = folder / _LEASES / _new_lease_name()
    with ExitStack() as cleanup:
        _own_lease_names.add(lease.name)
        cleanup.callback(_own_lease_names.discard, lease.name)
        try:
            lock_file = cleanup.enter_context(open(folder / _LOCK_FILE, "a+b", buffering=0))
            _take_flock(folder, lock_file)
            _claim(folder, lease)
        except OSError as error:
            raise InputError(f"Cannot lock {folder}: {error.strerror}. It must be writable, with free space.") from None
        _leases[folder] = lease
        cleanup.callback(_release, folder, lease)

        released = threading.Event()
        threading.Thread(target=_keep_beating, args=(lease, released), daemon=True).start()
        cleanup.callback(released.set)
        yield
