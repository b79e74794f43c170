"""The Dask task, as a worker runs it. The computing itself is done in a sandbox."""

import atexit
import pickle
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

from distributed import Reschedule, Worker, get_worker

from bwdask.cluster import walltime
from bwdask.cluster.insides import is_wanted
from bwdask.cluster.sandbox import ProcessKilled, Sandbox, UnfitWorker
from bwdask.cluster.supplies import DiskCache, LineToDriver
from bwdask.errors import InputError

# A sandbox takes seconds to start, so a worker keeps its sandboxes and its cache for this long after its last task.
# The worker of a batch job serves one run only, and keeps them to the end.
_LINGER_SECONDS = 15.0


@dataclass(frozen=True, eq=False, repr=False)
class Assignment:
    """A Dask task's work: pickled functions and arguments. `room` is the size of the worker's cache, in bytes."""

    topic: str
    calls: list[tuple[bytes, bytes]]
    room: float


class _Equipment:
    """What the workers of this process keep between tasks: a sandbox for each thread, and a cache for each worker."""

    def __init__(self) -> None:
        self.n_busy = 0
        self.longest_task = 0.0
        self._sandboxes: dict[int, Sandbox] = {}
        self._caches: dict[str, DiskCache] = {}
        self._lock = threading.Lock()
        self._timer = threading.Timer(0, self.discard)

    @contextmanager
    def lend(self, worker: Worker, room: float) -> Iterator[tuple[Sandbox, DiskCache]]:
        """A thread gets the sandbox that it used last, which has its band's data, or else any that is idle."""
        thread = threading.get_ident()
        with self._lock:
            self._timer.cancel()
            cache = self._caches.setdefault(worker.local_directory, DiskCache(worker.local_directory, room))
            owner = thread if thread in self._sandboxes else next(iter(self._sandboxes), thread)
            sandbox = self._sandboxes.pop(owner, None)
            if sandbox is None or not sandbox.alive:
                sandbox = Sandbox()
            self.n_busy += 1
        try:
            yield sandbox, cache
        finally:
            with self._lock:
                self._sandboxes[thread] = sandbox
                self.n_busy -= 1
                if not self.n_busy and not walltime.is_batch_job():
                    self._timer = threading.Timer(_LINGER_SECONDS, self.discard)
                    self._timer.daemon = True
                    self._timer.start()

    def discard(self) -> None:
        with self._lock:
            for kept in (self._sandboxes, self._caches):
                while kept and not self.n_busy:
                    kept.popitem()[1].close()


_equipment = _Equipment()
atexit.register(_equipment.discard)


def _require_wanted(worker: Worker, key: str) -> None:
    """End a task that the driver has withdrawn, or whose worker is closing. Dask cannot stop a thread."""
    if not is_wanted(worker, key):
        raise Reschedule


def _leave(worker: Worker, key: str) -> None:
    """Close the worker once its other threads have finished their tasks. Dask's `--lifetime` does not wait."""
    while _equipment.n_busy:
        time.sleep(0.2)
    # Time for the worker to report the last of those tasks.
    time.sleep(1)
    worker.loop.add_callback(worker.close, reason="near its wall time")
    while True:
        _require_wanted(worker, key)
        time.sleep(0.2)


def run_assignment(assignment: Assignment) -> None:
    """Make the calls, and log their results for the driver. A failure is raised, for Dask to retry."""
    worker = get_worker()
    key = str(worker.get_current_task())
    if not walltime.has_time_for(_equipment.longest_task):
        _leave(worker, key)
    began = time.monotonic()
    check = partial(_require_wanted, worker, key)
    outcome: list[bytes] | Exception
    with (
        _equipment.lend(worker, assignment.room) as (sandbox, cache),
        closing(LineToDriver(worker, assignment.topic, cache, check)) as line,
    ):
        try:
            outcome = [sandbox.call(assignment.topic, call, line.ask, check) for call in assignment.calls]
        except (InputError, UnfitWorker) as error:
            outcome = error
        except ProcessKilled:
            # An eviction reaches the worker a moment after its child, and must not count as the task's failure.
            time.sleep(1)
            check()
            raise
        seconds = time.monotonic() - began
        _equipment.longest_task = max(_equipment.longest_task, seconds)
        report = {"key": key, "name": str(worker.name), "seconds": seconds, "outcome": pickle.dumps(outcome)}
        worker.log_event(assignment.topic, report)
