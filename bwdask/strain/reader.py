"""Strain files, read in a child process.

On a damaged file the frame and HDF5 libraries can abort, segfault, spin or take all memory,
and they print pages. In a child, all of that becomes one error that names the file.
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
from typing import IO, Any, NoReturn

import numpy as np
import psutil
from numpy.typing import NDArray

from bwdask.errors import InputError, RunError
from bwdask.formats.frames import FrameFile
from bwdask.formats.gwosc_hdf5 import Hdf5File
from bwdask.formats.strain import Contents, Unusable
from bwdask.formats.strain_paths import format_of

# For one request. A sound frame of 4096 s at 16 kHz takes about 20 s and 1.1 GB.
_CPU_SECONDS, _BYTES = 300, 3 * 2**30


class Damaged(InputError):
    """A strain file cannot be read."""


def _serve_file(connection: Connection, channels: Sequence[str]) -> Sequence[str]:
    """Send a file's contents, then answer reads. Returns the channels that are asked of the next file."""
    with open(recv_handle(connection), "rb") as file, open(connection.fileno(), "wb", closefd=False) as samples:
        signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
        if not (kind := format_of(os.pread(file.fileno(), 4, 0))):
            raise ValueError("it starts as neither a frame file nor HDF5 does")
        opened = FrameFile(file, channels) if kind == "gwf" else Hdf5File(file)
        connection.send(opened.contents)
        while isinstance(request := connection.recv(), tuple):
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
            strain = opened.read(*request)
            connection.send(strain.shape)
            samples.write(strain.data)
            samples.flush()
        opened.close()
    return request


def _serve(connection: Connection) -> NoReturn:
    """The child's life, which ends at the first error, or when the parent hangs up."""
    try:
        faulthandler.disable()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + _BYTES, -1))
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        # The parent's sockets and locks must close when it closes them, and its garbage must not close ours.
        gc.freeze()
        signal.set_wakeup_fd(-1)
        os.closerange(3, connection.fileno())
        os.closerange(connection.fileno() + 1, 2**16)
        channels = connection.recv()
        while True:
            channels = _serve_file(connection, channels)
    except Exception as error:
        connection.send(error if isinstance(error, Unusable | OSError) else ValueError(str(error)))
    finally:
        os._exit(0)


class StrainReader:
    """Reads one file at a time. Close it at the end."""

    def __init__(self) -> None:
        self._name, self._child = "", 0

    def _start(self) -> None:
        self._connection, theirs = Pipe()
        with warnings.catch_warnings():
            # The child uses none of the parent's threads.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._child = os.fork()
        if not self._child:
            _serve(theirs)
        theirs.close()

    def open(self, name: str, file: IO[bytes], channels: Sequence[str] = ()) -> list[Contents]:
        """The contents of each of a file's strain channels, among `channels` if any are given."""
        if not self._child:
            self._start()
        self._name = name
        return self._ask(list(channels), file)

    def open_path(self, path: str, channels: Sequence[str] = ()) -> list[Contents]:
        try:
            with open(path, "rb") as file:
                return self.open(path, file, channels)
        except OSError as error:
            raise InputError(f"Cannot read the strain file {path}: {error.strerror}.") from None

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """The strain between two whole GPS seconds, shape (seconds, sample rate)."""
        return self._ask((channel, start, end))

    def _ask(self, request: list | tuple, file: IO[bytes] | None = None) -> Any:
        try:
            self._connection.send(request)
            if file:
                send_handle(self._connection, file.fileno(), self._child)
            answer = self._connection.recv()
            answer = self._samples(answer) if isinstance(answer, tuple) else answer
        except (EOFError, OSError):
            child, self._child = self._child, 0
            self._connection.close()
            if os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL:
                raise RunError(f"The process that read {self._name} was killed, perhaps for want of memory.") from None
            answer = ValueError("it crashed the library that reads it")
        if not isinstance(answer, Exception):
            return answer
        self.close()
        if isinstance(answer, Unusable):
            raise InputError(f"{self._name} {answer}{'' if str(answer).endswith('?') else '.'}")
        if isinstance(answer, OSError) and answer.errno:
            raise InputError(f"Cannot read or unpack {self._name}: {answer.strerror}.")
        raise Damaged(f"The strain file {self._name} is damaged or truncated ({answer}). Replace it, or leave it out.")

    def _samples(self, shape: tuple[int, int]) -> NDArray:
        """They come bare, which saves pickle's copies."""
        strain = np.empty(shape)
        with open(self._connection.fileno(), "rb", closefd=False) as stream:
            if stream.readinto(strain.data) < strain.nbytes:
                raise EOFError
        return strain

    def close(self) -> None:
        if self._child:
            self._connection.close()
            os.kill(self._child, signal.SIGKILL)
            os.waitpid(self._child, 0)
        self._child = 0
