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
    """A Dask task's work: pickled functions and arguments, for the pool that listens on `topic`.

    `open_topics` are those of all the driver's open pools. `room` is the size of the worker's cache, in bytes.
    """

    topic: str
    calls: list[tuple[bytes, bytes]]
    open_topics: list[str]
    room: float


class _Equipment:
    """What the workers of this process keep between tasks: idle sandboxes, and a cache for each worker."""

    def __init__(self) -> None:
        self.n_busy = 0
        self.longest_task = 0.0
        # By the topic and the thread that each served last.
        self._sandboxes: dict[tuple[str, int], Sandbox] = {}
        self._caches: dict[str, DiskCache] = {}
        self._lock = threading.Lock()
        self._timer = threading.Timer(0, self.discard)

    def _take_sandbox(self, user: tuple[str, int], open_topics: list[str]) -> Sandbox:
        """The thread's own, which has its band's data, or else any that no other open pool has its data in."""
        free = [(topic, thread) for topic, thread in self._sandboxes if topic == user[0] or topic not in open_topics]
        if free:
            sandbox = self._sandboxes.pop(user if user in free else free[0])
            if sandbox.alive:
                return sandbox
        return Sandbox()

    @contextmanager
    def lend(self, worker: Worker, assignment: Assignment) -> Iterator[tuple[Sandbox, DiskCache]]:
        user = (assignment.topic, threading.get_ident())
        folder = worker.local_directory
        with self._lock:
            self._timer.cancel()
            cache = self._caches.setdefault(folder, DiskCache(folder, assignment.room))
            sandbox = self._take_sandbox(user, assignment.open_topics)
            self.n_busy += 1
        try:
            yield sandbox, cache
        finally:
            with self._lock:
                self._sandboxes[user] = sandbox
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
        _equipment.lend(worker, assignment) as (sandbox, cache),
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
