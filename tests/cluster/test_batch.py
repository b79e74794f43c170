"""Real schedulers, with this machine for their node."""

import os
import resource
import shutil
import signal
import subprocess
import sys
import time
from itertools import islice
from urllib.request import urlopen

import dask
import psutil
import pytest

import bwdask
from bwdask.cluster import batch
from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
from bwdask.tasks.tiles import search_tile
from tests.cluster.schedulers import CANCEL, ELSEWHERE, cluster_file, jobs
from tests.helpers import (
    ROOT,
    assert_same_results,
    gated,
    heed_ctrl_c,
    in_background,
    small_search,
    tiled_search,
    wait_for,
)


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


@pytest.mark.parametrize(("kind", "stop"), [("slurm", signal.SIGTERM), ("htcondor", signal.SIGINT)], indirect=["kind"])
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


@pytest.mark.parametrize("kind", ["slurm"], indirect=True)
def test_a_campaign_waits_in_the_queue_once(tmp_path, kind):
    campaign = bwdask.Campaign({"a": small_search(), "b": small_search(space={"freq": [100.015, 100.02]})})
    assert bwdask.run(campaign, tmp_path / "out", cluster=cluster_file(tmp_path, kind), workers=1).complete
    assert len(list(tmp_path.glob("out.logs/*.err"))) == 1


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


def pool_of(folder, kind, workers, **changes):
    return open_pool(Resources(cluster=cluster_file(folder, kind, **changes), workers=workers), folder / "out", None)


def variable(pool, name, reserve=0):
    """The value that a worker's environment gives it."""
    return dict(pool.map([[Task(0, lambda _, name: os.environ.get(name), (name,))]], reserve))[0]


def test_jobs_are_watched_and_removed_where_they_were_sent(tmp_path, kind, monkeypatch):
    sending = {
        "slurm": {"job_extra_directives": ["--clusters=other"]},
        "htcondor": {"submit_command_extra": ELSEWHERE[kind]},
    }
    # The first job is still starting when the queue is read, and the node has no room for the second.
    slow = [f"export PYTHONPATH={ROOT}", "sleep 3"]
    with (
        pool_of(tmp_path, kind, 2, cores=3, job_script_prologue=slow, **sending[kind]) as pool,
        monkeypatch.context() as patch,
    ):
        patch.setenv("SQUEUE_PARTITION", "closed")
        assert variable(pool, "PYTHONPATH", reserve=6)
        patch.undo()
        assert pool.client.cluster.observed in ({"bwdask-0"}, {"bwdask-1"})
        assert len(jobs(kind, place=ELSEWHERE[kind])) == 2 and not jobs(kind)
    assert not jobs(kind, "PENDING", "RUNNING", "1", "2", place=ELSEWHERE[kind])


def test_a_worker_has_its_setup_and_settings_and_the_driver_enough_files(tmp_path, kind):
    (tmp_path / "setup.sh").write_text(f"export PYTHONPATH={ROOT} SET_UP=yes")
    path = cluster_file(tmp_path, kind, job_script_prologue=[f"source {tmp_path}/setup.sh"], nanny=kind == "slurm")
    path.write_text(path.read_text() + "distributed: {worker: {memory: {pause: 0.55}}}")
    limits = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, limits[1]))
    try:
        with open_pool(Resources(cluster=path, workers=500), tmp_path / "out", None) as pool:
            assert variable(pool, "SET_UP") == "yes"
            assert resource.getrlimit(resource.RLIMIT_NOFILE)[0] > psutil.Process().num_fds() + 500 * 3
            assert [*pool.client.run(lambda: dask.config.get("distributed.worker.memory.pause")).values()] == [0.55]
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)


@pytest.mark.parametrize(
    ("kind", "changes", "reason"),
    [
        ("slurm", {"queue": "short"}, "PartitionTimeLimit"),
        ("slurm", {"job_extra_directives": ["--hold"]}, "JobHeldUser"),
        ("htcondor", {"job_extra_directives": {"hold": True}}, "submitted on hold"),
    ],
    indirect=["kind"],
    ids=["slurm-over-limit", "slurm-held", "htcondor-held"],
)
def test_jobs_that_can_never_run_are_reported_with_the_reason(tmp_path, kind, changes, reason):
    (tmp_path / "out.logs").mkdir()
    (tmp_path / "out.logs" / "worker-1.0.err").write_text("an earlier run's trouble")
    with pool_of(tmp_path, kind, 3, **changes) as pool, pytest.raises(bwdask.RunError, match=reason) as caught:
        list(islice(pool.stream(Backlog([[Task(0, print, ())]], 1), reserve=3), 120))
    assert "earlier run" not in str(caught.value)


@pytest.mark.parametrize(
    ("kind", "changes", "answer"),
    [("slurm", {"queue": "nowhere"}, "nvalid partition"), ("htcondor", {"job_extra": {"universe": "x"}}, "universe")],
    indirect=["kind"],
    ids=["slurm", "htcondor"],
)
def test_a_refusal_is_quoted(tmp_path, kind, changes, answer):
    with (
        pytest.raises(bwdask.InputError, match=f"(?s){kind} refused the job.*{answer}"),
        pool_of(tmp_path, kind, 3, **changes) as pool,
    ):
        variable(pool, "HOME", reserve=3)


@pytest.mark.parametrize("kind", ["slurm"], indirect=True)
def test_an_earlier_runs_logs_are_not_quoted(tmp_path, kind):
    (tmp_path / "out.logs").mkdir()
    for number in range(200):
        (tmp_path / "out.logs" / f"bwdask-{number}.err").write_text("an earlier run's trouble")
    lost = ["--error=/no/such/folder/err", "--output=/no/such/folder/out"]
    with (
        pytest.raises(bwdask.RunError, match="left no log"),
        pool_of(tmp_path, kind, 3, job_extra_directives=lost) as pool,
    ):
        variable(pool, "HOME", reserve=3)


@pytest.mark.parametrize("kind", ["slurm"], indirect=True)
def test_a_waiting_run_gives_the_reason_and_a_dashboard_that_answers(tmp_path, kind, monkeypatch, capfd):
    monkeypatch.setattr(batch, "_FIRST_REMINDER", 0)
    monkeypatch.setattr(batch, "_LATER_REMINDERS", 1)
    monkeypatch.setattr(batch, "_MOST_BAD_JOBS_IN_A_ROW", 1)
    cluster = cluster_file(tmp_path, kind, queue="pairs", scheduler_options={"host": "127.0.0.2"}, job_extra=["-N 1"])
    handle = bwdask.start(small_search(), tmp_path / "out.zarr", cluster=cluster, dashboard_address="127.0.0.1:0")
    try:
        assert handle.dashboard_url.startswith("http://127.0.0.1:") and urlopen(handle.dashboard_url).status == 200
        wait_for(lambda: "1 for the reason PartitionNodeLimit" in capfd.readouterr().err, 30)
        assert not handle.done()
    finally:
        handle.cancel()


@pytest.mark.parametrize("kind", ["slurm"], indirect=True)
def test_a_job_whose_submission_is_interrupted_is_removed(tmp_path, kind, monkeypatch):
    (tmp_path / "sbatch").write_text(f'#!/bin/sh\n{shutil.which("sbatch")} "$@"; kill {os.getpid()}; sleep 1')
    (tmp_path / "sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    with pytest.raises(KeyboardInterrupt), pool_of(tmp_path, kind, 1, queue="closed") as pool:
        variable(pool, "HOME")
    assert not jobs(kind)
