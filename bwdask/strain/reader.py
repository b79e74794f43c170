"""Strain files, read in a child process.

On a damaged file the frame and HDF5 libraries can abort, segfault, spin or take all memory, and they print pages.
In a child, all of that becomes one error that names the file. The parent asks, and the child answers:

    _Open, then a file descriptor     the file's list of `Contents`
    _Read                             a `_Samples`, then the bare bytes of the samples, which saves pickle's copies

Either answer may be an exception instead, after which the child ends.
"""

import faulthandler
import gc
import os
import resource
import signal
import warnings
from collections.abc import Sequence
from multiprocessing.connection import Connection, Pipe
from multiprocessing.reduction import recv_handle, send_handle
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np
import psutil
from numpy.typing import NDArray

from bwdask.errors import InputError, RunError
from bwdask.formats.frames import FrameFile
from bwdask.formats.hdf5 import Hdf5File
from bwdask.formats.strain import Contents, Unusable
from bwdask.formats.strain_paths import format_of

# Limits for one request. A sound frame of 4096 s at 16 kHz takes about 20 s and 1.1 GB.
_MOST_CPU_SECONDS = 300
_MOST_BYTES = 3 * 2**30
_MOST_FILE_DESCRIPTORS = 2**16


class Damaged(InputError):
    """A strain file cannot be read."""


class _Open(NamedTuple):
    channels: list[str]


class _Read(NamedTuple):
    channel: str
    start: int
    end: int


class _Samples(NamedTuple):
    seconds: int
    rate: int


def _isolate(connection: Connection) -> None:
    """Make the child silent, limit its memory, and cut it off from all that it inherited but its `connection`."""
    faulthandler.disable()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        most_memory = psutil.Process().memory_info().vms + _MOST_BYTES
        resource.setrlimit(resource.RLIMIT_AS, (most_memory, resource.RLIM_INFINITY))
    for output_descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), output_descriptor)
    # The parent's sockets and locks must close when it closes them, and its garbage must not close the child's files.
    gc.freeze()
    signal.set_wakeup_fd(-1)
    os.closerange(3, connection.fileno())
    os.closerange(connection.fileno() + 1, _MOST_FILE_DESCRIPTORS)


def _serve_file(connection: Connection, opening: _Open) -> _Open:
    """Open a file, and answer reads of it. Returns the request to open the next file."""
    with open(recv_handle(connection), "rb") as file, open(connection.fileno(), "wb", closefd=False) as stream:
        signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_SECONDS)
        file_format = format_of(os.pread(file.fileno(), 4, 0))
        if not file_format:
            raise ValueError("it starts as neither a frame file nor HDF5 does")
        opened = FrameFile(file, opening.channels) if file_format == "gwf" else Hdf5File(file, opening.channels)
        connection.send(opened.contents)
        request = connection.recv()
        while isinstance(request, _Read):
            signal.setitimer(signal.ITIMER_PROF, _MOST_CPU_SECONDS)
            strain = opened.read(request.channel, request.start, request.end)
            connection.send(_Samples(*strain.shape))
            stream.write(strain.data)
            stream.flush()
            request = connection.recv()
        opened.close()
    return request


def _serve(connection: Connection) -> NoReturn:
    """Run the child, until the first error or until the parent hangs up."""
    try:
        _isolate(connection)
        request = connection.recv()
        while True:
            request = _serve_file(connection, request)
    except (Unusable, OSError) as error:
        connection.send(error)
    except Exception as error:
        # A library's own exception might not survive pickling.
        connection.send(ValueError(str(error)))
    finally:
        os._exit(0)


class StrainReader:
    """Reads one strain file at a time. Close it at the end."""

    def __init__(self) -> None:
        self._file_name = ""
        self._child_pid = 0

    def open(self, name: str, file: IO[bytes], channels: Sequence[str] = ()) -> list[Contents]:
        """Describe each of a file's strain channels, among `channels` if any are given. `name` is for messages."""
        if not self._child_pid:
            self._start_child()
        self._file_name = name
        return self._ask(_Open(list(channels)), file)

    def open_path(self, path: str, channels: Sequence[str] = ()) -> list[Contents]:
        """As `open`, for a file on disk."""
        try:
            with open(path, "rb") as file:
                return self.open(path, file, channels)
        except OSError as error:
            raise InputError(f"Cannot read the strain file {path}: {error.strerror}.") from None

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """Read the open file's strain between two whole GPS seconds, shape (seconds, sample rate)."""
        return self._ask(_Read(channel, start, end))

    def close(self) -> None:
        if self._child_pid:
            self._connection.close()
            os.kill(self._child_pid, signal.SIGKILL)
            os.waitpid(self._child_pid, 0)
        self._child_pid = 0

    def _start_child(self) -> None:
        self._connection, childs_end = Pipe()
        with warnings.catch_warnings():
            # Python warns of forking beside threads, but the child uses none of the parent's.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._child_pid = os.fork()
        if not self._child_pid:
            _serve(childs_end)
        childs_end.close()

    def _ask(self, request: _Open | _Read, file: IO[bytes] | None = None) -> Any:
        try:
            self._connection.send(request)
            if file:
                send_handle(self._connection, file.fileno(), self._child_pid)
            answer = self._connection.recv()
            if isinstance(answer, _Samples):
                return self._receive(answer)
        except (EOFError, OSError):
            raise self._reap_dead_child() from None
        if isinstance(answer, Exception):
            self.close()
            raise self._explain(answer)
        return answer

    def _receive(self, samples: _Samples) -> NDArray:
        strain = np.empty((samples.seconds, samples.rate))
        with open(self._connection.fileno(), "rb", closefd=False) as stream:
            if stream.readinto(strain.data) < strain.nbytes:
                raise EOFError
        return strain

    def _reap_dead_child(self) -> Exception:
        """Wait for a child that has hung up, and return the error that says why it did."""
        child_pid = self._child_pid
        self._child_pid = 0
        self._connection.close()
        _, status = os.waitpid(child_pid, 0)
        if os.waitstatus_to_exitcode(status) == -signal.SIGKILL:
            return RunError(f"The process that read {self._file_name} was killed, perhaps for want of memory.")
        return self._explain(ValueError("it crashed the library that reads it"))

    def _explain(self, error: Exception) -> InputError:
        name = self._file_name
        if isinstance(error, Unusable):
            full_stop = "" if str(error).endswith("?") else "."
            return InputError(f"{name} {error}{full_stop}")
        if isinstance(error, OSError) and error.errno:
            return InputError(f"Cannot read or unpack {name}: {error.strerror}.")
        return Damaged(f"The strain file {name} is damaged or truncated ({error}). Replace it, or leave it out.")
