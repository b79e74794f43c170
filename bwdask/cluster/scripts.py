"""Job scripts: dask-jobqueue writes them, from the options that are worked out here."""

import hashlib
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any

import dask

from bwdask.cluster.config import ClusterConfig
from bwdask.cluster.insides import jobqueue_cluster, start_with_bash
from bwdask.console import say, warn
from bwdask.errors import InputError, suggest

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
    if config.settings:
        # A job's worker is a new process, which reads only its own machine's files and its environment.
        inherited = f"export DASK_INTERNAL_INHERIT_CONFIG={_serialized(config.settings)}"
        options["job_script_prologue"] = [*_prologue(config), inherited]
    defaults = {"job_name": "bwdask", "python": shlex.quote(sys.executable)}
    options = defaults | options | {"processes": 1, "log_directory": str(logs), "worker_extra_args": arguments}
    _check_skips(config.kind, options)
    return options


def _serialized(settings: dict[str, Any]) -> str:
    try:
        return dask.config.serialize(settings)
    except TypeError as error:
        raise InputError(f"The 'distributed:' section cannot be sent to workers ({error}). Quote that value.") from None


def _prologue(config: ClusterConfig) -> list[str]:
    default = dask.config.get(f"jobqueue.{config.kind}.job-script-prologue")
    return config.options.get("job_script_prologue", default) or []


def _check_skips(kind: str, options: dict[str, Any]) -> None:
    """dask-jobqueue wants the exact name of an HTCondor directive, and any part of a SLURM one."""
    if not (skips := options.get("job_directives_skip", dask.config.get(f"jobqueue.{kind}.job-directives-skip"))):
        return
    # A job makes its log folder, so this one is given a folder that exists.
    plain = options | {"job_directives_skip": [], "job_extra_directives": [], "log_directory": "/"}
    script = jobqueue_cluster(kind).job_cls("SCHEDULER", name="bwdask", **plain).job_script()
    lines = script.split("\n\n")[1].splitlines()
    for skip in skips:
        if kind == "htcondor" and skip not in (names := [line.split()[0] for line in lines]):
            raise InputError(f"Found {skip!r} in job-directives-skip, but no such directive. {suggest(skip, names)}")
        if not any(skip in line for line in lines):
            warn(f"{skip!r} in job-directives-skip is part of no directive. --dry-run prints them.")


def script_of(job: Any, config: ClusterConfig) -> str:
    if config.kind == "htcondor" and _prologue(config):
        start_with_bash(job)
    return str(job.job_script())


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
    return script_of(job, config)
