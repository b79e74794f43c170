"""Tasks on to a changing set of workers, with retries that know why a task ended.

A task's way there and back:

    driver   Pool._staff      submits a `work_shift` to Dask for each thread of each worker
    worker   work_shift       reports to the driver, through the relay on the scheduler
    driver   Pool._assign     answers with the next task of the group that this worker has been on
    sandbox  _attempt         calls `function(shared, *arguments)`, and names the `Ending`
    worker   work_shift       reports that, and so asks for the next
    driver   Pool._judge      a `Finished` for the caller, or back to the backlog

Dask spends milliseconds on each of its tasks, would spread a group over all workers, and fetches a result by calling
the worker. So it is given shifts, and the tasks are handed out here, each only when a thread is free for it.
"""

import pickle
import threading
import time
import uuid
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from distributed import Future, KilledWorker

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.relay import Channel, Message, WorkerState, open_channel
from bwdask.cluster.sandbox import Context, Ending
from bwdask.cluster.shifts import RECEIVED, Report, Request, work_shift
from bwdask.cluster.supplies import Supplies
from bwdask.cluster.termination import exit_on_termination
from bwdask.console import warn
from bwdask.errors import InputError, RunError
from bwdask.versions import package_versions

# A task is set aside after this many endings of one kind. An eviction is not its fault, but a task that
# gets its whole job killed for memory looks just the same, and must not go round for ever.
ALLOWED_ENDINGS = {Ending.FAILED: 3, Ending.KILLED: 8, Ending.EVICTED: 50}
_MOST_UNFIT_WORKERS = 3
_HEARTBEAT, _HEARTBEAT_A_THREAD = 0.5, 2e-4
# A shift ends after so many seconds, to let Dask's other tasks in; and in a large pool, so many for each thread.
_SHIFT, _SHIFT_A_THREAD = 5.0, 0.5
_NEW_SHIFTS_AT_ONCE = 64
_BATCH_SECONDS = 0.5
MOST_IN_A_BATCH = 16


class Stopped(RunError):
    """The user cancelled the work."""


class Finished(NamedTuple):
    """A task's result or, if it was set aside, why."""

    key: Any
    result: Any = None
    failure: str | None = None


@dataclass
class _Shift:
    """`worker` is None for one that any may take, until one does. `began` is when it first reported."""

    future: Future
    worker: str | None
    tasks: list[Task] = field(default_factory=list)
    began: float | None = None


class Pool:
    """Runs tasks in the workers' sandboxes. `workers` and `running` describe this moment."""

    def __init__(
        self, connection: Connection, channel: Channel, context: Context, stop: threading.Event | None
    ) -> None:
        self.client, self._jobs, self._room = connection.client, connection.jobs, connection.room
        self._channel, self._supplies, self._stop = channel, Supplies(channel, context), stop or threading.Event()
        self.workers: dict[str, WorkerState] = {}
        self._usable: dict[str, WorkerState] = {}
        self._shifts: dict[str, _Shift] = {}
        self._ending: list[Future] = []
        self._staffed: Counter[str | None] = Counter()
        self._short_staffed: dict[str, None] = {}
        self._n_running = 0
        self._endings: dict[Hashable, Counter[Ending]] = {}
        self._pickled = cache(cloudpickle.dumps)
        self._task_seconds = _BATCH_SECONDS
        self._unfit: set[str] = set()
        self._unfit_in_a_row = 0
        self._next_heartbeat = 0.0

    @property
    def running(self) -> list[Any]:
        return [task.key for shift in self._shifts.values() for task in shift.tasks]

    def stream(self, backlog: Backlog, reserve: int = 0) -> Iterator[Finished | None]:
        """Yield each task as it finishes, and None at each heartbeat. Jobs are kept for `reserve` more tasks."""
        try:
            while backlog.size or self._n_running:
                if self._stop.is_set():
                    raise Stopped("The work was cancelled. Run it again to resume.")
                if time.monotonic() >= self._next_heartbeat:
                    yield from self._heartbeat(backlog, reserve)
                    yield None
                self._staff(backlog)
                yield from self._converse(backlog)
        finally:
            for shift in self._shifts.values():
                shift.tasks = []
            self._n_running = 0

    def map(self, groups: Iterable[Iterable[Task]], reserve: int = 0) -> Iterator[tuple[Any, Any]]:
        """Yield each task's key and result as it finishes. A task that keeps failing is an error."""
        listed = [list(group) for group in groups]
        for finished in filter(None, self.stream(Backlog(listed, sum(map(len, listed))), reserve)):
            if finished.failure:
                raise RunError(f"A task kept failing: {finished.failure}")
            yield finished.key, finished.result

    def close(self) -> None:
        for future in [*map(self._end, list(self._shifts)), *self._ending]:
            future.release()
        self._supplies.close()

    def _heartbeat(self, backlog: Backlog, reserve: int) -> list[Finished]:
        """Take back the tasks of lost workers, and suit the batch jobs to the work that is left."""
        self.workers = self._channel.census(len(self.workers))
        self._usable = {at: state for at, state in self.workers.items() if state.accepts and at not in self._unfit}
        backlog.keep_only(self._usable)
        finished = []
        for name, shift in list(self._shifts.items()):
            if shift.future.status == "error" and not isinstance(error := shift.future.exception(), KilledWorker):
                raise RunError(
                    f"A worker cannot run bwdask's tasks: {error!r}. Is the same version of bwdask installed there? "
                    f"{self._where_logs()}"
                )
            if shift.future.done() or (shift.worker and shift.worker not in self.workers):
                finished += self._land(shift, backlog, [])
                self._end(name).release()
        self._ending = [future for future in self._ending if not future.done()][-len(self._shifts) - 100 :]
        self._staffed += Counter()
        self._short_staffed = dict.fromkeys(self._usable)
        if self._jobs:
            busy = {shift.worker for shift in self._shifts.values() if shift.tasks}
            named = {state.name: address in busy for address, state in self.workers.items()}
            self._jobs.tend(named, backlog.size + self._n_running + reserve)
        self._next_heartbeat = time.monotonic() + max(_HEARTBEAT, len(self._shifts) * _HEARTBEAT_A_THREAD)
        return finished

    def _staff(self, backlog: Backlog) -> None:
        """Start shifts where some are lacking, a few at a time, so that results keep coming in."""
        # An adaptive cluster of the user's grows only while Dask has tasks that wait.
        depth = 1 if self._jobs else 2
        if backlog.size and not self._shifts and not self._usable and not self._jobs:
            self._begin(None)
        allowed = min(_NEW_SHIFTS_AT_ONCE, depth * backlog.size)
        for address in list(islice(self._short_staffed, allowed)):
            del self._short_staffed[address]
            state = self._usable.get(address)
            for _ in range(depth * state.threads - self._staffed[address] if state else 0):
                self._begin(address)
                allowed -= 1
            if allowed <= 0:
                break

    def _begin(self, worker: str | None) -> None:
        name = f"bwdask-{uuid.uuid4().hex}"
        future = self.client.submit(work_shift, self._channel.name, name, self._room, key=name, workers=worker)
        self._shifts[name] = _Shift(future, worker)
        self._staffed[worker] += 1

    def _end(self, name: str) -> Future:
        shift = self._shifts.pop(name)
        self._supplies.settle(name)
        self._staffed[shift.worker] -= 1
        if shift.worker:
            self._short_staffed[shift.worker] = None
        return shift.future

    def _converse(self, backlog: Backlog) -> list[Finished]:
        """Hear the workers, and answer them before the caller spends time on their results."""
        finished: list[Finished] = []
        replies = []
        try:
            for worker, name, body in self._channel.collect(0.01 if backlog.size and self._short_staffed else 0.1):
                if body == RECEIVED:
                    self._supplies.settle(name)
                elif isinstance(message := pickle.loads(body), Request):
                    self._supplies.answer(worker, name, message)
                else:
                    tasks = self._hear(worker, name, message, backlog, finished)
                    pickled = [(self._pickled(task.function), pickle.dumps(task.arguments)) for task in tasks]
                    replies.append(Message(worker, name, pickle.dumps(pickled)))
        finally:
            self._channel.post(replies)
        return finished

    def _hear(self, worker: str, name: str, report: Report, backlog: Backlog, finished: list[Finished]) -> list[Task]:
        """Add a report's tasks to those `finished`, and return the shift's next."""
        # A shift that was given up has had its tasks taken back.
        if (shift := self._shifts.get(name)) is None:
            return []
        if shift.worker is None:
            shift.worker = worker
            self._staffed.update({None: -1, worker: 1})
        if report.outcomes:
            self._task_seconds = max(report.seconds / len(report.outcomes), self._task_seconds / 2, 1e-6)
        finished += self._land(shift, backlog, report.outcomes)
        shift.began = shift.began or time.monotonic()
        in_time = time.monotonic() - shift.began < max(_SHIFT, _SHIFT_A_THREAD * len(self._shifts))
        if backlog.size and report.wants_more and in_time and worker in self._usable:
            return self._assign(shift, backlog)
        if not report.wants_more:
            self._usable.pop(worker, None)
        # Dask counts a task as done, and learns how long they take, only if its future is still held.
        self._ending.append(self._end(name))
        return []

    def _assign(self, shift: _Shift, backlog: Backlog) -> list[Task]:
        """A round trip takes some milliseconds, so tasks travel together if they are short, except near the end."""
        share = backlog.size // max(100, 4 * len(self._shifts))
        batch = max(1, min(MOST_IN_A_BATCH, int(_BATCH_SECONDS / self._task_seconds), share))
        shift.tasks = [backlog.take(shift.worker) for _ in range(batch)]
        self._n_running += batch
        return shift.tasks

    def _land(self, shift: _Shift, backlog: Backlog, outcomes: list[tuple[Ending, Any]]) -> list[Finished]:
        """Settle a shift's tasks. They have no outcomes if it lost its worker."""
        tasks, shift.tasks, finished = shift.tasks, [], []
        self._n_running -= len(tasks)
        evicted = [(Ending.EVICTED, "its workers kept dying or leaving")] * len(tasks)
        for task, (ending, value) in zip(tasks, outcomes or evicted, strict=False):
            if judged := self._judge(task, ending, value, shift.worker or ""):
                finished.append(judged)
            else:
                backlog.put_back(task)
        return finished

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
        self._usable.pop(worker, None)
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
    connection: Connection, shared: Any, paths: Mapping[str, str] | None = None, stop: threading.Event | None = None
) -> Iterator[Pool]:
    """Send `shared` to every worker, for tasks to take as their first argument. The client is left as it was.

    A worker is refused unless it sees the `paths`, each of which comes with what to tell the user then.
    """
    name = f"bwdask-{uuid.uuid4().hex}"
    context = Context(name, pickle.dumps(shared, pickle.HIGHEST_PROTOCOL), package_versions(), dict(paths or {}))
    with open_channel(connection.client, name) as channel, closing(Pool(connection, channel, context, stop)) as pool:
        del context
        yield pool


@contextmanager
def open_pool(resources: Resources, store: Path, shared: Any, paths: Mapping[str, str] | None = None) -> Iterator[Pool]:
    """Connect, and make a pool. Batch jobs keep their logs beside `store`."""
    with exit_on_termination(), resources.connect(store) as connection, pool_on(connection, shared, paths) as pool:
        yield pool
