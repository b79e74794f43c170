"""The batch systems' own commands: submit a script, list the jobs, and cancel some, wherever they were sent.

dask-jobqueue never reads the queue, and forgets which cluster or schedd took a job.
"""

import os
import re
import shlex
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import pairwise
from typing import NamedTuple

COMMANDS = {"slurm": ("sbatch", "squeue"), "htcondor": ("condor_submit", "condor_q")}
_LISTINGS = {
    "slurm": ["--noheader", "--me", "--all", "--states=all", "--format=%i %T %P %r | %k"],
    "htcondor": ["-af:j", "JobStatus", "HoldReason"],
}
_RECEIPTS = {
    "slurm": re.compile(r"^(?:Submitted batch job )?(\d+)(?:(?:;| on cluster )(\S+))?$", re.MULTILINE),
    "htcondor": re.compile(r"(?:submitted to cluster |^(?=\d+\.0 - ))(\d+)()", re.MULTILINE),
}
# SLURM's reasons for a job that asks for what its partition will never give.
_OVER_LIMITS = re.compile(
    r"Partition(TimeLimit|NodeLimit|Config)|Max\w*Per(Job|Node|Limit)|QOSMin|BadConstraints|Invalid|NotAllowed"
)
# The states of a job that is over, and whether they say more than its log would.
_SLURM_ENDINGS = dict.fromkeys(("COMPLETED", "FAILED", "CANCELLED"), False) | dict.fromkeys(
    ("TIMEOUT", "OUT_OF_MEMORY", "NODE_FAIL", "BOOT_FAIL", "DEADLINE", "PREEMPTED"), True
)
# condor_submit's options that choose a schedd, which may be cut short, and what condor_q and condor_rm call them.
_SCHEDD_OPTIONS = {"-name": "-name", "-remote": "-name", "-pool": "-pool"}


class Refused(Exception):
    """The batch system did not take a job, or did not answer."""


class Ticket(NamedTuple):
    """A submitted job. `place` holds the arguments that direct a command to the queue that has it."""

    id: str
    place: tuple[str, ...]


class Standing(NamedTuple):
    """Whether a job in the queue can still run, and the batch system's reason if it is not running.

    `last_words` is the end of the log of a job that failed where it could not write one.
    """

    hopeful: bool
    reason: str
    running: bool = False
    last_words: str = ""


def _run(command: list[str], timeout: float | None = None) -> str:
    # These variables would hide jobs from the commands. A session of its own keeps Ctrl-C from a command.
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command, capture_output=True, errors="replace", env=environment, start_new_session=True, timeout=timeout
        )
    except subprocess.TimeoutExpired as error:
        raise Refused(error) from None
    if done.returncode:
        raise Refused(done.stderr.strip() or done.stdout.strip())
    return done.stdout


def _schedd(command: list[str]) -> Iterable[str]:
    for word, value in pairwise(command):
        for option, name in _SCHEDD_OPTIONS.items():
            if len(word) > 1 and option.startswith(word.replace("--", "-", 1)):
                yield from (name, value)


def submit(kind: str, command: str, script: str) -> Ticket:
    with tempfile.NamedTemporaryFile("w", suffix=".sh") as file:
        print(script, file=file, flush=True)
        answer = _run([*shlex.split(command), file.name])
    if not (receipt := _RECEIPTS[kind].search(answer)):
        raise Refused(f"its answer has no job number, so look for the job in the queue: {answer.strip()}")
    number, cluster = receipt.groups()
    if kind == "slurm":
        return Ticket(number, ("--clusters", cluster) if cluster else ())
    return Ticket(f"{number}.0", tuple(_schedd(shlex.split(command))))


def _slurm_standing(state: str, partitions: str = "", *words: str) -> Standing:
    reason, _, comment = (part.strip() for part in " ".join(words).partition("|"))
    if state in _SLURM_ENDINGS:
        return Standing(False, state if _SLURM_ENDINGS[state] else "", last_words=comment.removeprefix("(null)"))
    reason = reason.removeprefix("None")
    # A job that may use several partitions shows the limit of just one.
    stuck = "held" in reason.lower() or ("," not in partitions and _OVER_LIMITS.search(reason))
    return Standing(not (state == "PENDING" and stuck), reason, state == "RUNNING")


def _htcondor_standing(state: str, *words: str) -> Standing:
    """States 3 to 5 are removed, completed and held."""
    return Standing(state not in ("3", "4", "5"), " ".join(words) if state == "5" else "", state == "2")


def standings(kind: str, tickets: Collection[Ticket]) -> dict[Ticket, Standing]:
    """How the user's jobs stand in the queues that took these. One that has left its queue is missing."""
    found: dict[Ticket, Standing] = {}
    read = _slurm_standing if kind == "slurm" else _htcondor_standing
    for place in {ticket.place for ticket in tickets}:
        rows = map(str.split, _run([COMMANDS[kind][1], *place, *_LISTINGS[kind]], timeout=20).splitlines())
        found |= {Ticket(row[0], place): read(*row[1:]) for row in rows if len(row) > 1}
    return found


def cancel(command: str, tickets: Iterable[Ticket]) -> None:
    places = defaultdict(list)
    for ticket in tickets:
        places[ticket.place].append(ticket.id)
    for place, ids in places.items():
        # A job that has ended already makes the command fail, which is no concern.
        with suppress(Refused):
            _run([*shlex.split(command), *place, *ids])
