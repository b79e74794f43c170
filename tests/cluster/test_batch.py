"""Real schedulers. `.ci/slurm.sh` and `.ci/htcondor.sh` start private ones on loopback."""

import os
import shutil
import signal
import subprocess
import sys
import time

import pytest
import yaml

import bwdask
from bwdask.cluster.launch import Resources
from bwdask.engines.tasks import search_tile
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
from tests.helpers import (
    ROOT,
    assert_same_results,
    gated,
    heed_ctrl_c,
    in_background,
    require,
    small_search,
    tiled_search,
    wait_for,
)

QUEUE = {"slurm": ["squeue", "-h", "-o", "%i %T"], "htcondor": ["condor_q", "-af:j", "JobStatus"]}
CANCEL = {"slurm": "scancel", "htcondor": "condor_rm"}
# Only a scheduler that was started for the tests is used: never the real one of the machine they run on.
PRIVATE = {"slurm": "BWDASK_TEST_SLURM", "htcondor": "BWDASK_TEST_HTCONDOR"}


@pytest.fixture(params=["slurm", "htcondor"])
def kind(request):
    require(os.environ.get(PRIVATE[request.param]) and shutil.which(CANCEL[request.param]), f"a test {request.param}")
    yield request.param
    wait_for(lambda: not jobs(request.param), 60)


def jobs(kind, *states):
    rows = map(str.split, subprocess.run(QUEUE[kind], capture_output=True, text=True, check=True).stdout.splitlines())
    return [job for job, state in rows if not states or state in states]


def cluster_file(folder, kind, **changes):
    settings = yaml.safe_load((ROOT / "cluster_configs" / f"{kind}.yaml").read_text())
    settings["jobqueue"][kind] |= {
        "scheduler-options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
        "worker-extra-args": ["--host", "127.0.0.1"],
        "job-script-prologue": [f"export PYTHONPATH={ROOT} HOME={os.path.expanduser('~')}"],
    } | {key.replace("_", "-"): value for key, value in changes.items()}
    (folder / "cluster.yaml").write_text(yaml.safe_dump(settings))
    return folder / "cluster.yaml"


def test_lost_jobs_are_replaced_and_spare_ones_released(tmp_path, kind, undisturbed):
    resources, gate = Resources(cluster=cluster_file(tmp_path, kind), workers=2), tmp_path / "gate"
    store = tmp_path / "out.zarr"
    with in_background(tiled_search(), store, resources, gated(gate, 8)) as (watch, outcome):
        try:
            wait_for(lambda: watch.progress.workers == 2 and watch.progress.n_tiles_done >= 4)
            first, second = jobs(kind, "RUNNING", "2")
            subprocess.run([CANCEL[kind], first], check=True)
            if kind == "htcondor":
                subprocess.run(["condor_vacate_job", "-fast", second], check=True)
            wait_for(lambda: first not in jobs(kind) and len(jobs(kind, "RUNNING", "2")) == 2)
            gate.write_text("23")
            wait_for(lambda: watch.progress.n_tiles_done == 23 and len(jobs(kind)) == 1)
        finally:
            gate.write_text("99")
        outcome.result(150)
    assert_same_results(store, undisturbed)
    assert "tls://127.0.0.1" in "".join(path.read_text() for path in tmp_path.glob("out.zarr.logs/*.err"))


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM], ids=["Ctrl-C", "SIGTERM"])
def test_a_stopped_command_removes_its_jobs(tmp_path, kind, stop):
    small_search(space={"freq": [100, 200]}).to_file(tmp_path / "search.toml")
    arguments = [
        "run",
        "search.toml",
        "--store",
        "out.zarr",
        "--cluster",
        cluster_file(tmp_path, kind),
        "--workers",
        "1",
    ]
    with subprocess.Popen(
        [sys.executable, "-m", "bwdask", *arguments],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=heed_ctrl_c,
    ) as process:
        wait_for(lambda: jobs(kind, "RUNNING", "2"))
        process.send_signal(stop)
        assert "the same command resumes" in process.communicate()[1]
    assert process.returncode == 1
    assert not jobs(kind, "PENDING", "RUNNING", "1", "2")


def test_workers_that_cannot_start_are_reported_with_their_logs(tmp_path, kind):
    cluster = cluster_file(tmp_path, kind, python="/no/such/python")
    with pytest.raises(bwdask.RunError, match=r"(?s)No worker connected.*out\.zarr\.logs.*/no/such/python"):
        bwdask.run(tiled_search(), tmp_path / "out.zarr", cluster=cluster, workers=3)


@pytest.mark.parametrize("kind", ["htcondor"], indirect=True)
def test_a_worker_near_its_wall_time_finishes_its_tile_and_leaves(tmp_path, kind):
    def slow_tile(job, number, engine):
        with open(tmp_path / "attempts", "a") as file:
            print(number, os.getppid(), file=file)
        time.sleep(8)
        return search_tile(job, number, engine)

    search = small_search(toplist={"band_width": 0.002})
    resources = Resources(cluster=cluster_file(tmp_path, kind, walltime="25 s"))
    assert run_search(search, tmp_path / "out.zarr", "fast", resources, Watch(), slow_tile).complete
    tiles, workers = zip(*map(str.split, (tmp_path / "attempts").read_text().splitlines()), strict=True)
    assert sorted(tiles) == ["0", "1", "2"] and len(set(workers)) > 1
