"""A worker's side of a run. A shift is one Dask task, in which a thread does task after task for the driver.

A shift speaks first, and waits for the answer:

    Report(outcomes, ...)    the next tasks, or none, which ends the shift
    Request(supplier, keys)  parcels, or the error that the driver met. The shift then says `RECEIVED`
"""

import atexit
import pickle
import queue
import threading
import time
import zlib
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from distributed import Worker, WorkerPlugin, get_worker

from bwdask.cluster import insides
from bwdask.cluster.asking import Supplier
from bwdask.cluster.parcels import Parcels
from bwdask.cluster.sandbox import Context, Ending, Sandbox
from bwdask.cluster.walltime import LeaveInTime

RECEIVED = b""
# A sandbox takes seconds to start, so one outlives its run by this long, in case another run follows.
_LINGER = 5.0
_spares: list[Sandbox] = []
_spares_lock = threading.Lock()


class Report(NamedTuple):
    """How the last tasks ended, each with its result or the reason, and the seconds that they took in all."""

    outcomes: list[tuple[Ending, Any]]
    seconds: float
    wants_more: bool


class Request(NamedTuple):
    """With no supplier, for the run's context."""

    supplier: Supplier | None
    keys: list


class _Over(Exception):
    """The run has ended, or the worker is closing."""


def _discard_spares(sandboxes: list[Sandbox] = _spares) -> None:
    with _spares_lock:
        for sandbox in [sandbox for sandbox in sandboxes if sandbox in _spares]:
            _spares.remove(sandbox)
            sandbox.close()


atexit.register(_discard_spares)


class _Station(WorkerPlugin):
    """What a worker keeps for a run: its context, its parcels, and a sandbox for each busy thread."""

    def __init__(self, worker: Worker, channel: str, room: float) -> None:
        self._worker, self._channel = worker, channel
        self.inboxes: dict[str, queue.SimpleQueue[bytes]] = {}
        self._parcels = Parcels(worker.local_directory, room)
        self._context: Context | None = None
        self._context_lock = threading.Lock()
        self._idle: list[Sandbox] = []
        self._busy: set[Sandbox] = set()
        self._closed = False

    def teardown(self, worker: Worker) -> None:
        with _spares_lock:
            self._closed = True
            _spares.extend(self._idle)
            for sandbox in self._busy:
                sandbox.close()
        for inbox in list(self.inboxes.values()):
            inbox.put(b"")
        self._parcels.close()
        timer = threading.Timer(_LINGER, _discard_spares, [self._idle])
        timer.daemon = True
        timer.start()

    def _say(self, shift: str, body: bytes) -> None:
        insides.tell_scheduler(self._worker, channel=self._channel, shift=shift, body=body)

    def converse(self, shift: str, message: Report | Request) -> Any:
        inbox = self.inboxes.setdefault(shift, queue.SimpleQueue())
        if not self._closed:
            self._say(shift, pickle.dumps(message))
            if answer := inbox.get():
                return pickle.loads(answer)
        raise _Over

    def _fetch(self, shift: str, supplier: Supplier | None, keys: list) -> list[bytes]:
        answer = self.converse(shift, Request(supplier, keys))
        self._say(shift, RECEIVED)
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _supply(self, shift: str, supplier: Supplier, keys: list) -> list[bytes]:
        named = [(supplier, key) for key in keys]
        return self._parcels.get(named, lambda missing: self._fetch(shift, supplier, [key for _, key in missing]))

    def call(self, shift: str, task: tuple[bytes, bytes]) -> tuple[Ending, Any]:
        with self._context_lock:
            context = self._context = self._context or pickle.loads(zlib.decompress(self._fetch(shift, None, [])[0]))
        with _spares_lock:
            if self._closed:
                raise _Over
            ready = self._idle or _spares
            sandbox = ready.pop() if ready else None
            sandbox = sandbox if sandbox and sandbox.alive else Sandbox()
            self._busy.add(sandbox)
        outcome = sandbox.call(context, task, partial(self._supply, shift))
        with _spares_lock:
            self._busy.remove(sandbox)
            (_spares if self._closed else self._idle).append(sandbox)
        return outcome


def _deliver(worker: Worker, channel: str, shift: str | None, body: bytes) -> None:
    """A message for no shift closes the channel, and is answered in kind."""
    station = worker.plugins.get(channel)
    if shift is None:
        if isinstance(station, _Station):
            del worker.plugins[channel]
            station.teardown(worker)
        insides.tell_scheduler(worker, channel=channel, shift=None, body=b"")
    elif isinstance(station, _Station) and (inbox := station.inboxes.get(shift)):
        inbox.put(body)


async def _station(worker: Worker, channel: str, room: float) -> Any:
    if channel not in worker.plugins:
        insides.listen_on_worker(worker, partial(_deliver, worker))
        await worker.plugin_add(_Station(worker, channel, room), name=channel)
    return worker.plugins[channel]


def work_shift(channel: str, shift: str, room: float) -> None:
    """The Dask task. `room` is the bytes of parcels that the worker may keep."""
    worker = get_worker()
    station = insides.on_loop_of(worker, _station(worker, channel, room))
    clock = worker.plugins.get(LeaveInTime.name)
    report = Report([], 0.0, True)
    with suppress(_Over):
        while tasks := station.converse(shift, report):
            began = time.monotonic()
            outcomes = [station.call(shift, task) for task in tasks]
            if any(ending is Ending.KILLED for ending, _ in outcomes):
                # An eviction reaches the worker a moment after its child, and then this is never reported.
                time.sleep(1)
            seconds = time.monotonic() - began
            report = Report(outcomes, seconds, not isinstance(clock, LeaveInTime) or clock.fits_another(seconds))
    station.inboxes.pop(shift, None)
