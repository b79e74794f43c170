"""Job scripts: dask-jobqueue writes them, from the options that are worked out here."""

import hashlib
import os
import re
import shlex
import sys
from pathlib import Path
from typing import Any, NamedTuple

import dask

from bwdask.cluster.config import ClusterConfig
from bwdask.cluster.insides import jobqueue_cluster, start_with_bash
from bwdask.console import say, warn
from bwdask.errors import InputError, suggest

_SAFE_PATH = re.compile(r"[\w./+@=,-]+", re.ASCII)
# Dask's own name, so that a `worker-command` of the user's gets the settings too.
SETTINGS_VARIABLE = "DASK_INTERNAL_INHERIT_CONFIG"
NETWORK_REMEDY = (
    "Under scheduler-options in the cluster file, set a port that the firewall lets in, and the host or "
    "contact-address by which the nodes know this machine."
)
_WORKER = "bwdask.cluster.worker"
_SLURM_SCRATCH = """\
bwdask_scratch=$(mktemp -d || mktemp -d -p /tmp) || exit 1
trap 'rm -rf "$bwdask_scratch"' EXIT"""
# Where the log folder is out of sight, a failed job leaves the end of its log in the queue, as its comment.
_SLURM_LOG = """\
if touch {log}; then
    exec >> {log} 2>&1
else
    exec > "$bwdask_scratch"/log 2>&1
    trap '[ $? = 0 ] || scontrol update JobId=$SLURM_JOB_ID \\
        Comment="$(tail -n 4 "$bwdask_scratch"/log | tail -c 900 | tr "\\n" " ")"; rm -rf "$bwdask_scratch"' EXIT
fi"""


class Key(NamedTuple):
    """A run's TLS key and certificate, as PEM text, and the file on this machine that holds them."""

    text: str
    file: Path


def log_folder(config: ClusterConfig, store: Path) -> Path:
    """Where jobs write their logs. dask-jobqueue puts this path in scripts unquoted, so it must be a plain one."""
    if "log_directory" in config.options:
        return Path(config.options["log_directory"]).expanduser().absolute()
    if _SAFE_PATH.fullmatch(str(store)):
        return store.with_name(f"{store.name}.logs")
    return Path.home() / "bwdask-logs" / hashlib.sha256(os.fsencode(store)).hexdigest()[:12]


def key_folder(config: ClusterConfig, logs: Path) -> Path:
    return Path(os.path.expandvars(config.options.get("shared_temp_directory", logs))).expanduser().absolute()


def job_options(config: ClusterConfig, logs: Path, key: Key | None) -> dict[str, Any]:
    """The keyword arguments of a dask-jobqueue job."""
    options = {name: value for name, value in config.options.items() if name != "shared_temp_directory"}
    for path in (logs, key_folder(config, logs)):
        if not _SAFE_PATH.fullmatch(str(path)):
            raise InputError(
                f"The folder {path} has spaces or other characters that a job script would misread. "
                "Set log-directory and shared-temp-directory to plain paths in the cluster file."
            )
    if options.get("processes", 1) > 1:
        say(f"Note: 'processes' is ignored. A job has one worker, with a process for each of {options['cores']} cores.")
    arguments = list(options.get("worker_extra_args", []))
    if not any(argument.startswith("--dashboard-address") for argument in arguments):
        arguments += ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    if "local_directory" in options and "$" not in options["local_directory"]:
        options["local_directory"] = shlex.quote(os.path.expanduser(options["local_directory"]))
    if key:
        arguments += [word for flag in ("ca-file", "key", "cert") for word in (f"--tls-{flag}", '"$bwdask_key"')]
    if config.environment:
        options["python"] = '"$bwdask_scratch"/environment/bin/python'
    if options.setdefault("worker_command", _WORKER) == _WORKER and not options.get("nanny", True):
        arguments.append("--no-nanny")
    defaults = {"job_name": "bwdask", "python": shlex.quote(sys.executable), "protocol": "tls://" if key else "tcp://"}
    options = defaults | options | {"processes": 1, "log_directory": str(logs), "worker_extra_args": arguments}
    _check_skips(config.kind, options)
    lines = list(_setting(config, "job_script_prologue") or [])
    if config.settings:
        # A job's worker is a new process, which reads only its own machine's files and its environment.
        lines.append(f"export {SETTINGS_VARIABLE}={_serialized(config.settings)}")
    return options | (_slurm_needs if config.kind == "slurm" else _htcondor_needs)(config, options, lines, key)


def _unpacking(archive: str) -> str:
    folder = '"$bwdask_scratch"/environment'
    return f"mkdir {folder} && tar -xf {archive} -C {folder} || exit 1"


def _slurm_needs(config: ClusterConfig, options: dict[str, Any], lines: list[str], key: Key | None) -> dict[str, Any]:
    """SLURM sends a node nothing but the script, which only its owner and the administrators can read."""
    directives, skips = (list(_setting(config, name) or []) for name in ("job_extra_directives", "job_directives_skip"))
    log = shlex.quote(f"{options['log_directory']}/{options['job_name']}-") + "$SLURM_JOB_ID.err"
    start = _SLURM_SCRATCH.splitlines()
    # A job would fail at once on a node that lacks the folder which its directives name.
    if not any(re.search(r"(^|\s)(-[eo]|--err|--out)", text) for text in (*directives, *skips)):
        directives, skips = [*directives, "--output=/dev/null"], [*skips, "#SBATCH -e ", "#SBATCH -o "]
        start += _SLURM_LOG.format(log=log).splitlines()
    if key:
        start += [
            'bwdask_key="$bwdask_scratch"/key.pem',
            f'(umask 077; printf %s {shlex.quote(key.text)} > "$bwdask_key")',
        ]
    unpack = [_unpacking(shlex.quote(config.environment))] if config.environment else []
    return {
        "job_extra_directives": directives,
        "job_directives_skip": skips,
        "job_script_prologue": [*start, *lines, *unpack],
        "local_directory": options.get("local_directory") or _setting(config, "local_directory") or '"$bwdask_scratch"',
    }


def _htcondor_needs(
    config: ClusterConfig, options: dict[str, Any], lines: list[str], key: Key | None
) -> dict[str, Any]:
    """HTCondor's own file transfer brings the key and the environment, to a node of another file system."""
    given = dict(_setting(config, "job_extra_directives") or {})

    def taken(name: str, default: str = "") -> str:
        return next((str(given.pop(written)) for written in list(given) if str(written).lower() == name), default)

    transfer = taken("should_transfer_files", "YES" if config.environment else "IF_NEEDED")
    files = [*([str(key.file)] if key else []), *filter(None, [config.environment])]
    ours = {"should_transfer_files": transfer, "transfer_executable": taken("transfer_executable", "False")}
    if transfer.upper() not in ("NO", "FALSE"):
        ours["transfer_output_files"] = taken("transfer_output_files", '""')
        for name, added in (("transfer_input_files", files), ("encrypt_input_files", [key.file.name] if key else [])):
            if listed := ", ".join(filter(None, [taken(name), *added])):
                ours[name] = listed
    start = ['bwdask_scratch="$_CONDOR_SCRATCH_DIR"']
    for name, path in (("bwdask_key", key and str(key.file)), ("bwdask_packed", config.environment)):
        if path:
            start += [f'{name}="$bwdask_scratch"/{Path(path).name}', f'test -e "${name}" || {name}={shlex.quote(path)}']
    unpack = [_unpacking('"$bwdask_packed"')] if config.environment else []
    return {"job_extra_directives": ours | given, "job_script_prologue": [*start, *lines, *unpack]}


def _serialized(settings: dict[str, Any]) -> str:
    try:
        return dask.config.serialize(settings)
    except TypeError as error:
        raise InputError(f"The 'distributed:' section cannot be sent to workers ({error}). Quote that value.") from None


def _setting(config: ClusterConfig, name: str) -> Any:
    """The cluster file's value, or else that of the user's own settings for dask-jobqueue."""
    return config.options.get(name, dask.config.get(f"jobqueue.{config.kind}.{name}", None))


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
    if config.kind == "htcondor" and _setting(config, "job_script_prologue"):
        start_with_bash(job)
    return str(job.job_script())


def job_script(config: ClusterConfig, store: Path) -> str:
    """The script that each job would run, with stand-ins for the scheduler's address and the keys."""
    if config.kind == "local":
        raise InputError("A dry run prints a job script, so it needs --cluster with a SLURM or HTCondor file.")
    logs = log_folder(config, store)
    options = job_options(config, logs, Key("KEY", key_folder(config, logs) / "KEY") if config.tls else None)
    missing = [folder for folder in (logs, *logs.parents) if not folder.exists()]
    job = jobqueue_cluster(config.kind).job_cls(f"{options['protocol']}SCHEDULER:PORT", name="bwdask-0", **options)
    for folder in missing:
        folder.rmdir()
    return script_of(job, config)
