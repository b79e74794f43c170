"""Cluster files: Dask's own YAML form, checked before anything is submitted."""

import os
import re
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import dask
import yaml
from dask.utils import parse_bytes

from bwdask.cluster.insides import jobqueue_cluster
from bwdask.errors import InputError, suggest
from bwdask.formats import units
from bwdask.formats.text import read_text

_REQUIRED = {"local": (), "slurm": ("cores", "memory"), "htcondor": ("cores", "memory", "disk")}
_OWN_KEYS = ("security", "walltime", "nanny", "job-name", "environment")
_COMMAND_LISTS = ("worker-extra-args", "submit-command-extra", "cancel-command-extra")
_LISTS = (*_COMMAND_LISTS, "job-script-prologue", "job-directives-skip")
# dask-jobqueue drops one of its old keys as soon as the new one has a value, and bwdask gives these a value.
_RENAMED = {"extra": "worker-extra-args", "env-extra": "job-script-prologue"}
_SIZE = re.compile(r"\d+(\.\d*)? ?([kmgt]i?)?b?", re.IGNORECASE)
_SLURM_TIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?")


@dataclass(frozen=True)
class ClusterConfig:
    """`options` are dask-jobqueue's keyword arguments, `settings` the file's `distributed` section, flattened.

    `environment` is the path or URL of a packed Python environment.
    """

    kind: str = "local"
    options: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    walltime: float | None = None
    tls: bool = True
    scheduler_options: dict[str, Any] = field(default_factory=dict)
    environment: str | None = None


class _Loader(yaml.SafeLoader):
    """YAML 1.1 reads 12:00:00 as the number 43200, which SLURM would take for minutes; and lets a key repeat."""

    def construct_yaml_int(self, node: yaml.ScalarNode) -> Any:
        return node.value if ":" in node.value else super().construct_yaml_int(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for place, (key, _) in enumerate(node.value):
            if key.value in keys[:place]:
                raise yaml.MarkedYAMLError(problem=f"the key {key.value!r} is repeated", problem_mark=key.start_mark)
        return super().construct_mapping(node, deep)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_yaml_int)


def walltime_seconds(value: Any) -> float:
    """SLURM's forms (minutes, MM:SS, HH:MM:SS, D-HH, D-HH:MM, D-HH:MM:SS), or a duration such as "12 h"."""
    if not (match := _SLURM_TIME.fullmatch(str(value).strip())):
        return units.duration(value)
    days, *parts = match.groups()
    numbers = [int(part) for part in parts if part is not None]
    scales = (3600, 60, 1) if days or len(numbers) == 3 else (60, 1)
    return int(days or 0) * 86400.0 + sum(number * scale for number, scale in zip(numbers, scales, strict=False))


def _check_value(kind: str, key: str, value: Any) -> None:
    if key in ("cores", "processes") and (type(value) is not int or value < 1):
        raise ValueError("a whole number from 1 up is wanted")
    if key in ("memory", "disk") and not (_SIZE.fullmatch(str(value)) and parse_bytes(value) >= 1e6):
        raise ValueError('a size such as "2 GB" is wanted')
    if key == "walltime" and walltime_seconds(value) < 10:
        raise ValueError('a time such as "12:00:00" is wanted')
    if key == "environment" and not (isinstance(value, str) and re.fullmatch(r"[\w./+@=:~-]+", value, re.ASCII)):
        raise ValueError("the path of a tar file, without spaces or commas, is wanted")
    if key in ("security", "nanny") and not isinstance(value, bool):
        raise ValueError("true or false is wanted")
    wants_mapping = key == "scheduler-options" or (key == "job-extra-directives" and kind == "htcondor")
    if wants_mapping and not isinstance(value, dict):
        raise ValueError("a mapping of names to values is wanted")
    is_texts = isinstance(value, list) and all(isinstance(item, str) for item in value)
    if not wants_mapping and key in (*_LISTS, "job-extra-directives") and not is_texts:
        raise ValueError("a list of quoted texts is wanted")
    if isinstance(value, str) and "\n" in value:
        raise ValueError("one line is wanted")


def _section(path: str | PathLike[str], text: str) -> tuple[str, dict[str, Any], dict[str, Any]]:
    try:
        document = yaml.load(text, _Loader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    queues = document.get("jobqueue") if isinstance(document, dict) else None
    if not isinstance(queues, dict) or len(queues) != 1:
        raise InputError(
            f"{path}: a 'jobqueue:' section with exactly one of {', '.join(_REQUIRED)} under it is wanted."
        )
    for key in set(document) - {"jobqueue", "distributed"}:
        raise InputError(f"{path}: unknown section {key!r}. {suggest(str(key), ('jobqueue', 'distributed'))}")
    ((kind, given),) = queues.items()
    if kind not in _REQUIRED:
        raise InputError(f"{path}: unknown scheduler {kind!r}. {suggest(str(kind), _REQUIRED)}")
    if not isinstance(given or {}, dict) or not isinstance(document.get("distributed") or {}, dict):
        raise InputError(f"{path}: 'key: value' lines are wanted under {kind} and distributed.")
    return kind, given or {}, document.get("distributed") or {}


def flatten(settings: dict[str, Any], prefix: str) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def read_cluster_file(path: str | PathLike[str]) -> ClusterConfig:
    text = read_text(path, exact=True)
    kind, given, settings = _section(path, text)
    jobqueue_cluster(kind)
    known = [*(key.replace("_", "-") for key in dask.config.get(f"jobqueue.{kind}")), *_OWN_KEYS]
    options: dict[str, Any] = {}
    for written, value in given.items():
        key = str(written).replace("_", "-")
        found = re.search(rf"^[ \t]*{re.escape(str(written))}\s*:", text, re.MULTILINE)
        place = f"{path}, line {len(text[: found.start()].splitlines()) + 1}" if found else str(path)
        if key not in known:
            raise InputError(f"{place}: unknown key {written!r} for {kind}. {suggest(key, known)}")
        key = _RENAMED.get(key, key)
        if value is None:
            continue
        if key in ("cores", "processes") and str(value).isdecimal():
            value = int(value)
        try:
            _check_value(kind, key, value)
        except ValueError as error:
            raise InputError(f"{place}: found {written}: {value!r}, but {str(error).split(', but ')[-1]}.") from None
        if key in _RENAMED.values():
            value = options.get(key.replace("-", "_"), []) + value
        options["job_name" if key == "name" else key.replace("-", "_")] = value
    for key in (key for key in _REQUIRED[kind] if key not in options):
        raise InputError(f"{path}: jobqueue.{kind}.{key} is missing, and has no default.")
    written_time = options.pop("walltime", dask.config.get(f"jobqueue.{kind}.walltime", None))
    walltime = None if written_time is None else walltime_seconds(written_time)
    if kind == "slurm" and walltime:
        options["walltime"] = f"{walltime // 3600:02.0f}:{walltime % 3600 // 60:02.0f}:{walltime % 60 // 1:02.0f}"
    tls = options.pop("security", True)
    scheduler = {key.replace("-", "_"): value for key, value in options.pop("scheduler_options", {}).items()}
    if str(port := scheduler.get("port", 0)).isdecimal() and port:
        port = scheduler["port"] = int(port)
    if type(port) is not int or not 0 <= port < 2**16:
        raise InputError(f"{path}: found the port {port!r} in scheduler-options, but a number up to 65535 is wanted.")
    if "://" not in (contact := str(scheduler.get("contact_address") or "://")):
        scheduler["contact_address"] = f"{'tls' if tls else 'tcp'}://{contact}"
    environment = _environment(path, kind, options)
    return ClusterConfig(kind, options, flatten(settings, "distributed."), walltime, tls, scheduler, environment)


def _environment(path: str | PathLike[str], kind: str, options: dict[str, Any]) -> str | None:
    if (given := options.pop("environment", None)) is None:
        return None
    if "python" in options:
        raise InputError(f"{path}: found both 'environment' and 'python', but an environment brings its own Python.")
    if "://" in given and kind == "slurm":
        raise InputError(f"{path}: SLURM cannot fetch {given}. Give 'environment' a path that the nodes can read.")
    if "://" in given:
        return given
    archive = os.path.abspath(os.path.expanduser(given))
    # SLURM's nodes read it themselves, and may see what this machine does not.
    if kind == "htcondor" and not os.path.isfile(archive):
        raise InputError(f"{path}: there is no packed environment at {archive}. cluster_configs/pack.sh makes one.")
    return archive
