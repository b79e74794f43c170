"""What dask-jobqueue's jobs lack: they never read the queue, hide a refusal, and forget which cluster took them."""

import asyncio
import os
import re
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

from distributed import Status

from bwdask.cluster.config import ClusterConfig, cluster_class

# The batch systems whose queues bwdask can read.
LISTINGS = {
    "slurm": ["squeue", "--noheader", "--me", "--all", "--states=all", "--format=%i %T %P %r | %k"],
    "htcondor": ["condor_q", "-af:j", "JobStatus", "HoldReason"],
}
# SLURM's reasons for a job that asks for what its partition will never give. PartitionNodeLimit is not one of them,
# as it is also given while the nodes are down or drained.
_OVER_LIMITS = re.compile(
    r"Partition(TimeLimit|Config)|Max\w*Per(Job|Node|Limit)|QOSMin|BadConstraints|Invalid|NotAllowed"
)
# The states of a SLURM job that is over. The first three say less than its log would.
_PLAIN_ENDINGS = ("COMPLETED", "FAILED", "CANCELLED")
_TELLING_ENDINGS = ("TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "PREEMPTED")
# condor_submit's options that choose a schedd, which may be cut short, and what condor_q and condor_rm call them.
_SCHEDD_OPTIONS = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}


class Standing(NamedTuple):
    """Whether a job can still run, and the batch system's reason if it is not running.

    `last_words` is the end of the log of a job that failed where it could not write one.
    """

    hopeful: bool
    reason: str = ""
    running: bool = False
    last_words: str = ""


def _shielded(command: list[str]) -> list[str]:
    """A command that Ctrl-C cannot cut short, without the variables that would hide jobs from it."""
    hiding = [f"-u{name}" for name in os.environ if name.startswith(("SQUEUE_", "SCANCEL_"))]
    return [*(["setsid", "--wait"] if shutil.which("setsid") else []), "env", *hiding, *command]


def _schedd(submit_command: str) -> Iterator[str]:
    for word, value in pairwise(shlex.split(submit_command)):
        for option, name in _SCHEDD_OPTIONS.items():
            if len(word) > 1 and option.startswith(word.replace("--", "-", 1)):
                yield from (name, value)


def job_class(config: ClusterConfig) -> Any:
    """A subclass of dask-jobqueue's job. `queue_arguments` direct a command to the cluster or schedd that has it."""
    base = cluster_class(config.kind).job_cls
    removals = asyncio.Semaphore(8)

    class Job(base):  # type: ignore[valid-type, misc]
        has_connected = False
        running_since: float | None = None
        refusal = ""
        queue_arguments: tuple[str, ...] = ()
        if config.kind == "slurm":
            job_id_regexp = r"(?m)^(?:Submitted batch job )?(?P<job_id>\d+(?:(?:;| on cluster )\S+)?)$"
        if config.kind == "htcondor" and config.options.get("job_script_prologue"):
            # Debian's /bin/sh lacks `source`.
            executable = "/bin/bash"

        def __init__(self, *arguments: Any, security: Any = None, **options: Any) -> None:
            """The job script brings the workers' key by itself."""
            super().__init__(*arguments, **options)

        @contextmanager
        def job_file(self) -> Iterator[str]:
            """Readable by its owner alone, as it may hold that key."""
            with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
                print(self.job_script(), file=file, flush=True)
                yield file.name

        async def start(self) -> None:
            self.queue_arguments = tuple(_schedd(self.submit_command))
            # dask-jobqueue cannot find the job's number in the answer that -terse gives.
            words = [word for word in shlex.split(self.submit_command) if word != "-terse"]
            self.submit_command: str = shlex.join(_shielded(words))
            try:
                await super().start()
            except (RuntimeError, ValueError, OSError) as error:
                self.refusal = str(error).rpartition("stderr:")[2].strip() or str(error)
                self.status = Status.running
                return
            self.job_id: str
            self.job_id, *cluster_name = re.split(";| on cluster ", self.job_id)
            if cluster_name:
                self.queue_arguments = ("--clusters", *cluster_name)

        async def close(self) -> None:
            self.cancel_command: str = shlex.join(_shielded([*shlex.split(self.cancel_command), *self.queue_arguments]))
            async with removals:
                await super().close()
            self.status = Status.closed

    return Job


def _slurm_standing(state: str, partitions: str = "", *words: str) -> Standing:
    reason, _, comment = (part.strip() for part in " ".join(words).partition("|"))
    if state in _PLAIN_ENDINGS + _TELLING_ENDINGS:
        return Standing(False, state if state in _TELLING_ENDINGS else "", last_words=comment.removeprefix("(null)"))
    # A job that may use several partitions shows the limit of just one.
    is_stuck = "held" in reason.lower() or ("," not in partitions and _OVER_LIMITS.search(reason))
    return Standing(not (state == "PENDING" and is_stuck), reason.removeprefix("None"), state == "RUNNING")


def _htcondor_standing(state: str, *words: str) -> Standing:
    """State 2 is running, and 3 to 5 are removed, completed and held."""
    return Standing(state not in ("3", "4", "5"), " ".join(words) if state == "5" else "", state == "2")


def standings(kind: str, jobs: dict[str, Any]) -> dict[str, Standing]:
    """How some submitted jobs stand, by name. Raises `OSError` if a queue does not answer."""
    program, *options = LISTINGS[kind]
    interpret = _slurm_standing if kind == "slurm" else _htcondor_standing
    listed: dict[tuple, Standing] = {}
    for arguments in {job.queue_arguments for job in jobs.values()}:
        command = _shielded([program, *arguments, *options])
        try:
            done = subprocess.run(command, capture_output=True, errors="replace", timeout=20, check=True)
        except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
            raise OSError(error.stderr or str(error)) from None
        rows = map(str.split, done.stdout.splitlines())
        listed |= {(arguments, row[0]): interpret(*row[1:]) for row in rows if len(row) > 1}
    return {name: listed.get((job.queue_arguments, job.job_id), Standing(False)) for name, job in jobs.items()}
