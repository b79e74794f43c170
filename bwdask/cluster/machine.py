"""The cores, memory and open files that this process may use, as its machine, cgroups and batch job limit them.

Dask looks only at the top of the cgroup tree, and a batch job or a login session is limited further down.
"""

import math
import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

from bwdask.console import warn

_SELF = Path("/proc/self")
_SPARE_FILES = 128


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in versions 1 and 2."""
    with suppress(OSError, ValueError):
        memberships = [line.split(":", 2) for line in (_SELF / "cgroup").read_text().splitlines()]
        for mount in map(str.split, (_SELF / "mountinfo").read_text().splitlines()):
            root, mount_point = mount[3:5]
            file_system = mount[mount.index("-") + 1]
            if file_system == "cgroup2" or (file_system == "cgroup" and controller in mount[-1].split(",")):
                wanted = "" if file_system == "cgroup2" else controller
                for group in (Path(path) for _, names, path in memberships if wanted in names.split(",")):
                    inner = group.relative_to(root) if group.is_relative_to(root) else Path()
                    yield from (mount_point / folder for folder in (inner, *inner.parents))


def _numbers(*files: Path) -> list[int]:
    """The numbers in some files. The list is empty if a file is missing, or says that there is no limit."""
    with suppress(OSError, ValueError):
        numbers = [int(word) for file in files for word in file.read_text().split()]
        return numbers if min(numbers) > 0 else []
    return []


def _variable(name: str) -> list[int]:
    value = os.environ.get(name, "")
    return [int(value)] if value.isdecimal() and int(value) else []


def _slot(attribute: str) -> list[int]:
    """From the description of an HTCondor job's slot."""
    with suppress(OSError, KeyError):
        text = Path(os.environ["_CONDOR_MACHINE_AD"]).read_text(errors="replace")
        return [int(value) for value in re.findall(rf"(?m)^{attribute} = ([1-9]\d*)$", text)]
    return []


def usable_cores() -> int:
    limits = [CPU_COUNT, *_variable("SLURM_CPUS_ON_NODE"), *_variable("SLURM_CPUS_PER_TASK"), *_slot("Cpus")]
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if quota:
            limits.append(math.ceil(quota[0] / quota[-1]))
    return min(limits)


def usable_memory() -> int:
    """In bytes."""
    cores = (_variable("SLURM_CPUS_ON_NODE") or [1])[0]
    mebibytes = [*_variable("SLURM_MEM_PER_NODE"), *(size * cores for size in _variable("SLURM_MEM_PER_CPU"))]
    limits = [psutil.virtual_memory().total, *(size * 2**20 for size in (*mebibytes, *_slot("Memory")))]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limits)


def within_open_files(workers: int, files_each: int) -> int:
    """Raise this process's limit of open files to suit the workers. Returns how many of them it then allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    others = psutil.Process().num_fds() + _SPARE_FILES
    wanted = others + workers * files_each
    allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
    if 0 <= soft < allowed:
        resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
    fitting = max(1, (allowed - others) // files_each)
    if fitting < workers:
        warn(
            f"Only {fitting:,} of {workers:,} workers will be used, as this process may open only {hard:,} files. "
            f"Have the hard limit (ulimit -Hn) raised to {wanted:,}, or give each batch job more cores."
        )
    return fitting
