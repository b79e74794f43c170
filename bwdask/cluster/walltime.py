"""A worker's leaving before its job's time is up."""

import asyncio
import time
from typing import Any

import psutil
from distributed import Worker, WorkerPlugin

from bwdask.cluster.insides import stop_accepting


class LeaveInTime(WorkerPlugin):
    """Has a worker finish its tasks and leave when another might not fit in its job's wall time.

    Dask's own `--lifetime` does not wait for the running task.
    """

    name = "bwdask-leave-in-time"

    def __init__(self, walltime: float) -> None:
        self.walltime = walltime

    def setup(self, worker: Worker) -> None:
        self._worker = worker
        self._running: set[Any] = set()
        self._longest, self._leaving = 0.0, False
        self._deadline = psutil.Process().create_time() + self.walltime - min(120, 0.1 * self.walltime)
        self._watcher = asyncio.ensure_future(self._watch())

    def teardown(self, worker: Worker) -> None:
        if not self._leaving:
            self._watcher.cancel()

    def transition(self, key: Any, start: str, finish: str, **kwargs: Any) -> None:
        (self._running.add if finish == "executing" else self._running.discard)(key)

    def fits_another(self, seconds: float = 0.0) -> bool:
        """Whether there is time for a task as long as any so far, of which the last took `seconds`."""
        self._longest = max(self._longest, seconds)
        return time.time() + 1.5 * self._longest < self._deadline

    async def _watch(self) -> None:
        while self.fits_another():
            await asyncio.sleep(0.2)
        self._leaving = True
        stop_accepting(self._worker)
        # A shift ends only when the driver has its last result.
        while self._running:
            await asyncio.sleep(0.2)
        await self._worker.close(nanny=True, reason="near its wall time")
