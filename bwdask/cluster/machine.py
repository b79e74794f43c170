"""The cores and memory that this process may use: the least of the machine's, its cgroups' and its batch job's.

Dask looks only at the top of the cgroup tree, and a batch job or a login session is limited further down.
"""

import math
import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
from dask.system import CPU_COUNT

_SELF = Path("/proc/self")


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of those above it, in versions 1 and 2."""
    with suppress(OSError, ValueError):
        groups = [line.split(":", 2) for line in (_SELF / "cgroup").read_text().splitlines()]
        for mount in map(str.split, (_SELF / "mountinfo").read_text().splitlines()):
            (root, point), kind, options = mount[3:5], mount[mount.index("-") + 1], mount[-1].split(",")
            if kind == "cgroup2" or (kind == "cgroup" and controller in options):
                wanted = "" if kind == "cgroup2" else controller
                for group in (Path(path) for _, names, path in groups if wanted in names.split(",")):
                    inner = group.relative_to(root) if group.is_relative_to(root) else Path()
                    yield from (point / folder for folder in (inner, *inner.parents))


def _numbers(*files: Path) -> list[int]:
    """None if a file is missing, or says that there is no limit."""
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
        if quota := _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"):
            limits.append(math.ceil(quota[0] / quota[-1]))
    return min(limits)


def usable_memory() -> int:
    """In bytes."""
    cores = (_variable("SLURM_CPUS_ON_NODE") or [1])[0]
    mebibytes = [*_variable("SLURM_MEM_PER_NODE"), *(each * cores for each in _variable("SLURM_MEM_PER_CPU"))]
    limits = [psutil.virtual_memory().total, *(size * 2**20 for size in (*mebibytes, *_slot("Memory")))]
    for folder in _cgroups("memory"):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    return min(limits)
