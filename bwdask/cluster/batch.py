"""Batch jobs: dask-jobqueue writes and submits them, and this keeps their number right.

Its own `scale` does not replace lost jobs, and `adapt` does not notice one that dies before it connects.
"""

import hashlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from itertools import count
from pathlib import Path
from typing import Any

from bwdask.cluster.config import ClusterConfig, jobqueue_cluster
from bwdask.console import readable_time, say, warn
from bwdask.errors import InputError, RunError

# Each lists this user's jobs that are queued or running. A held HTCondor job counts as lost.
_QUEUE_COMMANDS = {
    "slurm": ["squeue", "--noheader", "--me", "--all", "--format=%i"],
    "htcondor": ["condor_q", "-constraint", "JobStatus <= 2 || JobStatus >= 6", "-af:j", "JobStatus"],
}
_POLL_INTERVAL = (2.0, 60.0)
_SUBMISSIONS_AT_ONCE = 20
_SAFE_PATH = re.compile(r"[\w./+@=,-]+", re.ASCII)


def log_folder(config: ClusterConfig, store: Path) -> Path:
    """Where jobs write their logs. dask-jobqueue puts this path in scripts unquoted, so it must be a plain one."""
    if "log_directory" in config.options:
        return Path(config.options["log_directory"]).expanduser().absolute()
    if _SAFE_PATH.fullmatch(str(store)):
        return store.with_name(f"{store.name}.logs")
    return Path.home() / "bwdask-logs" / hashlib.sha256(os.fsencode(store)).hexdigest()[:12]


def job_options(config: ClusterConfig, logs: Path) -> dict[str, Any]:
    """The keyword arguments of a dask-jobqueue job."""
    options = dict(config.options)
    for path in (logs, options.pop("shared_temp_directory", logs)):
        if not _SAFE_PATH.fullmatch(str(path)):
            raise InputError(
                f"The folder {path} has spaces or other characters that a job script would misread. "
                "Set log-directory and shared-temp-directory to plain paths in the cluster file."
            )
    if options.get("processes", 1) > 1:
        say(f"Note: 'processes' is ignored. A job has one worker, with a process for each of {options['cores']} cores.")
    arguments = list(options.get("worker_extra_args", []))
    if not any(argument.startswith("--dashboard-address") for argument in arguments):
        arguments += ["--dashboard-address", "127.0.0.1:0"]
    if "local_directory" in options and "$" not in options["local_directory"]:
        options["local_directory"] = shlex.quote(os.path.expanduser(options["local_directory"]))
    defaults = {"job_name": "bwdask", "python": shlex.quote(sys.executable)}
    return defaults | options | {"processes": 1, "log_directory": str(logs), "worker_extra_args": arguments}


def job_script(config: ClusterConfig, store: Path) -> str:
    """The script that each job would run, with stand-ins for the scheduler's address and the keys."""
    if config.kind == "local":
        raise InputError("A dry run prints a job script, so it needs --cluster with a SLURM or HTCondor file.")
    logs = log_folder(config, store)
    options, protocol = job_options(config, logs), "tls://" if config.tls else "tcp://"
    for flag in ("ca-file", "key", "cert") if config.tls else ():
        options["worker_extra_args"] += [f"--tls-{flag}", f"{logs}/{flag.upper()}"]
    missing = [folder for folder in (logs, *logs.parents) if not folder.exists()]
    job = jobqueue_cluster(config.kind).job_cls(
        f"{protocol}SCHEDULER:PORT", name="bwdask-0", protocol=protocol, **options
    )
    for folder in missing:
        folder.rmdir()
    return str(job.job_script())


def require_scheduler(config: ClusterConfig) -> None:
    for command in (jobqueue_cluster(config.kind).job_cls.submit_command, _QUEUE_COMMANDS[config.kind][0]):
        if not shutil.which(command):
            raise InputError(
                f"The cluster file asks for {config.kind}, but '{command}' is not on PATH. Run on a submit node."
            )


class BatchJobs:
    """Up to `limit` jobs, each with one worker that bears the job's name."""

    def __init__(self, cluster: Any, config: ClusterConfig, limit: int, logs: Path) -> None:
        self._cluster, self._kind, self._limit, self.logs = cluster, config.kind, limit, logs
        self._cores = config.options["cores"]
        self._jobs: dict[str, Any] = {}
        self._connected: set[str] = set()
        self._numbers = count()
        self._stillborn = 0
        self._any_connected = self._any_submitted = False
        self._began = self._next_poll = self._next_submission = time.monotonic()
        self._next_reminder = self._began + 60

    def tend(self, workers: dict[str, bool], tasks_left: int) -> None:
        """Replace lost jobs and release spare ones. `workers` says, by name, whether each has work."""
        if arrived := (workers.keys() & self._jobs.keys()) - self._connected:
            self._connected |= arrived
            self._stillborn, self._any_connected = 0, True
        self._cancel([name for name in self._connected if name not in workers])
        now = time.monotonic()
        if now >= self._next_poll:
            self._forget_dead()
            self._next_poll = now + min(max((now - self._began) / 10, _POLL_INTERVAL[0]), _POLL_INTERVAL[1])
        wanted = min(self._limit, -(-tasks_left // self._cores))
        # Jobs still in the queue go first.
        spare = sorted((name for name in self._jobs if not workers.get(name)), key=workers.__contains__)
        self._cancel(spare[: max(0, len(self._jobs) - wanted)])
        for _ in range(min(_SUBMISSIONS_AT_ONCE, wanted - len(self._jobs))):
            self._submit()
        if not workers and now >= self._next_reminder:
            say(f"No worker is connected after {readable_time(now - self._began)}; {len(self._jobs)} job(s) are "
                f"queued or starting. Their logs will be in {self.logs}.")  # fmt: skip
            self._next_reminder = now + 600

    def dismiss(self, name: str) -> None:
        self._cancel([name] if name in self._jobs else [])

    def close(self) -> None:
        self._cancel(list(self._jobs))

    def _submit(self) -> None:
        if time.monotonic() < self._next_submission:
            return
        name, scheduler = f"bwdask-{next(self._numbers)}", self._cluster.scheduler
        job = self._cluster.job_cls(
            scheduler.contact_address or scheduler.address, name=name, **self._cluster.new_spec["options"]
        )
        self._jobs[name] = job
        try:
            self._cluster.sync(job.start)
        except RuntimeError as error:
            del self._jobs[name]
            message = f"{self._kind} refused the job: {str(error).split('stderr:')[-1].strip()}"
            if not self._any_submitted:
                raise InputError(f"{message}\nCheck the cluster file; --dry-run prints the job script.") from None
            warn(f"{message}\nTrying again in a minute.")
            self._next_submission = time.monotonic() + 60
        self._any_submitted = True

    def _cancel(self, names: list[str]) -> None:
        jobs = [self._jobs.pop(name) for name in names]
        self._connected -= set(names)
        if ids := [job.job_id for job in jobs if job.job_id]:
            # A job that has ended already makes the command fail, which is no concern.
            command = [*shlex.split(jobs[0].cancel_command), *ids]
            subprocess.run(command, capture_output=True, check=False, start_new_session=True)

    def _forget_dead(self) -> None:
        waiting = [name for name in self._jobs if name not in self._connected]
        if not waiting:
            return
        try:
            queue = subprocess.run(_QUEUE_COMMANDS[self._kind], capture_output=True, text=True, check=True, timeout=20)
        except subprocess.SubprocessError as error:
            warn(f"Cannot read the {self._kind} queue, so lost jobs are not being replaced: {error}")
            return
        alive = {line.split()[0] for line in queue.stdout.splitlines() if line.strip()}
        dead = [name for name in waiting if self._jobs[name].job_id not in alive]
        self._cancel(dead)
        self._stillborn += len(dead)
        if not dead or self._stillborn < 3:
            return
        message = (
            f"{self._stillborn} jobs in a row ended, or were held, before their worker connected. {self._last_words()}"
        )
        if not self._any_connected:
            raise RunError(f"No worker connected. {message}")
        warn(message)
        self._next_submission = time.monotonic() + min(600, 10 * self._stillborn)

    def _last_words(self) -> str:
        logs = [path for path in self.logs.iterdir() if path.suffix in (".err", ".log") and path.stat().st_size]
        if not logs:
            return f"They left no logs in {self.logs}: can the compute nodes write there?"
        latest = max(logs, key=lambda path: (path.suffix == ".err", path.stat().st_mtime))
        ending = "\n".join(latest.read_text(errors="replace").splitlines()[-8:])
        return f"Their logs are in {self.logs}, and {latest.name} ends:\n{ending}"
