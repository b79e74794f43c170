"""A strain file, read in a child process.

On a damaged file the frame and HDF5 libraries can abort, segfault or spin, and they print pages. In a child, all of
that becomes one error that names the file.
"""

import faulthandler
import os
import resource
import signal
import warnings
from collections.abc import Sequence
from multiprocessing.connection import Connection, Pipe
from typing import IO, Any, NoReturn

from numpy.typing import NDArray

from bwdask.errors import InputError, RunError
from bwdask.formats.frames import FrameFile
from bwdask.formats.gwosc_hdf5 import Hdf5File
from bwdask.formats.strain import Contents, Unusable
from bwdask.formats.strain_paths import kind_of

# A sound file of 4096 s at 16 kHz takes about 20.
_CPU_SECONDS = 600


class Damaged(InputError):
    """A strain file cannot be read."""


def _serve(connection: Connection, file: IO[bytes], channels: Sequence[str]) -> NoReturn:
    """Send the file's contents, then answer reads until the parent hangs up."""
    try:
        faulthandler.disable()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        if (most := resource.getrlimit(resource.RLIMIT_CPU))[0] == resource.RLIM_INFINITY:
            resource.setrlimit(resource.RLIMIT_CPU, (_CPU_SECONDS, most[1]))
        if not (kind := kind_of(os.pread(file.fileno(), 4, 0))):
            raise ValueError("it starts as neither a frame file nor HDF5 does")
        opened = FrameFile(file, channels) if kind == "gwf" else Hdf5File(file)
        connection.send(opened.contents)
        while True:
            connection.send(opened.read(*connection.recv()))
    except Exception as error:
        connection.send(error if isinstance(error, Unusable | OSError) else ValueError(str(error)))
    finally:
        os._exit(0)


class StrainReader:
    """`contents` has an entry for each strain channel of `file`, among `channels` if any are given. Close it."""

    def __init__(self, name: str, file: IO[bytes], channels: Sequence[str] = ()) -> None:
        self.name = name
        self._connection, theirs = Pipe()
        with warnings.catch_warnings():
            # The child uses none of the parent's threads.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._child = os.fork()
        if not self._child:
            self._connection.close()
            _serve(theirs, file, channels)
        theirs.close()
        self.contents: list[Contents] = self._answer()

    def _answer(self) -> Any:
        try:
            answer = self._connection.recv()
        except (EOFError, OSError):
            if self.close(wait=True) == -signal.SIGKILL:
                raise RunError(f"The process that read {self.name} was killed, perhaps for want of memory.") from None
            answer = ValueError("it crashed the library that reads it")
        if not isinstance(answer, Exception):
            return answer
        self.close()
        if isinstance(answer, Unusable):
            raise InputError(f"{self.name} {answer}{'' if str(answer).endswith('?') else '.'}")
        if isinstance(answer, OSError) and answer.errno:
            raise InputError(f"Cannot read or unpack {self.name}: {answer.strerror}.")
        raise Damaged(f"The strain file {self.name} is damaged or truncated ({answer}). Replace it, or leave it out.")

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """The strain between two whole GPS seconds, shape (seconds, sample rate)."""
        self._connection.send((channel, start, end))
        return self._answer()

    def close(self, wait: bool = False) -> int:
        """End the child, if it has not ended. Returns its exit status."""
        if self._connection.closed:
            return 0
        self._connection.close()
        if not wait:
            os.kill(self._child, signal.SIGKILL)
        return os.waitstatus_to_exitcode(os.waitpid(self._child, 0)[1])


def open_strain(path: str, channels: Sequence[str] = ()) -> StrainReader:
    try:
        with open(path, "rb") as file:
            return StrainReader(path, file, channels)
    except OSError as error:
        raise InputError(f"Cannot read the strain file {path}: {error.strerror}.") from None
