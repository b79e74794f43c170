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
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from multiprocessing.connection import Connection, Pipe
from typing import Any

from bwdask.cluster import asking
from bwdask.errors import InputError
from bwdask.surroundings import computing_environment
from bwdask.versions import package_versions

# Bytes that one sandbox may need.
WORKER_MEMORY = 2e9
_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    # Keep freed arrays' pages: faulting them in again costs as much as the arithmetic.
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_TRIM_THRESHOLD_": str(2**27),
}
_SENT_FROM_OUTSIDE = (signal.SIGKILL, signal.SIGTERM, signal.SIGHUP)


class Ending(Enum):
    DONE = auto()
    BAD_INPUT = auto()
    FAILED = auto()
    KILLED = auto()
    EVICTED = auto()
    UNFIT_WORKER = auto()


@dataclass(frozen=True)
class Context:
    """What every task of a run needs: a pickled object, the driver's versions, and paths that must be visible.

    Each of those comes with what to tell the user if it is not.
    """

    key: str
    pickled: bytes
    versions: dict[str, str]
    paths: dict[str, str]

    def objection(self) -> str | None:
        """Why this machine cannot do the work, or None."""
        here = package_versions()
        if differing := [name for name, version in self.versions.items() if here.get(name) != version]:
            listed = ", ".join(f"{name} {here.get(name)} instead of {self.versions[name]}" for name in differing)
            return f"has other package versions than the driver: {listed}"
        hidden = next((path for path in self.paths if not os.access(path, os.R_OK)), None)
        return hidden and f"cannot see {hidden}. {self.paths[hidden]}"


class Sandbox:
    """A child process that keeps its context, and whatever it has cached, from one call to the next."""

    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        path = os.pathsep.join(os.path.abspath(folder) for folder in sys.path)
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({theirs.fileno()}, {os.getpid()})"],
            pass_fds=[theirs.fileno()],
            stdin=subprocess.DEVNULL,
            stdout=2,
            env=computing_environment() | _ENVIRONMENT | {"PYTHONPATH": path},
        )
        theirs.close()
        self._context_key = ""

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, context: Context, task: tuple[bytes, bytes], supply: Callable[..., Any]) -> tuple[Ending, Any]:
        """Run a pickled function on pickled arguments. Returns its pickled result, or the reason that there is none.

        `supply` answers whatever the task asks for.
        """
        try:
            self._connection.send((None if context.key == self._context_key else context, task))
            ending, value = self._connection.recv()
            while ending is None:
                self._connection.send(_answer(supply, value))
                ending, value = self._connection.recv()
        except (EOFError, OSError):
            code = self._process.wait()
            cause = signal.Signals(-code).name if code < 0 else f"exit status {code}"
            if -code in _SENT_FROM_OUTSIDE:
                return Ending.KILLED, f"its process was killed by {cause}, perhaps for want of memory"
            return Ending.FAILED, f"its process crashed with {cause}"
        self._context_key = "" if ending is Ending.UNFIT_WORKER else context.key
        return ending, value

    def close(self) -> None:
        self._process.kill()
        self._process.wait()


def _answer(supply: Callable[..., Any], request: tuple) -> Any:
    try:
        return supply(*request)
    except Exception as error:
        return error


def _ask(connection: Connection, supplier: asking.Supplier, keys: list) -> list[bytes]:
    connection.send((None, (supplier, keys)))
    if isinstance(answer := connection.recv(), Exception):
        raise answer
    return answer


def _exit_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _attempt(shared: Any, task: tuple[bytes, bytes]) -> tuple[Ending, Any]:
    try:
        function, arguments = map(pickle.loads, task)
        return Ending.DONE, pickle.dumps(function(shared, *arguments), pickle.HIGHEST_PROTOCOL)
    except InputError as error:
        return Ending.BAD_INPUT, str(error)
    except OSError as error:
        return Ending.UNFIT_WORKER, f"cannot use its files: {error}"
    except Exception:
        return Ending.FAILED, traceback.format_exc()


def serve(descriptor: int, parent: int) -> None:
    """The child's life: answer calls until the worker hangs up or dies."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with, args=(parent,), daemon=True).start()
    connection, shared = Connection(descriptor), None
    asking.connect(partial(_ask, connection))
    try:
        while True:
            context, task = connection.recv()
            if context and (objection := context.objection()):
                connection.send((Ending.UNFIT_WORKER, objection))
                continue
            shared = pickle.loads(context.pickled) if context else shared
            connection.send(_attempt(shared, task))
    except (EOFError, OSError):
        return
