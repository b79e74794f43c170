"""The batch systems that have no private pool here. Stand-ins for their commands run the real job script."""

import os

import psutil
import pytest

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from tests.helpers import wait_for

# A job's number is that of its process group. LSF takes the script on standard input.
SUBMIT = """#!/bin/sh
cat "$@" > "$0.job"
setsid sh "$0.job" > "$0.log" 2>&1 < /dev/null &
echo "Job <$!> is submitted"
"""
CANCEL = '#!/bin/sh\nkill -TERM "-$1"'


@pytest.mark.parametrize(
    ("kind", "submit", "cancel"),
    [("lsf", "bsub", "bkill"), pytest.param("pbs", "qsub", "qdel", marks=pytest.mark.slow)],
)
def test_a_job_is_submitted_works_and_is_removed(tmp_path, monkeypatch, kind, submit, cancel):
    for name, script in ((submit, SUBMIT), (cancel, CANCEL)):
        (tmp_path / name).write_text(script)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    (tmp_path / "cluster.yaml").write_text(
        f"jobqueue: {{{kind}: {{cores: 1, memory: 2 GB, worker-extra-args: [--host, 127.0.0.1],"
        "scheduler-options: {host: 127.0.0.1, dashboard: false}}}"
    )
    with open_pool(Resources(cluster=tmp_path / "cluster.yaml"), tmp_path / "out", "shared") as pool:
        results = dict(pool.map([[Task(0, lambda shared: (shared, os.getppid()), ())]]))
        worker = psutil.Process(results[0][1])
        assert results[0][0] == "shared" and "--tls-key" in worker.cmdline()
    wait_for(lambda: not worker.is_running() or worker.status() == "zombie", 30)
