"""Cluster files: Dask's own YAML form, checked before anything is submitted."""

import os
import re
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import dask
import yaml
from dask.utils import parse_bytes

from bwdask.cluster.insides import import_jobqueue
from bwdask.cluster.settings import flatten
from bwdask.console import say
from bwdask.errors import InputError, suggest
from bwdask.formats import units
from bwdask.formats.text import read_text

_CLUSTERS = {name.lower(): f"{name}Cluster" for name in ("SLURM", "HTCondor", "PBS", "LSF", "SGE", "OAR", "Moab")}
_KINDS = ("local", *_CLUSTERS)
_OWN_KEYS = ("security", "walltime", "nanny", "job-name", "environment")
_COMMAND_LISTS = ("worker-extra-args", "submit-command-extra", "cancel-command-extra")
_LISTS = (*_COMMAND_LISTS, "job-script-prologue", "job-directives-skip", "job-extra-directives")
# dask-jobqueue drops an old key as soon as the new one has a value, and bwdask gives most of these a value.
_RENAMED = {
    "extra": "worker-extra-args",
    "env-extra": "job-script-prologue",
    "job-extra": "job-extra-directives",
    "header-skip": "job-directives-skip",
    "name": "job-name",
}
# bwdask passes these on itself, so it must look them up in the user's own settings for dask-jobqueue too.
_INHERITED = (
    *_LISTS,
    *sorted(_RENAMED.keys() - {"name"}),
    "walltime",
    "local-directory",
    "log-directory",
    "scheduler-options",
)
# Sections of a Dask settings file that concern the scheduler or the workers.
_SETTINGS = ("distributed", "logging", "temporary-directory")
_SIZE = re.compile(r"\d+(\.\d*)? ?([kmgt]i?)?b?", re.IGNORECASE)
# The seconds in each field of a wall time with one field, and with two. Three are hours, minutes and seconds.
_TIME_FIELDS = {"lsf": [(60,), (3600, 60)], "oar": [(3600,), (3600, 60)]}
_TIME_FIELDS |= {kind: [(1,), (60, 1)] for kind in ("pbs", "moab", "sge")}


@dataclass(frozen=True)
class ClusterConfig:
    """`options` are dask-jobqueue's keyword arguments, and `settings` are Dask's, by their dotted names.

    `walltime` is in seconds. `environment` is the path or URL of a packed Python environment.
    """

    kind: str = "local"
    options: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    walltime: float | None = None
    tls: bool = True
    scheduler_options: dict[str, Any] = field(default_factory=dict)
    environment: str | None = None


def cluster_class(kind: str) -> Any:
    return getattr(import_jobqueue(), _CLUSTERS[kind])


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 12:00:00 as the number 43200, which SLURM would take for minutes; and lets a key repeat."""

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        return node.value if ":" in node.value else super().construct_yaml_int(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for index, (key, _) in enumerate(node.value):
            if key.value in keys[:index]:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


def _walltime_seconds(kind: str, value: Any) -> float:
    """Read a wall time as the batch system would, or by SLURM's rules, or as a duration such as "12 h"."""
    match = re.fullmatch(r"(?:(\d+)-)?(\d+(?::\d+){0,2})", str(value).strip())
    if not match:
        return units.duration(value)
    days = match[1]
    fields = match[2].split(":")
    scales: tuple[int, ...] = (3600, 60, 1)
    if len(fields) < 3 and not days:
        scales = _TIME_FIELDS.get(kind, [(60,), (60, 1)])[len(fields) - 1]
    return int(days or 0) * 86400.0 + sum(int(field) * scale for field, scale in zip(fields, scales, strict=False))


def _checked(kind: str, key: str, value: Any) -> Any:
    """The value to use. A `ValueError` says what is wanted instead."""
    if key in ("cores", "processes"):
        if not (str(value).isdecimal() and int(value)):
            raise ValueError("a whole number from 1 up is wanted")
        return int(value)
    if key in ("memory", "disk") and not (_SIZE.fullmatch(str(value)) and parse_bytes(value) >= 1e6):
        raise ValueError('a size such as "2 GB" is wanted')
    if key == "walltime" and _walltime_seconds(kind, value) < 10:
        raise ValueError('a time such as "12:00:00" is wanted')
    if key == "environment" and not (isinstance(value, str) and re.fullmatch(r"[\w./+@=:~-]+", value, re.ASCII)):
        raise ValueError("the path of a tar file, without spaces or commas, is wanted")
    if key in ("security", "nanny") and not isinstance(value, bool):
        raise ValueError("true or false is wanted")
    if key == "scheduler-options" or (key, kind) == ("job-extra-directives", "htcondor"):
        if not isinstance(value, dict):
            raise ValueError("a mapping of names to values is wanted")
    elif key in _LISTS and not (isinstance(value, list) and all(isinstance(item, str) for item in value)):
        raise ValueError("a list of quoted texts is wanted")
    if isinstance(value, str) and "\n" in value:
        raise ValueError("one line is wanted")
    return value


def _options(kind: str, given: dict[str, Any], source: str, text: str = "") -> dict[str, Any]:
    """Check a scheduler's section, and give its keys today's names. An old key's items come before the new key's."""
    known = [key.replace("_", "-") for key in dask.config.get(f"jobqueue.{kind}")]
    renamed = _RENAMED | ({"project": "account"} if "account" in known else {})
    options: dict[str, Any] = {}
    for written in sorted(given, key=lambda written: str(written).replace("_", "-") not in renamed):
        key = str(written).replace("_", "-")
        value = given[written]
        found = re.search(rf"^[ \t]*{re.escape(str(written))}\s*:", text, re.MULTILINE)
        location = f"{source}, line {len(text[: found.start()].splitlines()) + 1}" if found else source
        if key not in (*known, *renamed, *_OWN_KEYS):
            raise InputError(f"{location}: unknown key {written!r} for {kind}. {suggest(key, [*known, *_OWN_KEYS])}")
        if value is None or (key in renamed and not value):
            continue
        key = renamed.get(key, key)
        try:
            value = _checked(kind, key, value)
        except ValueError as error:
            raise InputError(f"{location}: found {written}: {value!r}, but {str(error).split(', but ')[-1]}.") from None
        key = key.replace("-", "_")
        if key in options and isinstance(value, list | dict):
            value = options[key] + value if isinstance(value, list) else options[key] | value
        options[key] = value
    return options


def _sections(path: str, text: str, choice: str) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """The chosen scheduler's name and section, and the settings for Dask."""
    try:
        document = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    schedulers = document.get("jobqueue") if isinstance(document, dict) else None
    if not (isinstance(schedulers, dict) and schedulers):
        raise InputError(f"{path}: a 'jobqueue:' section with one of {', '.join(_KINDS)} under it is wanted.")
    kind = choice or next(iter(schedulers))
    if kind not in schedulers or (len(schedulers) > 1 and not choice):
        choices = " or ".join(f"{path}:{name}" for name in schedulers)
        raise InputError(f"{path} describes {' and '.join(map(str, schedulers))}. Give the cluster as {choices}.")
    if kind not in _KINDS:
        raise InputError(f"{path}: unknown scheduler {kind!r}. {suggest(str(kind), _KINDS)}")
    for name in document.keys() - {"jobqueue", *_SETTINGS}:
        if name not in (*dask.config.merge(*dask.config.defaults), "labextension"):
            raise InputError(f"{path}: unknown section {name!r}. {suggest(str(name), ('jobqueue', *_SETTINGS))}")
        say(f"Note: The section {name!r} of {path} does not concern bwdask, and is unused.")
    section = schedulers[kind] or {}
    distributed = document.get("distributed") or {}
    if not (isinstance(section, dict) and isinstance(distributed, dict)):
        raise InputError(f"{path}: 'key: value' lines are wanted under {kind} and distributed.")
    others = {name: document[name] for name in _SETTINGS[1:] if document.get(name)}
    return kind, section, flatten(distributed, "distributed.") | others


def read_cluster_file(cluster: str | PathLike[str]) -> ClusterConfig:
    """Read FILE, or FILE:SCHEDULER for a file that describes several."""
    path, _, choice = os.fspath(cluster).rpartition(":")
    if choice not in _KINDS or not path or os.path.exists(cluster):
        path = os.fspath(cluster)
        choice = ""
    text = read_text(path, exact=True)
    import_jobqueue()
    kind, section, settings = _sections(path, text, choice)
    users = {key: dask.config.get(f"jobqueue.{kind}.{key}", None) for key in _INHERITED}
    options = _options(kind, {key: value for key, value in users.items() if value}, "Your settings for dask-jobqueue")
    options |= _options(kind, section, path, text)
    for key in {"local": (), "htcondor": ("cores", "memory", "disk")}.get(kind, ("cores", "memory")):
        if key not in options:
            raise InputError(f"{path}: jobqueue.{kind}.{key} is missing, and has no default.")
    walltime = _walltime_seconds(kind, options.pop("walltime")) if "walltime" in options else None
    if walltime and kind not in ("local", "htcondor"):
        minutes, seconds = divmod(int(walltime), 60)
        options["walltime"] = f"{minutes // 60:02}:{minutes % 60:02}" + ("" if kind == "lsf" else f":{seconds:02}")
    tls = options.pop("security", True)
    scheduler = _scheduler_options(path, options.pop("scheduler_options", {}), tls)
    environment = _environment(path, kind, options.pop("environment", None), "python" in options)
    return ClusterConfig(kind, options, settings, walltime, tls, scheduler, environment)


def _scheduler_options(path: str, given: dict[str, Any], tls: bool) -> dict[str, Any]:
    options = {key.replace("-", "_"): value for key, value in given.items()}
    port = str(options.get("port", 0))
    if not (port.isdecimal() and int(port) < 2**16):
        raise InputError(f"{path}: found the port {port!r} in scheduler-options, but a number up to 65535 is wanted.")
    contact = options.get("contact_address")
    if contact and "://" not in str(contact):
        options["contact_address"] = f"{'tls' if tls else 'tcp'}://{contact}"
    return options | {"port": int(port)}


def _environment(path: str, kind: str, given: str | None, has_python: bool) -> str | None:
    """HTCondor transfers the archive. Other systems' nodes read it themselves, and may see what this machine cannot."""
    if given and has_python:
        raise InputError(f"{path}: found both 'environment' and 'python', but an environment brings its own Python.")
    if given and "://" in given and kind != "htcondor":
        raise InputError(f"{path}: {kind} cannot fetch {given}. Give 'environment' a path that the nodes can read.")
    if not given or "://" in given:
        return given
    archive = os.path.abspath(os.path.expanduser(given))
    if kind == "htcondor" and not os.path.isfile(archive):
        raise InputError(f"{path}: there is no packed environment at {archive}. cluster_configs/pack.sh makes one.")
    return archive
