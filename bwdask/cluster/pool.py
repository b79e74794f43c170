"""Tasks through a bounded window on to a changing set of workers, with retries that know why a task ended.

A task's way there and back:

    driver   Backlog.take     the next task of the group that this worker has been on
             Pool._launch     pickles it, and submits `run_tasks` to Dask
    worker   run_tasks        hands it to this thread's `Sandbox`
    sandbox  _attempt         calls `function(shared, *arguments)`, and names the `Ending`
    driver   Pool._collect    fetches the endings, or finds that the worker was lost
             Pool._judge      a `Finished` for the caller, or back to the backlog

The pool names a worker for each task, as Dask would spread a group over all of them, and each would load its data.
Dask may still move a task, to an idle worker or from a lost one.
"""

import pickle
import queue
import threading
import time
import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import Client, Future, KilledWorker

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.plugins import Sandboxes, run_tasks
from bwdask.cluster.sandbox import Context, Ending
from bwdask.cluster.termination import exit_on_termination
from bwdask.console import warn
from bwdask.errors import InputError, RunError
from bwdask.versions import package_versions

# A task is set aside after this many endings of one kind. An eviction is not its fault, but a task that
# gets its whole job killed for memory looks just the same, and must not go round for ever.
ALLOWED_ENDINGS = {Ending.FAILED: 3, Ending.KILLED: 8, Ending.EVICTED: 50}
_MOST_UNFIT_WORKERS = 3
_TASKS_A_THREAD = 2
_HEARTBEAT, _HEARTBEAT_A_WORKER = 0.5, 0.002
_BATCH_SECONDS = 0.2
MOST_IN_A_BATCH = 16


class Stopped(RunError):
    """The user cancelled the work."""


class Finished(NamedTuple):
    """A task's result or, if it was set aside, why."""

    key: Any
    result: Any = None
    failure: str | None = None


class WorkerState(NamedTuple):
    name: str
    threads: int
    accepts: bool


def _workers_of(client: Client) -> dict[str, WorkerState] | None:
    """Every worker by its address, or None if Dask has given only some.

    Older versions can answer with the five that the client's own periodic call asked for.
    """
    info = client.scheduler_info(n_workers=-1)
    if len(info["workers"]) != info["n_workers"]:
        return None
    return {
        address: WorkerState(str(one["name"]), one["nthreads"], one["status"] == "running")
        for address, one in info["workers"].items()
    }


@dataclass
class _Flight:
    tasks: list[Task]
    worker: str | None


class Pool:
    """Runs tasks in the workers' sandboxes. `workers` and `running` describe this moment."""

    def __init__(self, connection: Connection, plugin: str, stop: threading.Event) -> None:
        self.client, self._jobs, self._plugin, self._stop = connection.client, connection.jobs, plugin, stop
        self.workers: dict[str, WorkerState] = {}
        self._flights: dict[Future, _Flight] = {}
        self._load: Counter[str | None] = Counter()
        self._landed: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._endings: dict[Hashable, Counter[Ending]] = {}
        self._order = count()
        self._pickled = cache(cloudpickle.dumps)
        self._task_seconds = _BATCH_SECONDS
        self._unfit: set[str] = set()
        self._unfit_in_a_row = 0
        self._next_heartbeat = 0.0

    @property
    def running(self) -> list[Any]:
        return [task.key for flight in self._flights.values() for task in flight.tasks]

    def stream(self, backlog: Backlog, reserve: int = 0) -> Iterator[Finished | None]:
        """Yield each task as it finishes, and None at each heartbeat. Jobs are kept for `reserve` more tasks."""
        try:
            while backlog.size or self._flights:
                if self._stop.is_set():
                    raise Stopped("The work was cancelled. Run it again to resume.")
                if time.monotonic() >= self._next_heartbeat:
                    yield from self._heartbeat(backlog, reserve)
                    yield None
                self._submit(backlog)
                yield from self._collect(backlog)
        finally:
            self._flights.clear()
            self._load.clear()

    def map(self, groups: Iterable[Iterable[Task]], reserve: int = 0) -> Iterator[tuple[Any, Any]]:
        """Yield each task's key and result as it finishes. A task that keeps failing is an error."""
        listed = [list(group) for group in groups]
        for finished in filter(None, self.stream(Backlog(listed, sum(map(len, listed))), reserve)):
            if finished.failure:
                raise RunError(f"A task kept failing: {finished.failure}")
            yield finished.key, finished.result

    def _heartbeat(self, backlog: Backlog, reserve: int) -> Iterator[Finished]:
        if self.client.status != "running":
            raise RunError("The connection to the Dask scheduler was lost. Run the same command again to resume.")
        if (workers := _workers_of(self.client)) is not None:
            self.workers = workers
            yield from self._take_stock(backlog, reserve)
        # Dask's account of the workers is long, so a large cluster is asked for it less often.
        self._next_heartbeat = time.monotonic() + max(_HEARTBEAT, len(self.workers) * _HEARTBEAT_A_WORKER)

    def _take_stock(self, backlog: Backlog, reserve: int) -> Iterator[Finished]:
        """Take back the tasks that are stranded, and suit the batch jobs to the work that is left."""
        accepting = {None, *(address for address, state in self.workers.items() if state.accepts)}
        orphans = [future for future, flight in self._flights.items() if flight.worker not in accepting]
        unloaded = any(not self._load[address] for address in self.workers)
        holders = self._holders() if orphans or (self._jobs and unloaded) else {}
        # Dask moves a task whose worker has left, but only if another is there at that moment.
        for future in (future for future in orphans if future.key not in holders):
            yield from self._land(future, backlog, None, "")
        self._load += Counter()
        if self._jobs:
            busy = {*self._load, *holders.values()}
            named = {state.name: address in busy for address, state in self.workers.items()}
            self._jobs.tend(named, backlog.size + len(self.running) + reserve)

    def _holders(self) -> dict[Any, str]:
        """By Dask's key, the worker that has a task or its result. It need not be the one that was asked."""
        # In this order, a task that finishes between the two calls is not missed.
        holders = {key: address for address, keys in self.client.processing().items() for key in keys}
        return holders | {key: found[0] for key, found in self.client.who_has(list(self._flights)).items() if found}

    def _submit(self, backlog: Backlog) -> None:
        usable = {
            address: state for address, state in self.workers.items() if state.accepts and address not in self._unfit
        }
        # A second task a thread hides the round trip. Near the end it would only keep other workers idle.
        for depth in range(1, _TASKS_A_THREAD + 1):
            for address, state in usable.items():
                while backlog.size > (depth - 1) * len(usable) and self._load[address] < depth * state.threads:
                    self._launch([backlog.take(address, usable) for _ in range(self._batch(backlog))], address)
        # An adaptive cluster of the user's asks for workers only once it has a task.
        if backlog.size and not self._flights and not self._jobs:
            self._launch([backlog.take(None, usable)], None)

    def _batch(self, backlog: Backlog) -> int:
        """Dask spends some milliseconds on each of its tasks, so ours travel together if they are that short."""
        return max(1, min(MOST_IN_A_BATCH, int(_BATCH_SECONDS / self._task_seconds), backlog.size // 100))

    def _launch(self, tasks: list[Task], worker: str | None) -> None:
        future = self.client.submit(
            run_tasks,
            self._plugin,
            [(self._pickled(task.function), pickle.dumps(task.arguments)) for task in tasks],
            key=f"{tasks[0].function.__name__}-{uuid.uuid4().hex}",
            priority=-next(self._order),
            workers=worker,
            allow_other_workers=worker is not None,
        )
        self._flights[future] = _Flight(tasks, worker)
        self._load[worker] += 1
        future.add_done_callback(self._landed.put)

    def _collect(self, backlog: Backlog) -> Iterator[Finished]:
        landed = []
        with suppress(queue.Empty):
            landed.append(self._landed.get(timeout=0.1))
            while True:
                landed.append(self._landed.get_nowait())
        for future in (future for future in landed if future in self._flights):
            try:
                outcomes, worker, seconds = future.result(timeout=30)
                self._task_seconds = max(seconds / len(outcomes), self._task_seconds / 2, 1e-6)
            except (KilledWorker, CancelledError, TimeoutError):
                outcomes, worker = None, ""
            except Exception as error:
                raise RunError(f"A worker cannot run bwdask's tasks: {error!r}. {self._where_logs()}") from error
            yield from self._land(future, backlog, outcomes, worker)

    def _land(self, future: Future, backlog: Backlog, outcomes: list | None, worker: str) -> Iterator[Finished]:
        """Settle a flight's tasks. It has no outcomes if it lost its worker."""
        flight = self._flights.pop(future)
        self._load[flight.worker] -= 1
        future.release()
        evicted = [(Ending.EVICTED, "its workers kept dying or leaving")] * len(flight.tasks)
        for task, (ending, value) in zip(flight.tasks, outcomes or evicted, strict=True):
            if finished := self._judge(task, ending, value, worker):
                yield finished
            else:
                backlog.put_back(task)

    def _judge(self, task: Task, ending: Ending, value: Any, worker: str) -> Finished | None:
        """What became of a task, or None if it should be tried again."""
        if ending is Ending.BAD_INPUT:
            raise InputError(value)
        if ending is Ending.UNFIT_WORKER:
            self._reject(worker, value)
            return None
        if ending is Ending.DONE:
            self._unfit_in_a_row = 0
            self._endings.pop(task.key, None)
            return Finished(task.key, pickle.loads(value))
        endings = self._endings.setdefault(task.key, Counter())
        endings[ending] += 1
        if endings[ending] < ALLOWED_ENDINGS[ending]:
            return None
        del self._endings[task.key]
        return Finished(task.key, failure=value)

    def _reject(self, worker: str, objection: str) -> None:
        if worker in self._unfit:
            return
        self._unfit.add(worker)
        self._unfit_in_a_row += 1
        message = f"The worker at {worker} {objection}. {self._where_logs()}"
        others = any(address not in self._unfit for address in self.workers)
        if not self._jobs or (self._unfit_in_a_row >= _MOST_UNFIT_WORKERS and not others):
            raise RunError(message)
        warn(f"{message} Its job is being replaced.")
        if worker in self.workers:
            self._jobs.dismiss(self.workers[worker].name)

    def _where_logs(self) -> str:
        return (
            f"The workers' logs are in {self._jobs.logs}." if self._jobs else "client.get_worker_logs() has the logs."
        )


@contextmanager
def pool_on(
    connection: Connection, shared: Any, files: Iterable[str] = (), stop: threading.Event | None = None
) -> Iterator[Pool]:
    """Send `shared` to every worker, for tasks to take as their first argument. The client is left as it was."""
    client, name = connection.client, f"bwdask-{uuid.uuid4().hex}"
    context = Context(name, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL), package_versions(), tuple(files))
    try:
        try:
            client.register_plugin(Sandboxes(context), name=name)
        except ImportError as error:
            raise RunError(f"The workers cannot import bwdask ({error}). Install the same version there.") from None
        yield Pool(connection, name, stop or threading.Event())
    finally:
        with suppress(Exception):
            client.unregister_worker_plugin(name)


@contextmanager
def open_pool(resources: Resources, store: Path, shared: Any, files: Iterable[str] = ()) -> Iterator[Pool]:
    """Connect, and make a pool. Batch jobs keep their logs beside `store`."""
    with exit_on_termination(), resources.connect(store) as connection, pool_on(connection, shared, files) as pool:
        yield pool
