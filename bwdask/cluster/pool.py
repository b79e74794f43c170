"""A stream of tasks, fed to Dask in windows. Dask places, steals, retries and reschedules them.

    driver     Pool._feed       submits the next window, and names the worker that has each task's data
    worker     run_assignment   is the Dask task. It hands the work to a child process
    sandbox    serve            calls `function(shared, *arguments)`
    worker     run_assignment   logs the result as a Dask event
    driver     Pool._settle     makes a `Finished` of it, once Dask reports that the task has ended

Results travel as events because Dask would fetch a return value by calling the worker, which may be behind NAT.
"""

import math
import pickle
import queue
import threading
import time
import uuid
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import dask
from distributed import Future, KilledWorker

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.execution import Assignment, run_assignment
from bwdask.cluster.insides import ForgetResults
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.sandbox import Context, ProcessKilled, TaskFailed, UnfitWorker
from bwdask.cluster.supplies import Supplies, open_supplies
from bwdask.cluster.termination import exit_on_termination
from bwdask.errors import InputError, RunError
from bwdask.versions import package_versions

# These values are choices. A task is set aside after this many attempts that ended in one way. An eviction is not its
# fault, but looks just like a task that gets its whole job killed for memory, and that must not go round for ever.
_MOST_ATTEMPTS = {TaskFailed: 3, ProcessKilled: 9, KilledWorker: 50}
_ATTEMPTS_BY_DASK = 3
_HEARTBEAT_SECONDS = 0.5
# Dask spends about 3 ms on a task, so shorter tasks than this share a Dask task.
_BUNDLE_SECONDS = 0.5
_MOST_IN_A_BUNDLE = 16
# Work that waits for each thread. An adaptive cluster grows only if this is over Dask's target-duration of 5 s.
_WAITING_SECONDS = 10.0
_MOST_WAITING = 20
# Stands for a worker while there is none, since an adaptive cluster starts only once a task is waiting.
_ANY_WORKER = ""
_LOST = "The connection to the Dask scheduler was lost. Run the same command again to resume."


class Stopped(RunError):
    """The user cancelled the work."""


class Finished(NamedTuple):
    """A task's result or, if it was set aside, the reason."""

    key: Any
    result: Any = None
    failure: str | None = None


class _Submitted(NamedTuple):
    """A Dask task, the tasks that it bundles, and the worker that it was meant for."""

    future: Future
    tasks: list[Task]
    worker: str


class Pool:
    """Runs tasks in the workers' sandboxes. `workers` has the number of threads at each worker's address."""

    def __init__(self, connection: Connection, context: Context, stop: threading.Event | None) -> None:
        self.client = connection.client
        self.workers: dict[str, int] = {}
        self._connection = connection
        self._stop = stop or threading.Event()
        self._topic = f"bwdask-{uuid.uuid4().hex}"
        self._supplies = Supplies(self.client, self._topic, context)
        self._submitted: dict[Any, _Submitted] = {}
        self._events: dict[Any, list[dict]] = {}
        self._ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._load: Counter[str] = Counter()
        self._threads: dict[str, int] = {}
        self._unfit: set[str] = set()
        self._failures: dict[Hashable, Counter[type]] = defaultdict(Counter)
        self._task_seconds = math.inf
        self._numbers = count()
        self._pickled_function = cache(cloudpickle.dumps)
        self.client.register_plugin(ForgetResults(self._topic))
        self.client.subscribe_topic(self._topic, self._hear)

    @property
    def running(self) -> list[Any]:
        """The keys of the tasks that are running, supposing that each worker takes its tasks in order."""
        free_threads = Counter(self.workers)
        keys = []
        for submitted in self._submitted.values():
            free_threads[submitted.worker] -= 1
            if free_threads[submitted.worker] >= 0:
                keys += [task.key for task in submitted.tasks]
        return keys

    def stream(self, backlog: Backlog, reserve: int = 0, kind: str = "") -> Iterator[Finished | None]:
        """Yield each task as it finishes, and None at each heartbeat. Batch jobs are kept for `reserve` more tasks.

        Dask's keys begin with `kind`, or else with the name of the task's function.
        """
        self._task_seconds = math.inf
        next_heartbeat = 0.0
        try:
            while backlog.size or self._submitted:
                if self._stop.is_set():
                    raise Stopped("The work was cancelled. Run it again to resume.")
                if time.monotonic() >= next_heartbeat:
                    self._take_stock(backlog, reserve)
                    self._feed(backlog, kind, self._threads)
                    yield None
                    next_heartbeat = time.monotonic() + _HEARTBEAT_SECONDS
                ended = self._wait()
                finished = [task for submitted in ended for task in self._settle(submitted, backlog)]
                # A worker that still has a long task for each thread can wait for the next heartbeat's window.
                margin = 1 if self._task_seconds > 2 * _HEARTBEAT_SECONDS else 2
                workers = {submitted.worker for submitted in ended}
                hungry = [worker for worker in workers if self._load[worker] < margin * self._threads.get(worker, 0)]
                self._feed(backlog, kind, hungry)
                yield from finished
        except Exception as error:
            if isinstance(error, OSError) or self.client.status != "running":
                raise RunError(_LOST) from error
            raise
        finally:
            self._withdraw()

    def map(self, groups: Iterable[Iterable[Task]], reserve: int = 0, kind: str = "") -> Iterator[tuple[Any, Any]]:
        """Yield each task's key and result as it finishes. A task that keeps failing is an error."""
        listed = [list(group) for group in groups]
        backlog = Backlog(listed, sum(map(len, listed)))
        for finished in filter(None, self.stream(backlog, reserve, kind)):
            if finished.failure:
                raise RunError(f"A task kept failing: {finished.failure}")
            yield finished.key, finished.result

    def close(self) -> None:
        self._withdraw()
        self._supplies.close()
        # The scheduler may be gone.
        with suppress(Exception):
            self.client.unsubscribe_topic(self._topic)
            self.client.unregister_scheduler_plugin(self._topic)

    def _withdraw(self) -> None:
        """Release all futures, which has the workers stop those tasks."""
        for submitted in self._submitted.values():
            submitted.future.release()
        for record in (self._submitted, self._events, self._load, self._failures):
            record.clear()

    def _hear(self, event: tuple[float, dict]) -> None:
        """Take a worker's event, in the client's thread: a question for the driver, or a Dask task's results."""
        message = dict(event[1])
        if "question" in message:
            self._supplies.answer_later(message["reply_to"], message["question"])
        else:
            self._events.get(message["key"], []).append(message)

    def _take_stock(self, backlog: Backlog, reserve: int) -> None:
        """List the workers, and tell the batch jobs how much work is left."""
        if self.client.status != "running":
            raise ConnectionError
        self.workers = self.client.nthreads()
        self._cancel_stranded()
        self._threads = {worker: threads for worker, threads in self.workers.items() if worker not in self._unfit}
        if self._connection.jobs:
            n_left = backlog.size + len(self._submitted) + reserve + self._connection.reserve
            self._connection.jobs.tend(n_left, len(self._submitted))
        elif not self._threads:
            self._threads = {_ANY_WORKER: 1}
        backlog.keep_only(self._threads)

    def _cancel_stranded(self) -> None:
        """Dask moves a lost worker's tasks to the others. If there is none, it never gives them to a newcomer."""
        lost = self._load.keys() - self.workers.keys() - {_ANY_WORKER}
        if lost:
            placed = {key for keys in self.client.processing().values() for key in keys}
            orphans = [submitted.future for submitted in self._submitted.values() if submitted.worker in lost]
            self.client.cancel([future for future in orphans if future.key not in placed and not future.done()])

    def _feed(self, backlog: Backlog, kind: str, workers: Collection[str]) -> None:
        """Top up some workers' tasks, first to one a thread, then with tasks that wait. These thin out at the end."""
        if not (workers and backlog.size):
            return
        n_threads = sum(self._threads.values())
        share = backlog.size // max(100, 4 * n_threads)
        bundle = max(1, min(int(_BUNDLE_SECONDS / self._task_seconds), _MOST_IN_A_BUNDLE, share))
        waiting = max(1, min(math.ceil(_WAITING_SECONDS / (bundle * self._task_seconds)), _MOST_WAITING))
        # Tasks that Dask has moved off lost workers count too, or they could pile up.
        room = n_threads * (1 + waiting) - len(self._submitted)
        waiting = min(waiting, math.ceil(backlog.size / (4 * bundle * n_threads)))
        window: list[tuple[str, list[Task]]] = []
        for depth in (1, 1 + waiting):
            for worker in workers:
                while backlog.size and len(window) < room and self._load[worker] < depth * self._threads[worker]:
                    size = 1 if backlog.returned else min(bundle, backlog.size)
                    window.append((worker, [backlog.take(worker) for _ in range(size)]))
                    self._load[worker] += 1
        if window:
            self._submit(window, kind)

    def _submit(self, window: list[tuple[str, list[Task]]], kind: str) -> None:
        """Give Dask a task for each bundle. Earlier tasks go first, and a user's own tasks before them all."""
        graph = {}
        preferred = {}
        priority = {}
        for worker, tasks in window:
            number = next(self._numbers)
            label = tasks[0].key if isinstance(tasks[0].key, int) else number
            key = f"{kind or tasks[0].function.__name__.strip('_<>')}-{label}-{self._topic[-12:]}.{number}"
            calls = [(self._pickled_function(task.function), pickle.dumps(task.arguments)) for task in tasks]
            graph[key] = (run_assignment, Assignment(self._topic, calls, [*open_supplies], self._connection.room))
            preferred[key] = [] if worker == _ANY_WORKER else [worker]
            priority[key] = -1 - number
            self._events[key] = []
        with dask.annotate(workers=preferred.get, allow_other_workers=True, priority=priority.get):
            futures = self.client.get(graph, list(graph), sync=False, retries=_ATTEMPTS_BY_DASK - 1)
        for future, (worker, tasks) in zip(futures, window, strict=True):
            self._submitted[future.key] = _Submitted(future, tasks, worker)
            future.add_done_callback(self._ended.put)

    def _wait(self) -> list[_Submitted]:
        """The Dask tasks that have ended, after a short wait for the first."""
        futures = []
        with suppress(queue.Empty):
            futures.append(self._ended.get(timeout=_HEARTBEAT_SECONDS / 5))
            while True:
                futures.append(self._ended.get_nowait())
        return [self._submitted.pop(future.key) for future in futures if future.key in self._submitted]

    def _settle(self, submitted: _Submitted, backlog: Backlog) -> list[Finished]:
        """The results of a Dask task that has ended. What is to be tried again goes back to the backlog."""
        future, tasks, worker = submitted
        events = self._events.pop(future.key)
        error = future.exception() if future.status == "error" else None
        future.release()
        self._load[worker] -= 1
        if not self._load[worker]:
            del self._load[worker]
        if not events:
            return self._retry(tasks, error, backlog)
        outcome = pickle.loads(events[0]["outcome"])
        if isinstance(outcome, InputError):
            raise outcome
        if isinstance(outcome, UnfitWorker):
            self._reject(events[0]["worker"], events[0]["name"], str(outcome))
            backlog.put_back(tasks)
            return []
        if self._connection.jobs:
            self._connection.jobs.unfit_in_a_row = 0
        # One quick task among slow ones must not make the next bundles long.
        previous = self._task_seconds if math.isfinite(self._task_seconds) else 0
        self._task_seconds = max(events[0]["seconds"] / len(tasks), previous / 2, 1e-6)
        return [Finished(task.key, pickle.loads(result)) for task, result in zip(tasks, outcome, strict=True)]

    def _retry(self, tasks: list[Task], error: BaseException | None, backlog: Backlog) -> list[Finished]:
        """Submit again what Dask has given up, or set it aside. With no `error`, it was cancelled or stranded."""
        cause = type(error) if error else KilledWorker
        if cause not in _MOST_ATTEMPTS:
            remedy = f"Is the same version of bwdask installed there? {self._connection.where_logs}"
            raise RunError(f"A worker or the scheduler cannot run bwdask's tasks: {error!r}. {remedy}")
        # A bundle's tasks are tried one by one, to find which is at fault.
        if len(tasks) == 1:
            failures = self._failures[tasks[0].key]
            failures[cause] += _ATTEMPTS_BY_DASK if error else 1
            if failures[cause] >= _MOST_ATTEMPTS[cause]:
                reason = "its workers kept dying or leaving" if cause is KilledWorker else str(error)
                return [Finished(tasks[0].key, failure=reason)]
        backlog.put_back(tasks)
        return []

    def _reject(self, worker: str, name: str, objection: str) -> None:
        """Stop using a worker. Only a batch job of ours can be replaced."""
        message = f"The worker at {worker} {objection}. {self._connection.where_logs}"
        if not self._connection.jobs:
            raise RunError(message)
        if worker not in self._unfit:
            self._unfit.add(worker)
            self._threads.pop(worker, None)
            self._connection.jobs.replace_unfit(name, message, others_remain=bool(self._threads))


@contextmanager
def pool_on(
    connection: Connection, shared: Any, paths: Mapping[str, str] | None = None, stop: threading.Event | None = None
) -> Iterator[Pool]:
    """Make a pool whose tasks take `shared` as their first argument. Each worker is sent it once.

    A worker is refused unless it sees the `paths`, each of which comes with what to tell the user then.
    """
    context = Context(pickle.dumps(shared, pickle.HIGHEST_PROTOCOL), package_versions(), dict(paths or {}))
    with closing(Pool(connection, context, stop)) as pool:
        del context
        yield pool


@contextmanager
def open_pool(resources: Resources, store: Path, shared: Any, paths: Mapping[str, str] | None = None) -> Iterator[Pool]:
    """Connect, and make a pool. Batch jobs keep their logs beside `store`."""
    with exit_on_termination(), resources.connect(store) as connection, pool_on(connection, shared, paths) as pool:
        yield pool
