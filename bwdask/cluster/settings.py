"""Dask's settings for a cluster that bwdask starts: the defaults, bwdask's own, and the cluster file's.

A user's settings for other work, such as a worker's lifetime, a preload script or TLS keys, could end a run.
"""

import copy
import os
from typing import Any

import dask
import distributed  # noqa: F401 (it adds its defaults)

_OWN = {
    # A worker's threads only wait for their sandboxes, and hold no data to profile or to copy.
    "distributed.worker.profile.enabled": False,
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.low-level-log-length": 1000,
    # Nothing holds a worker's GIL for long, so a silent worker has hung. A lost worker's job is soon replaced.
    "distributed.scheduler.worker-ttl": "60s",
    "distributed.deploy.lost-worker-timeout": "3s",
    # A new worker should get its own tasks before it steals another's, whose data it would have to load.
    "distributed.scheduler.work-stealing-interval": "5s",
}
# On one machine, looking for tasks to steal is cheap, and the last tasks of a short run should not wait.
_LOCAL = {"distributed.scheduler.work-stealing-interval": "100ms", "distributed.scheduler.worker-ttl": None}
# These describe the site rather than the work.
_HEEDED = ("distributed.dashboard.link", "distributed.scheduler.contact-address")


def flatten(settings: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Nested settings by their dotted names."""
    flat: dict[str, Any] = {}
    for key, value in settings.items():
        flat |= flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat


def _defaults() -> dict[str, Any]:
    return copy.deepcopy(dask.config.merge(*dask.config.defaults)["distributed"])


def _users() -> dict[str, Any]:
    section = dask.config.get("distributed")
    defaults = flatten(_defaults(), "distributed.")
    given = flatten(section, "distributed.") if isinstance(section, dict) else {}
    return {key: value for key, value in given.items() if key in defaults and value != defaults[key]}


def unheeded(given: dict[str, Any]) -> list[str]:
    """The user's own settings that `settings` overrules."""
    return [key for key in _users() if key not in (*_HEEDED, *_OWN, *given)]


def settings(given: dict[str, Any], local: bool = False) -> dict[str, Any]:
    """For `dask.config.set`. `given` has the cluster file's settings."""
    scratch = dask.config.get("temporary-directory", None)
    usable = isinstance(scratch, str) and os.access(scratch, os.W_OK | os.X_OK) and os.path.isdir(scratch)
    heeded = {key: value for key, value in _users().items() if key in _HEEDED and isinstance(value, str)}
    general = {"temporary-directory": scratch if usable else None, "scheduler-address": None}
    return general | {"distributed": _defaults()} | heeded | _OWN | (_LOCAL if local else {}) | given
