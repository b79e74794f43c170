"""What bwdask adds to each Dask worker for the length of a run."""

import asyncio
import atexit
import threading
import time
from typing import Any

import psutil
from distributed import Worker, WorkerPlugin, get_worker

from bwdask.cluster.insides import stop_accepting
from bwdask.cluster.sandbox import Context, Ending, Sandbox

# A sandbox takes seconds to start, so one outlives its run by this long, in case another run follows.
_LINGER = 5.0
_spares: list[Sandbox] = []
_spares_lock = threading.Lock()


def _discard_spares(sandboxes: list[Sandbox] = _spares) -> None:
    with _spares_lock:
        for sandbox in [sandbox for sandbox in sandboxes if sandbox in _spares]:
            _spares.remove(sandbox)
            sandbox.close()


atexit.register(_discard_spares)


class Sandboxes(WorkerPlugin):
    """Brings a run's context to every worker, present and future, and keeps a sandbox for each busy thread."""

    def __init__(self, context: Context) -> None:
        self.context = context

    def setup(self, worker: Worker) -> None:
        self._idle: list[Sandbox] = []
        self._busy: set[Sandbox] = set()
        self._closed = False

    def teardown(self, worker: Worker) -> None:
        with _spares_lock:
            self._closed = True
            _spares.extend(self._idle)
            for sandbox in self._busy:
                sandbox.close()
        timer = threading.Timer(_LINGER, _discard_spares, [self._idle])
        timer.daemon = True
        timer.start()

    def call(self, task: tuple[bytes, bytes]) -> tuple[Ending, Any]:
        with _spares_lock:
            if self._closed:
                return Ending.EVICTED, "its worker was closing"
            ready = self._idle or _spares
            sandbox = ready.pop() if ready else None
            sandbox = sandbox if sandbox and sandbox.alive else Sandbox()
            self._busy.add(sandbox)
        outcome = sandbox.call(self.context, task)
        with _spares_lock:
            self._busy.remove(sandbox)
            (_spares if self._closed else self._idle).append(sandbox)
        return outcome


def run_tasks(plugin: str, tasks: list[tuple[bytes, bytes]]) -> tuple[list[tuple[Ending, Any]], str, float]:
    """The Dask task. Returns how each task ended, with its result or the reason; the worker; and the seconds taken."""
    worker, began = get_worker(), time.monotonic()
    sandboxes = worker.plugins.get(plugin)
    ended = (Ending.EVICTED, "the run had ended")
    outcomes = [sandboxes.call(task) if isinstance(sandboxes, Sandboxes) else ended for task in tasks]
    if any(ending is Ending.KILLED for ending, _ in outcomes):
        # An eviction reaches the worker a moment after its child, and then this is never reported.
        time.sleep(1)
    return outcomes, worker.address, time.monotonic() - began


class LeaveInTime(WorkerPlugin):
    """Has a worker finish its task and leave when another might not fit in its job's wall time.

    Dask's own `--lifetime` does not wait for the running task.
    """

    name = "bwdask-leave-in-time"

    def __init__(self, walltime: float) -> None:
        self.walltime = walltime

    def setup(self, worker: Worker) -> None:
        self._worker = worker
        self._started: dict[Any, float] = {}
        self._longest, self._leaving = 0.0, False
        self._deadline = psutil.Process().create_time() + self.walltime - min(120, 0.1 * self.walltime)
        self._watcher = asyncio.ensure_future(self._watch())

    def teardown(self, worker: Worker) -> None:
        if not self._leaving:
            self._watcher.cancel()

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        if finish == "executing":
            self._started[key] = time.time()
        elif key in self._started:
            self._longest = max(self._longest, time.time() - self._started.pop(key))

    async def _watch(self) -> None:
        worker = self._worker
        while time.time() + 1.5 * self._longest < self._deadline:
            await asyncio.sleep(0.2)
        self._leaving = True
        stop_accepting(worker)
        # The driver needs a moment to collect the last result, which would die with the worker.
        patience = 150
        while self._started or (len(worker.data) and (patience := patience - 1)):
            await asyncio.sleep(0.2)
        await worker.close(nanny=True, reason="near its wall time")
