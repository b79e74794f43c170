"""Batch jobs: keeping their number right, and saying why they do not start."""

import re
import shutil
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from typing import Any

from bwdask.cluster import queues
from bwdask.cluster.config import ClusterConfig
from bwdask.cluster.queues import Refused, Standing, Ticket
from bwdask.cluster.scripts import NETWORK_REMEDY, script_of
from bwdask.console import readable_time, say, warn
from bwdask.errors import InputError, RunError

_POLL_INTERVAL = (2.0, 60.0)
_REMINDERS = (60.0, 600.0)
# Until a worker has connected the queue is read at least this often, and a job that runs this long is remarked on.
_FIRST_POLLS, _SLOW_START = 10.0, 40.0
# Seconds of each call that may go into submitting jobs, while results wait.
_SUBMITTING = 0.5
_GONE = Standing(False, "")


def require_scheduler(config: ClusterConfig) -> None:
    for command in queues.COMMANDS[config.kind]:
        if not shutil.which(command):
            raise InputError(
                f"The cluster file asks for {config.kind}, but '{command}' is not on PATH. Run on a submit node."
            )


class BatchJobs:
    """Up to `limit` jobs, each with one worker that bears the job's name."""

    def __init__(self, make_job: Callable[..., Any], config: ClusterConfig, limit: int, logs: Path) -> None:
        self._make_job, self._config, self._kind, self._limit, self.logs = make_job, config, config.kind, limit, logs
        job = make_job(name="bwdask")
        self._cores, self._cancel_command, self._address = config.options["cores"], job.cancel_command, job.scheduler
        self._running_since: dict[str, float] = {}
        self._remarked: set[str] = set()
        self._jobs: dict[str, Ticket] = {}
        self._reasons: Counter[str] = Counter()
        # Job numbers come round again, so an earlier run's logs are known by their times too.
        self._old_logs = self._written_logs()
        self._connected: set[str] = set()
        self._numbers = count()
        self._stillborn = 0
        self._any_connected = self._any_submitted = False
        self._began = self._next_poll = self._next_submission = time.monotonic()
        self._next_reminder = self._began + _REMINDERS[0]

    def tend(self, workers: dict[str, bool], tasks_left: int) -> None:
        """Replace lost jobs and release spare ones. `workers` says, by name, whether each has work."""
        if arrived := (workers.keys() & self._jobs.keys()) - self._connected:
            self._connected |= arrived
            self._stillborn, self._any_connected = 0, True
        self._cancel([name for name in self._connected if name not in workers])
        now = time.monotonic()
        if now >= self._next_poll:
            self._forget_dead()
            starting = self._running_since or not self._any_connected
            longest = _FIRST_POLLS if starting else _POLL_INTERVAL[1]
            self._next_poll = now + min(max((now - self._began) / 10, _POLL_INTERVAL[0]), longest)
        wanted = min(self._limit, -(-tasks_left // self._cores))
        # Jobs still in the queue go first.
        spare = sorted((name for name in self._jobs if not workers.get(name)), key=workers.__contains__)
        self._cancel(spare[: max(0, len(self._jobs) - wanted)])
        deadline = time.monotonic() + _SUBMITTING
        while len(self._jobs) < wanted and self._next_submission <= time.monotonic() < deadline:
            self._submit()
        if not workers and now >= self._next_reminder:
            reasons = "".join(f", {number} for the reason {reason}" for reason, number in self._reasons.items())
            say(f"No worker is connected after {readable_time(now - self._began)}; {len(self._jobs)} job(s) are "
                f"queued or starting{reasons}. Their logs will be in {self.logs}.")  # fmt: skip
            self._next_reminder = now + _REMINDERS[1]

    def dismiss(self, name: str) -> None:
        self._cancel([name] if name in self._jobs else [])

    def close(self) -> None:
        self._cancel(list(self._jobs))

    def _submit(self) -> None:
        job = self._make_job(name=(name := f"bwdask-{next(self._numbers)}"))

        def submit() -> None:
            self._jobs[name] = queues.submit(self._kind, job.submit_command, script_of(job, self._config))

        try:
            # Ctrl-C strikes only the main thread, so this cannot leave a job whose number was never noted.
            with ThreadPoolExecutor(1) as thread:
                thread.submit(submit).result()
        except Refused as error:
            message = f"{self._kind} refused the job: {error}"
            if not self._any_submitted:
                raise InputError(f"{message}\nCheck the cluster file; --dry-run prints the job script.") from None
            warn(f"{message}\nTrying again in a minute.")
            self._next_submission = time.monotonic() + 60
        self._any_submitted = True

    def _cancel(self, names: list[str]) -> None:
        self._connected -= set(names)
        queues.cancel(self._cancel_command, [self._jobs.pop(name) for name in names])

    def _forget_dead(self) -> None:
        waiting = {name: ticket for name, ticket in self._jobs.items() if name not in self._connected}
        try:
            queue = queues.standings(self._kind, waiting.values())
        except Refused as error:
            warn(f"Cannot read the {self._kind} queue, so lost jobs are not being replaced: {error}")
            return
        standings = {name: queue.get(ticket, _GONE) for name, ticket in waiting.items()}
        self._reasons = Counter(one.reason for one in standings.values() if one.hopeful and one.reason)
        self._note_slow_starts([name for name, standing in standings.items() if standing.running])
        dead = [name for name, standing in standings.items() if not standing.hopeful]
        self._cancel(dead)
        self._stillborn += len(dead)
        if not dead:
            return
        why = self._last_words(waiting[dead[-1]], standings[dead[-1]])
        if self._stillborn < 3:
            if NETWORK_REMEDY in why:
                self._remark("unreachable", f"A job ended before its worker connected. {why}")
            return
        message = f"{self._stillborn} jobs in a row ended, or were held, before their worker connected. {why}"
        if not self._any_connected:
            raise RunError(f"No worker connected. {message}")
        warn(message)
        self._next_submission = time.monotonic() + min(600, 10 * self._stillborn)

    def _remark(self, topic: str, message: str) -> None:
        if topic not in self._remarked:
            self._remarked.add(topic)
            warn(message)

    def _note_slow_starts(self, running: list[str]) -> None:
        """A job's log may not be to hand until it ends, and a firewall may let a connection begin and then stall."""
        now = time.monotonic()
        self._running_since = {name: self._running_since.get(name, now) for name in running}
        if slow := [name for name, since in self._running_since.items() if now - since > _SLOW_START]:
            self._remark(
                "slow",
                f"Job {self._jobs[slow[0]].id} has run for {_SLOW_START:.0f} s, and its worker has not connected. "
                f"Unless it is still setting up, its node cannot reach {self._address}. {NETWORK_REMEDY}",
            )

    def _written_logs(self) -> set[tuple[Path, int]]:
        logs = ((path, path.stat()) for path in self.logs.iterdir() if path.suffix in (".err", ".log"))
        return {(path, status.st_mtime_ns) for path, status in logs if status.st_size}

    def _last_words(self, ticket: Ticket, standing: Standing) -> str:
        """The batch system's reason for holding a job, or else the end of that job's own log."""
        if standing.last_words:
            return f"Job {ticket.id} cannot write to {self.logs}, and its log ended:\n{standing.last_words}"
        if reason := standing.reason:
            return (
                f"{self._kind} gave the reason: {reason.rstrip('.')}. Check the cluster file against the limits of "
                f"the queue; --dry-run prints the job script. Any logs are in {self.logs}."
            )
        its_own = re.compile(rf"(?<!\d){ticket.id.removesuffix('.0')}\.")
        if not (logs := [path for path, _ in self._written_logs() - self._old_logs if its_own.search(path.name)]):
            return f"Job {ticket.id} left no log in {self.logs}: can the compute nodes write there?"
        log = min(logs, key=lambda path: path.suffix != ".err")
        ending = "\n".join(log.read_text(errors="replace").splitlines()[-8:])
        return f"Their logs are in {self.logs}, and {log.name} ends:\n{ending}"
