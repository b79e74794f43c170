"""Dask's settings for a cluster that bwdask starts: the defaults, bwdask's own, and the cluster file's.

A user's settings for other work, such as a worker's lifetime, a preload script or TLS keys, could end a run.
"""

import copy
import os
from typing import Any

import dask
import distributed  # noqa: F401 (it adds its defaults)

from bwdask.cluster.config import flatten

# No task is stolen and no data is copied, and looking for such chances is costly in a large pool.
_OWN = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 1000,
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.active-memory-manager.start": False,
}
# These describe the site rather than the work.
_HEEDED = ("distributed.dashboard.link", "distributed.scheduler.contact-address")


def _defaults() -> dict[str, Any]:
    return copy.deepcopy(dask.config.merge(*dask.config.defaults)["distributed"])


def _users() -> dict[str, Any]:
    section, defaults = dask.config.get("distributed"), flatten(_defaults(), "distributed.")
    given = flatten(section, "distributed.") if isinstance(section, dict) else {}
    return {key: value for key, value in given.items() if key in defaults and value != defaults[key]}


def unheeded(given: dict[str, Any]) -> list[str]:
    """The user's own settings that `settings` overrules."""
    return [key for key in _users() if key not in (*_HEEDED, *_OWN, *given)]


def settings(given: dict[str, Any]) -> dict[str, Any]:
    """For `dask.config.set`. `given` is the cluster file's section, flattened."""
    scratch = dask.config.get("temporary-directory", None)
    usable = isinstance(scratch, str) and os.access(scratch, os.W_OK | os.X_OK) and os.path.isdir(scratch)
    heeded = {key: value for key, value in _users().items() if key in _HEEDED and isinstance(value, str)}
    general = {"temporary-directory": scratch if usable else None, "scheduler-address": None}
    return general | {"distributed": _defaults()} | heeded | _OWN | given
