"""Batch jobs. dask-jobqueue submits, replaces and removes them. This says how many, and why they do not start."""

import asyncio
import logging
import re
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distributed import Adaptive

from bwdask.cluster import queues
from bwdask.cluster.config import ClusterConfig, cluster_class
from bwdask.cluster.scripts import NETWORK_REMEDY, Key, job_options, key_folder
from bwdask.cluster.tls import new_identity
from bwdask.console import readable_time, say, warn
from bwdask.errors import InputError, RunError

# The times are in seconds, and all these values are choices. The queue is read only while a job has not connected,
# after a quarter of the run's age. SLURM forgets an ended job, and its last words, after 300 s by default.
_SHORTEST_POLL = 4.0
_LONGEST_POLL = 120.0
_FIRST_REMINDER = 60.0
_LATER_REMINDERS = 600.0
_SLOW_START = 40.0
_JOBS_AT_ONCE = 10
_MOST_BAD_JOBS_IN_A_ROW = 3


def require_commands(kind: str) -> None:
    for command in filter(None, [cluster_class(kind).job_cls.submit_command, queues.LISTINGS.get(kind, [""])[0]]):
        if not shutil.which(command):
            raise InputError(f"The cluster file asks for {kind}, but '{command}' is not on PATH. Run on a submit node.")


@contextmanager
def batch_cluster(config: ClusterConfig, logs: Path, dashboard: dict[str, Any]) -> Iterator[Any]:
    """dask-jobqueue's cluster, with no job yet. Only the workers' key leaves this process, in a file of the user's."""
    with ExitStack() as stack:
        try:
            key = None
            security = None
            if config.tls:
                scheduler = new_identity("scheduler")
                worker = new_identity("worker")
                folder = key_folder(config, logs)
                folder.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(
                    tempfile.NamedTemporaryFile("w", prefix="bwdask-", suffix=".pem", dir=folder)
                )
                print(*worker, scheduler.certificate, file=file, sep="", flush=True)
                security = scheduler.security(file.name, "client", "scheduler")
                # A nanny and its worker call each other.
                trusted = scheduler.certificate + (worker.certificate if config.options.get("nanny") else "")
                key = Key("".join(worker), Path(file.name), trusted)
            cluster = cluster_class(config.kind)(
                name="bwdask",
                job_cls=queues.job_class(config),
                security=security,
                scheduler_options=config.scheduler_options | dashboard,
                silence_logs=logging.CRITICAL,
                **job_options(config, logs, key),
            )
        except InputError:
            raise
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            cause: BaseException = error
            while isinstance(cause.__cause__, RuntimeError | OSError):
                cause = cause.__cause__
            raise InputError(
                f"The scheduler cannot start with this cluster file: {cause}. Check the log-directory, and the port "
                "and host under scheduler-options. Each run needs a port of its own."
            ) from error
        yield stack.enter_context(cluster)


class BatchJobs(Adaptive):
    """The rule for `cluster.adapt`. Dask's own would see only the window of tasks, and never reads the batch queue.

    `target` runs in the cluster's thread, twice a second. The driver calls `tend` and `replace_unfit`.
    """

    def __init__(self, cluster: Any, maximum: int, config: ClusterConfig, logs: Path, minimum: int = 0) -> None:
        self.logs = logs
        self.unfit_in_a_row = 0
        self._config = config
        self._n_tasks = 0
        self._n_submitted = 0
        self._error: Exception | None = None
        self._unfit: list[str] = []
        self._waiting_reasons: Counter[str] = Counter()
        self._warned: set[str] = set()
        self._stillborn = 0
        self._any_accepted = False
        self._any_connected = False
        # Job numbers come round again, so an earlier run's logs are known by their times too.
        self._old_logs = self._written_logs()
        self._began = time.monotonic()
        self._next_poll = self._began + _SHORTEST_POLL
        self._next_submission = self._began
        self._next_reminder = self._began + _FIRST_REMINDER
        super().__init__(cluster, interval=0.5, minimum=minimum, maximum=maximum)

    def tend(self, n_tasks: int, n_submitted: int) -> None:
        """Say how many tasks are left, and how many of them Dask has. Raises whatever should stop the run."""
        self._n_tasks = n_tasks
        self._n_submitted = n_submitted
        if self._error:
            raise self._error

    def replace_unfit(self, name: str, message: str, others_remain: bool) -> None:
        self.unfit_in_a_row += 1
        if self.unfit_in_a_row >= _MOST_BAD_JOBS_IN_A_ROW and not others_remain:
            raise RunError(message)
        warn(f"{message} Its job is being replaced.")
        self._unfit.append(name)

    async def target(self) -> int:
        try:
            await self._review()
        # Dask would only log an error.
        except (InputError, RunError) as error:
            self._error = error
        except Exception as error:
            self._error = RunError(f"The batch jobs cannot be managed: {error!r}")
        # Dask closes idle workers first, so one for each of its tasks keeps every busy worker.
        wanted = max(-(-self._n_tasks // self._config.options["cores"]), min(self._n_submitted, len(self.observed)))
        may_submit = self.plan == self.requested and time.monotonic() >= self._next_submission and not self._error
        step = _JOBS_AT_ONCE if self._any_accepted else 1
        return min(wanted, len(self.plan) + (step if may_submit else 0))

    async def _review(self) -> None:
        """Drop the jobs that will never do any work, so that others take their place."""
        cluster: Any = self.cluster
        connected = self.observed
        waiting = {name: job for name, job in cluster.workers.items() if not job.has_connected}
        self._any_accepted |= any(job.job_id for job in waiting.values())
        for name in connected & waiting.keys():
            waiting.pop(name).has_connected = True
            self._any_connected = True
            self._stillborn = 0
        hopeless = [self._unfit.pop() for _ in range(len(self._unfit))]
        refused = [name for name, job in waiting.items() if job.refusal]
        now = time.monotonic()
        if refused:
            message = f"{self._config.kind} refused the job: {waiting[refused[0]].refusal}"
            if not self._any_accepted:
                raise InputError(f"{message}\nCheck the cluster file; --dry-run prints the job script.")
            warn(f"{message}\nTrying again in a minute.")
            self._next_submission = now + 60
        elif waiting and now >= self._next_poll and self._config.kind in queues.LISTINGS:
            self._next_poll = now + min(max((now - self._began) / 4, _SHORTEST_POLL), _LONGEST_POLL)
            hopeless += await self._read_queue(waiting)
        if hopeless or refused:
            await cluster.scale_down(hopeless + refused)
        if waiting and not connected and now >= self._next_reminder:
            self._next_reminder = now + _LATER_REMINDERS
            reasons = "".join(f", {number} for the reason {why}" for why, number in self._waiting_reasons.items())
            say(
                f"No worker is connected after {readable_time(now - self._began)}; {len(waiting)} job(s) are "
                f"queued or starting{reasons}. Their logs will be in {self.logs}."
            )

    async def _read_queue(self, waiting: dict[str, Any]) -> list[str]:
        """The names of the jobs that have ended, or can never start, without connecting."""
        try:
            standings = await asyncio.to_thread(queues.standings, self._config.kind, waiting)
        except OSError as error:
            warn(f"Cannot read the {self._config.kind} queue, so lost jobs are not being replaced: {error}")
            return []
        alive = {name: standing for name, standing in standings.items() if standing.hopeful}
        self._waiting_reasons = Counter(standing.reason for standing in alive.values() if standing.reason)
        for name, standing in alive.items():
            job = waiting[name]
            job.running_since = (job.running_since or time.monotonic()) if standing.running else None
            if job.running_since and time.monotonic() - job.running_since > _SLOW_START:
                self._warn_once(
                    "slow",
                    f"Job {job.job_id} has run for {_SLOW_START:.0f} s, and its worker has not connected. Unless it "
                    f"is still setting up, its node cannot reach {job.scheduler}. {NETWORK_REMEDY}",
                )
        dead = [name for name in standings if name not in alive]
        if dead:
            self._report_stillborn(len(dead), self._last_words(waiting[dead[-1]].job_id, standings[dead[-1]]))
        return dead

    def _report_stillborn(self, count: int, explanation: str) -> None:
        self._stillborn += count
        message = f"{self._stillborn} jobs in a row ended, or were held, before their worker connected. {explanation}"
        if self._stillborn < _MOST_BAD_JOBS_IN_A_ROW:
            if NETWORK_REMEDY in explanation:
                self._warn_once("unreachable", f"A job ended before its worker connected. {explanation}")
        elif self._any_connected:
            warn(message)
            self._next_submission = time.monotonic() + min(600, 10 * self._stillborn)
        else:
            raise RunError(f"No worker connected. {message}")

    def _warn_once(self, topic: str, message: str) -> None:
        if topic not in self._warned:
            self._warned.add(topic)
            warn(message)

    def _written_logs(self) -> set[tuple[Path, int]]:
        logs = [(path, path.stat()) for path in self.logs.iterdir() if path.suffix in (".err", ".log")]
        return {(path, status.st_mtime_ns) for path, status in logs if status.st_size}

    def _last_words(self, job_id: str, standing: queues.Standing) -> str:
        """The batch system's reason for holding a job, or else the end of that job's own log."""
        if standing.last_words:
            return f"Job {job_id} cannot write to {self.logs}, and its log ended:\n{standing.last_words}"
        if standing.reason:
            return (
                f"{self._config.kind} gave the reason: {standing.reason.rstrip('.')}. Check the cluster file against "
                f"the limits of the queue; --dry-run prints the job script. Any logs are in {self.logs}."
            )
        its_name = re.compile(rf"(?<!\d){job_id.removesuffix('.0')}\.")
        logs = [path for path, _ in self._written_logs() - self._old_logs if its_name.search(path.name)]
        if not logs:
            return f"Job {job_id} left no log in {self.logs}: can the compute nodes write there?"
        log = min(logs, key=lambda path: path.suffix != ".err")
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-8:])
        return f"Their logs are in {self.logs}, and {log.name} ends:\n{ending}"
