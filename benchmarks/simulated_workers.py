"""Many workers in one process. Each speaks Dask's protocol on its own TLS connections, and sleeps for a tile."""

import asyncio
import os
import pickle
import random
import time
import zlib
from collections import Counter
from collections.abc import Coroutine
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any
from unittest.mock import patch

import numpy as np
from distributed import Security
from distributed.comm import Comm, connect
from distributed.versions import get_versions

from benchmarks.cases import ASINI, PERIOD, START
from bwdask.job import Job
from bwdask.tasks import tiles
from bwdask.tasks.band_levels import N_RESPONSES, BandLevel, reference_band
from bwdask.tasks.tiles import TileResult
from bwdask.toplist.ranking import HISTOGRAM_BINS

_VERSIONS = get_versions()
_METRICS = {
    "bandwidth": {"total": 1e8, "workers": {}, "types": {}},
    "digests_total_since_heartbeat": {},
    "memory": 0,
    "spilled_bytes": {"memory": 0, "disk": 0},
}
_JOINING_AT_ONCE = 32


def made_up_tile(job: Job, number: int, engine: str) -> TileResult:
    """No computing, but a result of the real size, in which every tile is as likely to hold the loudest."""
    size = job.search.toplist.size
    seeded = np.random.default_rng(number)
    band = int(job.tiling.locate(np.array(number))[0])
    entries = np.zeros(size, job.statistic.dtype)
    entries["freq"] = seeded.uniform(*job.tiling.band(band), size)
    entries["asini"] = seeded.normal(ASINI, 0.1, size)
    entries["period"] = seeded.normal(PERIOD, 0.01, size)
    entries["tasc"] = seeded.normal(START, 10, size)
    entries["score"] = entries["rank"] = 4 * job.statistic.n_segments + job.statistic.sigma * (
        4 + np.sort(seeded.exponential(0.2, size))[::-1]
    )
    return TileResult(number, band, entries, np.ones(HISTOGRAM_BINS, int), 1.0, entries[:1])


def made_up_level(job: Job, band: int) -> BandLevel:
    """A band's level of the real size. Measuring it would make the one process of all the workers read every band."""
    n_segments = job.statistic.n_segments if band == reference_band(job) else 1
    antennas = np.tile(np.eye(2), (n_segments, len(job.dataset.detectors), 1, 1))
    return BandLevel(antennas, np.ones(N_RESPONSES))


class Crowd:
    """What the workers share. Tiles take `tile_seconds` on average.

    `counts` has the threads that are "busy" now, the "tiles" done, and the bytes of "results" and of the "job".
    """

    def __init__(self, address: str, security: Security, tile_seconds: float) -> None:
        self.tile_seconds = tile_seconds
        self.job: Job | None = None
        self.counts = Counter[str]()
        self._address = address
        self._connection_arguments = security.get_connection_args("worker")
        self._coroutines: set[asyncio.Task] = set()

    async def connect(self) -> Comm:
        return await connect(self._address, **self._connection_arguments)

    def spawn(self, work: Coroutine) -> None:
        async def until_disconnected() -> None:
            with suppress(OSError):
                await work

        coroutine = asyncio.ensure_future(until_disconnected())
        self._coroutines.add(coroutine)
        coroutine.add_done_callback(self._coroutines.discard)


async def _call(line: Comm, operation: str, **fields: Any) -> Any:
    await line.write({"op": operation, "reply": True, **fields})
    return await line.read()


class SimulatedWorker:
    """It queues Dask's tasks, lets those that wait be stolen, fetches the job, and logs results, as a real one does."""

    def __init__(self, crowd: Crowd, number: int, threads: int) -> None:
        self._crowd = crowd
        self._name = str(number)
        self._address = f"tls://127.0.0.1:{number + 1}"
        self._threads = threads
        self._waiting: dict[str, dict] = {}
        self._free_threads = asyncio.Semaphore(threads)
        self._job_lock = asyncio.Lock()
        self._has_job = False

    async def join(self) -> None:
        self._stream = await self._crowd.connect()
        identity = {"address": self._address, "name": self._name, "server_id": self._name, "pid": os.getpid()}
        state = {"status": "running", "nthreads": self._threads, "metrics": _METRICS, "now": time.time()}
        lacking = {
            "nanny": None,
            "resources": {},
            "memory_limit": 0,
            "services": {},
            "local_directory": "",
            "extra": {},
        }
        greeting = {"op": "register-worker", "reply": False, "versions": _VERSIONS, "stimulus_id": self._name}
        await self._stream.write(greeting | identity | state | lacking)
        welcome = await self._stream.read()
        self._crowd.spawn(self._beat(await self._crowd.connect(), welcome["heartbeat-interval"]))
        self._crowd.spawn(self._listen())

    async def _beat(self, line: Comm, interval: float) -> None:
        while interval:
            await asyncio.sleep(interval)
            answer = await _call(line, "heartbeat_worker", address=self._address, metrics=_METRICS)
            interval = answer.get("heartbeat-interval")

    async def _listen(self) -> None:
        while True:
            for message in await self._stream.read():
                if message["op"] == "compute-task":
                    self._waiting[message["key"]] = message
                    self._crowd.spawn(self._run(message["key"]))
                elif message["op"] == "steal-request":
                    state = "ready" if self._waiting.pop(message["key"], None) else "executing"
                    await self._stream.write([message | {"op": "steal-response", "state": state}])

    async def _fetch_job(self, topic: str) -> None:
        """The calls that `LineToDriver` makes, through a client of its own."""
        name = f"job-for-{self._name}"
        client = await self._crowd.connect()
        await client.write({"op": "register-client", "client": name, "reply": False, "versions": _VERSIONS})
        await client.read()
        line = await self._crowd.connect()
        await _call(line, "queue_create", name=name)
        question = {"question": pickle.dumps((None, [topic])), "reply_to": name}
        await self._stream.write([{"op": "log-event", "topic": topic, "msg": question}])
        answer = (await _call(line, "queue_get", name=name))["value"]
        await _call(line, "event_set", name=name)
        await client.write([{"op": "queue_release", "name": name}, {"op": "close-stream"}])
        await client.close()
        await line.close()
        self._crowd.counts["job"] = len(answer)
        if self._crowd.job is None:
            [context] = pickle.loads(answer)
            self._crowd.job = pickle.loads(zlib.decompress(context)).load()
        self._has_job = True

    async def _run(self, key: str) -> None:
        counts = self._crowd.counts
        async with self._free_threads:
            task = self._waiting.pop(key, None)
            if task is None:
                return
            [assignment] = task["run_spec"].args
            async with self._job_lock:
                if not self._has_job:
                    await self._fetch_job(assignment.topic)
            began = time.time()
            seconds = len(assignment.calls) * self._crowd.tile_seconds * random.uniform(0.5, 1.5)
            counts["busy"] += 1
            await asyncio.sleep(seconds)
            counts["busy"] -= 1
        results = []
        for function, arguments in assignment.calls:
            results.append(pickle.dumps(pickle.loads(function)(self._crowd.job, *pickle.loads(arguments))))
        report = {"key": key, "name": self._name, "seconds": seconds, "outcome": pickle.dumps(results)}
        counts["tiles"] += len(results)
        counts["results"] += len(report["outcome"])
        event = {"op": "log-event", "topic": assignment.topic, "msg": report}
        finished = {"op": "task-finished", "key": key, "run_id": task["run_id"], "stimulus_id": key, "metadata": {}}
        timing = {"action": "compute", "start": began, "stop": began + seconds}
        value = {"status": "OK", "nbytes": 16, "type": b"", "typename": "None", "thread": 1, "startstops": [timing]}
        await self._stream.write([event, finished | value])


def simulate(address: str, security: Security, jobs: int, cores: int, tile_seconds: float, pipe: Connection) -> None:
    """A process's life. It answers anything on the `pipe` with its counts, until that is closed."""

    async def live() -> None:
        crowd = Crowd(address, security, tile_seconds)
        workers = [SimulatedWorker(crowd, number, cores) for number in range(jobs)]
        for first in range(0, jobs, _JOINING_AT_ONCE):
            await asyncio.gather(*(worker.join() for worker in workers[first : first + _JOINING_AT_ONCE]))
        with suppress(EOFError):
            while True:
                await asyncio.to_thread(pipe.recv)
                pipe.send(crowd.counts)

    with patch.object(tiles, "measure_band_level", made_up_level):
        asyncio.run(live())
