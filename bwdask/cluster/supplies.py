"""Data from the driver to a worker that cannot be called: the pool's shared object, and whatever a task asks for.

The worker logs its question as a Dask event, and waits on a Dask queue, into which the driver puts the answer.
"""

import pickle
import shutil
import threading
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import closing, suppress
from pathlib import Path

from distributed import Client, Event, Queue, Worker

from bwdask.cluster.asking import Supplier
from bwdask.cluster.insides import client_of
from bwdask.cluster.sandbox import Context, ProcessKilled
from bwdask.errors import InputError, RunError

# The number of answers on their way at once, which bounds the memory, and the wait for each one's receipt. Choices.
_ANSWERS_AT_ONCE = 16
_RECEIPT_SECONDS = 10
_ANSWER_SECONDS = 3600
# Those of this process's open pools, by topic. A worker that is a thread of the driver's process needs no network.
open_supplies: dict[str, "Supplies"] = {}


class Supplies:
    """The driver's end. It answers in threads of its own, so that a slow disk holds up no result."""

    def __init__(self, client: Client, topic: str, context: Context) -> None:
        self._client = client
        self._topic = topic
        self._context = zlib.compress(pickle.dumps(context), 1)
        self._threads = ThreadPoolExecutor(_ANSWERS_AT_ONCE, "bwdask-supplies")
        open_supplies[topic] = self

    def answer(self, question: bytes) -> bytes:
        """The supplier's bytes for each key, or its error, pickled. With no supplier, the pool's context is wanted."""
        try:
            supplier, keys = pickle.loads(question)
            return pickle.dumps(supplier(keys) if supplier else [self._context])
        except InputError as error:
            return pickle.dumps(error)
        except Exception as error:
            return pickle.dumps(RunError(f"the driver could not send its data: {error!r}"))

    def answer_later(self, reply_to: str, question: bytes) -> None:
        # The threads refuse work once the pool is closed.
        with suppress(RuntimeError):
            self._threads.submit(self._send, reply_to, question)

    def _send(self, reply_to: str, question: bytes) -> None:
        with closing(Queue(reply_to, self._client)) as reply:
            reply.put(self.answer(question))
        receipt = Event(reply_to, self._client)
        receipt.wait(_RECEIPT_SECONDS)
        receipt.clear()

    def close(self) -> None:
        open_supplies.pop(self._topic, None)
        self._threads.shutdown(wait=False, cancel_futures=True)
        self._context = b""


class DiskCache:
    """Up to `room` bytes under `parent`, or half of its free space. What has lain unused longest goes first."""

    def __init__(self, parent: str, room: float) -> None:
        self.lock = threading.Lock()
        self._folder = Path(parent, f"bwdask-{uuid.uuid4().hex}")
        self._room = room
        self._used = 0
        # The file, size and checksum of each key's data.
        self._entries: OrderedDict[Hashable, tuple[Path, int, int]] = OrderedDict()

    def get(self, key: Hashable) -> bytes | None:
        with suppress(KeyError, OSError):
            file, _, checksum = self._entries[key]
            self._entries.move_to_end(key)
            data = file.read_bytes()
            return data if zlib.crc32(data) == checksum else None
        return None

    def put(self, key: Hashable, data: bytes) -> None:
        """With no disk to spare, the data are simply sent again when they are next needed."""
        with suppress(OSError):
            if not self._folder.exists():
                self._folder.mkdir(0o700)
                self._room = min(self._room, shutil.disk_usage(self._folder).free / 2)
            if key in self._entries:
                self._drop(key)
            file = self._folder / uuid.uuid4().hex
            file.write_bytes(data)
            self._entries[key] = (file, len(data), zlib.crc32(data))
            self._used += len(data)
            while self._used > self._room:
                self._drop(next(iter(self._entries)))

    def _drop(self, key: Hashable) -> None:
        file, size, _ = self._entries.pop(key)
        self._used -= size
        file.unlink(missing_ok=True)

    def close(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)


class LineToDriver:
    """A worker's end, for the length of one task. `check` raises if the task is no longer wanted."""

    def __init__(self, worker: Worker, topic: str, cache: DiskCache, check: Callable[[], None]) -> None:
        self._worker = worker
        self._topic = topic
        self._cache = cache
        self._check = check
        self._client: Client | None = None

    def ask(self, supplier: Supplier | None, keys: list) -> list[bytes] | Exception:
        """The bytes for each key, from the cache or else from the driver, or the error that the driver met."""
        # One thread at a time, or all that begin a band together would fetch it.
        with self._cache.lock:
            found = {key: self._cache.get((supplier, key)) for key in keys}
            missing = [key for key, data in found.items() if data is None]
            answer = pickle.loads(self._fetch(pickle.dumps((supplier, missing)))) if missing else []
            if isinstance(answer, Exception):
                return answer
            for key, data in zip(missing, answer, strict=True):
                self._cache.put((supplier, key), data)
                found[key] = data
        return [found[key] or b"" for key in keys]

    def _fetch(self, question: bytes) -> bytes:
        if local := open_supplies.get(self._topic):
            return local.answer(question)
        self._check()
        name = f"bwdask-{uuid.uuid4().hex}"
        thread = ThreadPoolExecutor(1)
        try:
            self._client = self._client or client_of(self._worker)
            with closing(Queue(name, self._client)) as reply:
                answer = thread.submit(reply.get, _ANSWER_SECONDS)
                self._worker.log_event(self._topic, {"question": question, "reply_to": name})
                while wait([answer], 0.2).not_done:
                    self._check()
                Event(name, self._client).set()
                return answer.result()
        except OSError as error:
            raise ProcessKilled(f"it could not get its data from the driver: {error!r}") from None
        finally:
            thread.shutdown(wait=False)

    def close(self) -> None:
        if self._client:
            self._client.close()
