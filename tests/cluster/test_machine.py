import os

import pytest

from bwdask.cluster import machine
from bwdask.cluster.launch import Resources

V2 = "0::/batch/job/step", "1 0 0:1 / {} rw - cgroup2 cgroup2 rw"
V1 = "4:memory:/batch/job\n3:cpu,cpuacct:/batch/job", "1 0 0:1 / {} rw shared:1 - cgroup cgroup rw,cpu,cpuacct,memory"
CONTAINER = "4:memory:/docker/1", "1 0 0:1 /docker/1 {} rw - cgroup cgroup rw,memory"


@pytest.mark.parametrize(
    ("cgroup", "files", "variables", "workers"),
    [
        (V2, {"batch/job/step/memory.max": "max", "batch/job/step/cpu.max": "max 100000"}, {}, 64),
        (V2, {"batch/job/memory.max": 7 * 10**9, "batch/job/step/memory.max": "max"}, {}, 3),
        (V2, {"batch/memory.high": 10**9}, {}, 1),
        (V2, {"batch/cpu.max": "450000 100000"}, {}, 5),
        (V1, {"batch/memory.limit_in_bytes": 9 * 10**9, "batch/cpu.cfs_quota_us": -1}, {}, 4),
        (V1, {"batch/job/cpu.cfs_quota_us": 200000, "batch/job/cpu.cfs_period_us": 100000}, {}, 2),
        (CONTAINER, {"memory.limit_in_bytes": 5 * 10**9}, {}, 2),
        (V2, {}, {"SLURM_CPUS_ON_NODE": "6", "SLURM_MEM_PER_NODE": "0"}, 6),
        (V2, {}, {"SLURM_CPUS_ON_NODE": "8", "SLURM_MEM_PER_CPU": "1024"}, 4),
        (V2, {}, {"SLURM_MEM_PER_NODE": "5000"}, 2),
        (V2, {"ad": "TotalCpus = 2\nCpus = 7\nMemory = 90000\n"}, {"_CONDOR_MACHINE_AD": "ad"}, 7),
        (V2, {"ad": "Cpus = 7\nMemory = 6400\n"}, {"_CONDOR_MACHINE_AD": "ad"}, 3),
    ],
)
def test_the_default_workers_fit_the_limits(tmp_path, monkeypatch, cgroup, files, variables, workers):
    for name, text in (files | {"cgroup": cgroup[0], "mountinfo": cgroup[1].format(tmp_path)}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", variables)
    monkeypatch.setattr(machine, "_SELF", tmp_path)
    monkeypatch.setattr(machine, "CPU_COUNT", 64)
    large = machine.psutil.virtual_memory()._replace(total=10**12)
    monkeypatch.setattr(machine.psutil, "virtual_memory", lambda: large)
    assert (Resources().local_workers, Resources(workers=9).local_workers) == (workers, 9)
