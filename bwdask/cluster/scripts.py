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
from bwdask.cluster.queues import job_class
from bwdask.cluster.walltime import START_VARIABLE, WALLTIME_VARIABLE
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
_MAKE_SCRATCH = """\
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
    """The workers' TLS key and certificate as PEM text, a file that holds them, and the certificates to trust."""

    text: str
    file: Path
    trusted: str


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
    for path in (logs, key_folder(config, logs)):
        if not _SAFE_PATH.fullmatch(str(path)):
            raise InputError(
                f"The folder {path} has spaces or other characters that a job script would misread. "
                "Set log-directory and shared-temp-directory to plain paths in the cluster file."
            )
    # A dead worker's job is replaced, so it needs no nanny.
    defaults = {"job_name": "bwdask", "python": shlex.quote(sys.executable), "worker_command": _WORKER, "nanny": False}
    options: dict[str, Any] = (
        defaults | config.options | {"log_directory": str(logs), "protocol": "tls://" if key else "tcp://"}
    )
    options.pop("shared_temp_directory", None)
    if options.get("processes", 1) > 1:
        say(f"Note: 'processes' is ignored. A job has one worker, with a process for each of {options['cores']} cores.")
    options["processes"] = 1
    if "$" not in options.get("local_directory", "$"):
        options["local_directory"] = shlex.quote(os.path.expanduser(options["local_directory"]))
    if config.environment:
        options["python"] = '"$bwdask_scratch"/environment/bin/python'
    options["worker_extra_args"] = _worker_arguments(options, key)
    _check_skips(config, options)
    add_set_up = _set_up_htcondor if config.kind == "htcondor" else _set_up_shell_script
    set_up = add_set_up(config, options, key)
    # HTCondor would take $(date) for a macro of its own.
    prologue = [f"export {START_VARIABLE}=`date +%s`", *set_up, *options.get("job_script_prologue", [])]
    return options | {"job_script_prologue": prologue + _last_lines(config, key)}


def _worker_arguments(options: dict[str, Any], key: Key | None) -> list[str]:
    arguments = list(options.get("worker_extra_args", []))
    if not any(argument.startswith("--dashboard-address") for argument in arguments):
        arguments += ["--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    if key:
        arguments += ["--tls-key", '"$bwdask_key"', "--tls-cert", '"$bwdask_key"']
    if options["worker_command"] == _WORKER and not options["nanny"]:
        arguments.append("--no-nanny")
    return arguments


def _last_lines(config: ClusterConfig, key: Key | None) -> list[str]:
    """The lines that hand the worker its settings and its Python. It reads only its own machine's settings files."""
    settings = config.settings | ({"distributed.comm.tls.ca-file": key.trusted} if key else {})
    try:
        lines = [f"export {SETTINGS_VARIABLE}={dask.config.serialize(settings)}"]
    except TypeError as error:
        raise InputError(f"The settings for Dask cannot be sent to workers ({error}). Quote that value.") from None
    if config.walltime:
        lines.append(f"export {WALLTIME_VARIABLE}={config.walltime:.0f}")
    if config.environment:
        folder = '"$bwdask_scratch"/environment'
        lines.append(f'mkdir {folder} && tar -xf "$bwdask_packed" -C {folder} || exit 1')
    return lines


def _set_up_shell_script(config: ClusterConfig, options: dict[str, Any], key: Key | None) -> list[str]:
    """Add to the `options` of any system but HTCondor. Returns the lines that set the script's variables."""
    lines = _MAKE_SCRATCH.splitlines()
    options.setdefault("local_directory", '"$bwdask_scratch"')
    directives = options.get("job_extra_directives", [])
    skips = options.get("job_directives_skip", [])
    has_own_log = any(re.search(r"(^|\s)(-[eo]|--err|--out)", text) for text in (*directives, *skips))
    if config.kind == "slurm" and not has_own_log:
        # A job would fail at once on a node that lacks the folder which its directives name.
        options["job_extra_directives"] = [*directives, "--output=/dev/null"]
        options["job_directives_skip"] = [*skips, "#SBATCH -e ", "#SBATCH -o "]
        log = shlex.quote(f"{options['log_directory']}/{options['job_name']}-") + "$SLURM_JOB_ID.err"
        lines += _SLURM_LOG.format(log=log).splitlines()
    if key and config.kind == "slurm":
        # SLURM shows a job's script only to its owner and the administrators. Other systems may show it to everyone.
        lines.append('bwdask_key="$bwdask_scratch"/key.pem')
        lines.append(f'(umask 077; printf %s {shlex.quote(key.text)} > "$bwdask_key")')
    elif key:
        lines.append(f"bwdask_key={key.file}")
    if config.environment:
        lines.append(f"bwdask_packed={shlex.quote(config.environment)}")
    return lines


def _set_up_htcondor(config: ClusterConfig, options: dict[str, Any], key: Key | None) -> list[str]:
    """Have HTCondor transfer the key and the environment. Returns the lines that set the script's variables."""
    given = dict(options.get("job_extra_directives", {}))

    def take(name: str, default: str = "") -> str:
        """Remove one of the user's directives, whose names may be in any case."""
        return next((str(given.pop(written)) for written in list(given) if str(written).lower() == name), default)

    files = {"bwdask_key": str(key.file) if key else None, "bwdask_packed": config.environment}
    transfer = take("should_transfer_files", "YES" if config.environment else "IF_NEEDED")
    directives = {"should_transfer_files": transfer, "transfer_executable": take("transfer_executable", "False")}
    if transfer.upper() not in ("NO", "FALSE"):
        directives["transfer_output_files"] = take("transfer_output_files", '""')
        additions = {"transfer_input_files": [*files.values()], "encrypt_input_files": [key.file.name if key else None]}
        for name, added in additions.items():
            directives[name] = ", ".join(filter(None, [take(name), *added]))
    options["job_extra_directives"] = {name: value for name, value in directives.items() if value} | given
    lines = ['bwdask_scratch="$_CONDOR_SCRATCH_DIR"']
    for name, path in files.items():
        if path:
            lines += [f'{name}="$bwdask_scratch"/{Path(path).name}', f'test -e "${name}" || {name}={shlex.quote(path)}']
    return lines


def _check_skips(config: ClusterConfig, options: dict[str, Any]) -> None:
    """dask-jobqueue wants the exact name of an HTCondor directive, and any part of another system's."""
    # A job makes its log folder, so this one is given a folder that exists.
    plain = options | {"job_directives_skip": [], "job_extra_directives": [], "log_directory": "/"}
    for skip in options.get("job_directives_skip", []):
        script = job_class(config)("SCHEDULER", name="bwdask", **plain).job_script()
        header = script.split("\n\n")[1].splitlines()
        names = [line.split()[0] for line in header]
        if config.kind == "htcondor" and skip not in names:
            raise InputError(f"Found {skip!r} in job-directives-skip, but no such directive. {suggest(skip, names)}")
        if not any(skip in line for line in header):
            warn(f"{skip!r} in job-directives-skip is part of no directive. --dry-run prints them.")


def job_script(config: ClusterConfig, store: Path) -> str:
    """The script that each job would run, with stand-ins for the scheduler's address and the keys."""
    if config.kind == "local":
        raise InputError("A dry run prints a job script, so it needs --cluster with the file of a batch system.")
    logs = log_folder(config, store)
    key = Key("KEY", key_folder(config, logs) / "KEY", "CERTIFICATE") if config.tls else None
    options = job_options(config, logs, key)
    missing = [folder for folder in (logs, *logs.parents) if not folder.exists()]
    job = job_class(config)(f"{options['protocol']}SCHEDULER:PORT", name="bwdask-0", **options)
    for folder in missing:
        folder.rmdir()
    return str(job.job_script())
