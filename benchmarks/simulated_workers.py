"""Many workers in one process. Each speaks Dask's protocol on its own TLS connections, and sleeps for a tile."""

import asyncio
import os
import pickle
import random
import time
import zlib
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from bwdask.cluster.shifts import RECEIVED, Report, Request
from distributed import Security
from distributed.comm import connect
from distributed.versions import get_versions

from benchmarks.cases import ASINI, PERIOD, START
from bwdask.cluster.sandbox import Ending
from bwdask.job import Job
from bwdask.tasks.tiles import TileResult
from bwdask.toplist.ranking import HISTOGRAM_BINS

_VERSIONS = get_versions()
_METRICS = {"bandwidth": {"total": 1e8, "workers": {}, "types": {}}, "digests_total_since_heartbeat": {}}
_METRICS |= {"memory": 0, "spilled_bytes": {"memory": 0, "disk": 0}}


def made_up_tile(job: Job, number: int, engine: str) -> TileResult:
    """No computing, but a result of the real size, in which every tile is as likely to hold the loudest."""
    size, seeded = job.search.toplist.size, np.random.default_rng(number)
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


class Crowd:
    """Tiles take `seconds` on average. `counts` has the threads at work, the tiles, and the messages' bytes."""

    def __init__(self, address: str, security: Security, seconds: float) -> None:
        self._address, self._arguments, self._seconds = address, security.get_connection_args("worker"), seconds
        self._job: Job | None = None
        self._tasks: set[asyncio.Task] = set()
        self.counts = Counter[str]()

    def _start(self, work: Any) -> None:
        async def until_closed() -> None:
            with suppress(OSError):
                await work

        self._tasks.add(task := asyncio.ensure_future(until_closed()))
        task.add_done_callback(self._tasks.discard)

    async def join(self, number: int, threads: int) -> None:
        address, stream = f"tls://127.0.0.1:{number + 1}", await connect(self._address, **self._arguments)
        identity = {
            "address": address,
            "name": str(number),
            "server_id": str(number),
            "pid": os.getpid(),
            "nanny": None,
        }
        state = {"status": "running", "nthreads": threads, "resources": {}, "memory_limit": 0, "metrics": _METRICS}
        rest = {"services": {}, "local_directory": "", "versions": _VERSIONS, "extra": {}, "stimulus_id": address}
        await stream.write({"op": "register-worker", "reply": False, "now": time.time()} | identity | state | rest)
        interval = (await stream.read())["heartbeat-interval"]
        self._start(self._beat(address, await connect(self._address, **self._arguments), interval))
        self._start(self._listen(stream))

    async def _beat(self, address: str, line: Any, interval: float) -> None:
        while interval:
            await asyncio.sleep(interval)
            await line.write({"op": "heartbeat_worker", "reply": True, "address": address, "metrics": _METRICS})
            interval = (await line.read()).get("heartbeat-interval")

    async def _listen(self, stream: Any) -> None:
        inboxes, has_context = dict[str, asyncio.Queue](), False
        while True:
            for message in await stream.read():
                if message["op"] == "compute-task":
                    inboxes[message["key"]] = asyncio.Queue()
                    self._start(self._shift(stream, message, inboxes, not has_context))
                    has_context = True
                elif message["op"] == "bwdask" and message["shift"] is None:
                    await stream.write([message])
                elif message["op"] == "bwdask":
                    inboxes[message["shift"]].put_nowait(message["body"])

    async def _shift(self, stream: Any, task: dict, inboxes: dict[str, asyncio.Queue], wants_context: bool) -> None:
        channel, shift, _ = task["run_spec"].args

        async def say(body: bytes) -> None:
            self.counts["up"] += len(body)
            await stream.write([{"op": "bwdask", "channel": channel, "shift": shift, "body": body}])

        async def converse(message: Report | Request) -> Any:
            await say(pickle.dumps(message))
            self.counts["down"] += len(answer := await inboxes[shift].get())
            return pickle.loads(answer)

        report = Report([], 0.0, True)
        while tiles := await converse(report):
            if wants_context:
                (context,), wants_context = await converse(Request(None, [])), False
                await say(RECEIVED)
                self.counts["job"] = len(context)
                self._job = self._job or pickle.loads(pickle.loads(zlib.decompress(context)).pickled)
            self.counts["at work"] += not report.outcomes
            await asyncio.sleep(seconds := len(tiles) * self._seconds * random.uniform(0.5, 1.5))
            while self._job is None:
                await asyncio.sleep(0.1)
            results = (pickle.loads(function)(self._job, *pickle.loads(arguments)) for function, arguments in tiles)
            report = Report([(Ending.DONE, pickle.dumps(result)) for result in results], seconds, True)
            self.counts["tiles"] += len(tiles)
        del inboxes[shift]
        self.counts["at work"] -= bool(report.outcomes)
        done = {"op": "task-finished", "key": shift, "run_id": task["run_id"], "stimulus_id": shift, "metadata": {}}
        await stream.write([done | {"nbytes": 0, "type": b"", "typename": "None", "startstops": []}])


def simulate(address: str, security: Security, jobs: int, cores: int, seconds: float, line: Any) -> None:
    """A process's life. It answers anything on the `line` with its counts, until that is closed."""

    async def live() -> None:
        crowd = Crowd(address, security, seconds)
        for first in range(0, jobs, 32):
            await asyncio.gather(*(crowd.join(number, cores) for number in range(first, min(first + 32, jobs))))
        with suppress(EOFError):
            while True:
                await asyncio.to_thread(line.recv)
                line.send(crowd.counts)

    asyncio.run(live())
