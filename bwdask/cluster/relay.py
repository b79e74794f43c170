"""Messages between the driver and the workers, passed on by the scheduler.

They travel on the connections that both have opened to it, so nothing ever calls a worker, which may be behind NAT.
Dask's own ways to fetch a result and to install a plugin both do. Each pool has a channel, and each message belongs
to a shift: see `shifts.py`.
"""

import asyncio
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

from distributed import Client, Scheduler, SchedulerPlugin

from bwdask.cluster import insides
from bwdask.errors import RunError

# Seconds without a heartbeat after which a worker is given up, and more for each worker, as they beat less often.
SILENCE, _SILENCE_A_WORKER = 60.0, 0.02
_MOST_BYTES_AT_ONCE = 2**24
_FAREWELL = 2.0


class Message(NamedTuple):
    """To or from the worker at an address."""

    worker: str
    shift: str
    body: bytes


class WorkerState(NamedTuple):
    name: str
    threads: int
    accepts: bool


class _Mailbox(SchedulerPlugin):
    """A channel's end on the scheduler. A shift waits for each answer, so this holds at most a message a thread."""

    def __init__(self, scheduler: Scheduler, name: str, client: str) -> None:
        self.name, self._scheduler, self._client = name, scheduler, client
        self._waiting: deque[tuple[str, str, bytes]] = deque()
        self._news = asyncio.Event()
        self._callers: set[str] = set()
        self._last_census = self._awake_since = 0.0
        self._closing: asyncio.Future | None = None

    def receive(self, worker: str, shift: str | None, body: bytes) -> None:
        if shift is None:
            self._callers.discard(worker)
        elif self._closing:
            insides.tell_worker(self._scheduler, worker, channel=self.name, shift=None, body=b"")
        else:
            self._callers.add(worker)
            self._waiting.append((worker, shift, body))
            self._news.set()

    async def post(self, messages: Sequence[tuple[str, str, bytes]]) -> None:
        for worker, shift, body in messages:
            insides.tell_worker(self._scheduler, worker, channel=self.name, shift=shift, body=body)

    async def collect(self, wait: float) -> list[tuple[str, str, bytes]]:
        if not self._waiting:
            self._news.clear()
            with suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), wait)
        taken, size = [], 0
        while self._waiting and size < _MOST_BYTES_AT_ONCE:
            taken.append(self._waiting.popleft())
            size += len(taken[-1][2])
        return taken

    async def census(self, silence: float) -> list[tuple[str, str, int, bool]]:
        """Every worker that is heard from. One that has left counts until its last message is collected."""
        now = time.time()
        # After a pause of the driver's own, as by Ctrl-Z, all would seem silent.
        if now - self._last_census > silence / 2:
            self._awake_since = now
        self._last_census = now
        heard = insides.workers_heard_since(self._scheduler, now - silence if now - silence > self._awake_since else 0)
        gone = {worker for worker, _, _ in self._waiting} - {worker[0] for worker in heard}
        return [*heard, *((worker, "", 0, False) for worker in gone)]

    async def shut(self) -> None:
        self._closing = self._closing or asyncio.ensure_future(self._dismiss())
        await self._closing

    async def _dismiss(self) -> None:
        for worker in self._callers:
            insides.tell_worker(self._scheduler, worker, channel=self.name, shift=None, body=b"")
        deadline = time.monotonic() + _FAREWELL
        while self._callers and time.monotonic() < deadline:
            await asyncio.sleep(0.005)
        self._scheduler.remove_plugin(self.name)

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: Any) -> None:
        self._callers.discard(worker)

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self._client and not self._closing:
            self._closing = asyncio.ensure_future(self._dismiss())


def _from_worker(scheduler: Scheduler, worker: str, channel: str, shift: str | None, body: bytes) -> None:
    if isinstance(mailbox := scheduler.plugins.get(channel), _Mailbox):
        mailbox.receive(worker, shift, body)
    elif shift is not None:
        insides.tell_worker(scheduler, worker, channel=channel, shift=None, body=b"")


def _open(channel: str, client: str, dask_scheduler: Scheduler) -> None:
    async def from_driver(channel: str, action: str, argument: Sequence) -> Any:
        return await getattr(dask_scheduler.plugins[channel], action)(*argument)

    dask_scheduler.add_plugin(_Mailbox(dask_scheduler, channel, client), name=channel)
    insides.listen_on_scheduler(dask_scheduler, partial(_from_worker, dask_scheduler), from_driver)


class Channel:
    """The driver's end. Any thread may use it."""

    def __init__(self, client: Client, name: str) -> None:
        self._client, self.name = client, name

    def _call(self, action: str, *argument: Any) -> Any:
        try:
            if self._client.status != "running":
                raise ConnectionError("the client is closed")
            return insides.call_scheduler(self._client, channel=self.name, action=action, argument=argument)
        except (OSError, KeyError) as error:
            message = "The connection to the Dask scheduler was lost. Run the same command again to resume."
            raise RunError(message) from error

    def post(self, messages: Sequence[Message]) -> None:
        if messages:
            self._call("post", [tuple(message) for message in messages])

    def collect(self, wait: float) -> list[Message]:
        """What the workers have sent. Waits up to `wait` seconds if that is nothing."""
        return [Message(*fields) for fields in self._call("collect", wait)]

    def census(self, expected: int) -> dict[str, WorkerState]:
        """Every worker by its address, of about `expected`."""
        listed = self._call("census", SILENCE + _SILENCE_A_WORKER * expected)
        return {address: WorkerState(*state) for address, *state in listed}


@contextmanager
def open_channel(client: Client, name: str) -> Iterator[Channel]:
    """When it closes, or the driver dies, the workers stop their tasks and forget the run."""
    channel = Channel(client, name)
    try:
        try:
            client.run_on_scheduler(_open, name, client.id)
        except ImportError as error:
            raise RunError(f"The scheduler cannot import bwdask ({error}). Install the same version there.") from None
        yield channel
    finally:
        with suppress(Exception):
            channel._call("shut")
