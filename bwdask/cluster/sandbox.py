"""The child process in which a worker thread does its computing.

LAL holds the GIL, is not thread-safe, and can segfault. In a child, none of that reaches the worker: any
kind of worker will do, its heartbeat never stops, and a crash is told from an eviction by who survives.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
import zlib
from collections.abc import Callable
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import Any, NamedTuple

from bwdask.cluster import asking
from bwdask.errors import InputError
from bwdask.surroundings import computing_environment
from bwdask.versions import package_versions

# Bytes that one sandbox may need. Plans keep a tile within this.
WORKER_MEMORY = 2e9
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Keep freed arrays' pages: faulting them in again costs as much as the arithmetic.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}


class TaskFailed(Exception):
    """A task raised an error, or crashed its process."""


class ProcessKilled(Exception):
    """A task was ended from outside, which may not be its fault."""


class UnfitWorker(Exception):
    """This machine cannot do the pool's work. The message completes "The worker ..."."""


class Context(NamedTuple):
    """What all tasks of a pool need: the shared object, the driver's versions, and paths with a remedy for each."""

    pickled: bytes
    versions: dict[str, str]
    paths: dict[str, str]

    def load(self) -> Any:
        """Check this machine, and return the shared object."""
        here = package_versions()
        differing = [name for name, version in self.versions.items() if here.get(name) != version]
        if differing:
            listed = ", ".join(f"{name} {here.get(name)} instead of {self.versions[name]}" for name in differing)
            raise UnfitWorker(f"has other package versions than the driver: {listed}")
        for path, remedy in self.paths.items():
            if not os.access(path, os.R_OK):
                raise UnfitWorker(f"cannot see {path}. {remedy}")
        return pickle.loads(self.pickled)


class Sandbox:
    """A child process that keeps the shared object, and whatever it has cached, from one call to the next."""

    def __init__(self) -> None:
        self._pipe, childs_end = Pipe()
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({childs_end.fileno()}, {os.getpid()})"],
            pass_fds=[childs_end.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=2,
            env=computing_environment() | _ENVIRONMENT | {"PYTHONPATH": path},
        )
        childs_end.close()

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, topic: str, call: tuple[bytes, bytes], ask: Callable[..., Any], check: Callable[[], None]) -> bytes:
        """Run a pickled function on pickled arguments for the pool named `topic`, and return the pickled result.

        `ask` answers the task's questions for the driver. `check` is called as it runs, and stops it by raising.
        """
        try:
            message = self._exchange((topic, call), check)
            while isinstance(message, tuple):
                message = self._exchange(ask(*message), check)
        except BaseException:
            self.close()
            raise
        if isinstance(message, Exception):
            raise message
        return message

    def _exchange(self, message: Any, check: Callable[[], None]) -> Any:
        try:
            self._pipe.send(message)
            while not self._pipe.poll(0.2):
                check()
            return self._pipe.recv()
        except (EOFError, OSError):
            code = self._process.wait()
        cause = signal.Signals(-code).name if code < 0 else f"exit status {code}"
        if cause in ("SIGKILL", "SIGTERM", "SIGHUP"):
            raise ProcessKilled(f"its process was killed by {cause}, perhaps for want of memory")
        raise TaskFailed(f"its process crashed with {cause}")

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def _ask(pipe: Connection, supplier: asking.Supplier | None, keys: list) -> list[bytes]:
    pipe.send((supplier, keys))
    answer = pipe.recv()
    if isinstance(answer, Exception):
        raise answer
    return answer


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def serve(descriptor: int, parent: int) -> None:
    """The child's life: answer each call with a result or an error, until the worker hangs up or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    pipe = Connection(descriptor)
    asking.line_to_driver = partial(_ask, pipe)
    shared_objects: dict[str, Any] = {}
    outcome: bytes | Exception
    try:
        while True:
            topic, call = pipe.recv()
            try:
                if topic not in shared_objects:
                    (context,) = _ask(pipe, None, [topic])
                    shared_objects = {topic: pickle.loads(zlib.decompress(context)).load()}
                function, arguments = map(pickle.loads, call)
                outcome = pickle.dumps(function(shared_objects[topic], *arguments), pickle.HIGHEST_PROTOCOL)
            except UnfitWorker as error:
                outcome = error
            except InputError as error:
                outcome = InputError(str(error))
            except OSError as error:
                outcome = UnfitWorker(f"cannot use its files: {error}")
            except Exception:
                outcome = TaskFailed(traceback.format_exc())
            pipe.send(outcome)
    except (EOFError, OSError):
        return
