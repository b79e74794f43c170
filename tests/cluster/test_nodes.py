"""Real schedulers with two execute nodes that see none of the tests' files, and cannot be called: see .ci/nodes.sh."""

import os
import socket
import subprocess
import sys
import tarfile
import time
from functools import partial
from pathlib import Path

import psutil
import pytest
import xarray as xr
import yaml

import bwdask
from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from tests.cluster.schedulers import cluster_file, jobs
from tests.helpers import DAY, ROOT, SIGNAL, START, assert_same_results, file_search, make_fake_data, wait_for
from tests.strain.files import hdf5, noise

SUBMIT_NODE, PORT = "10.77.0.1", 18786
# The first job of each node hangs in its third tile, and all others in the last.
DRIVER = """
import os, pathlib, tempfile, time, bwdask
from bwdask.cluster.launch import Resources
from bwdask.tasks.tiles import search_tile
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
# Each node has a folder of its own at this path.
MARK = pathlib.Path(tempfile.gettempdir(), f"first-job-{os.getpid()}")
def tile(job, number, engine):
    assert not any(map(os.path.exists, job.dataset.source.paths))
    os.environ["TILES"] = os.environ.get("TILES", "") + "."
    if not MARK.exists():
        MARK.write_text(str(os.getppid()))
    is_first = MARK.read_text() == str(os.getppid())
    time.sleep(999 if (len(os.environ["TILES"]) == 3 if is_first else number == job.tiling.n_tiles - 1) else 0)
    return search_tile(job, number, engine)
resources = Resources(cluster="cluster.yaml", workers=2)
run_search(bwdask.Search.from_file("search.toml"), "out.zarr", "fast", resources, Watch(), tile)
"""


def apart(folder, kind, **changes):
    """A cluster file for the two nodes. Their Python is the driver's, unless the pool's script was given another."""
    if not (packed := os.environ.get("BWDASK_TEST_PACKED")) and kind == "htcondor":
        (folder / "python").write_text(f'#!/bin/sh\nUNPACKED=yes exec {sys.executable} "$@"')
        (folder / "python").chmod(0o755)
        with tarfile.open(packed := folder / "packed.tar.gz", "w:gz") as archive:
            archive.add(folder / "python", "bin/python")
    place = {"queue": "apart"} if kind == "slurm" else {"job_extra_directives": {"MY.Apart": True}}
    scheduler = {"host": SUBMIT_NODE, "port": PORT, "dashboard_address": "127.0.0.1:0"}
    usual = {"scheduler_options": scheduler, "worker_extra_args": [], "environment": packed and str(packed)}
    path = cluster_file(folder, kind, **(usual | place | changes))
    path.write_text(path.read_text() + yaml.safe_dump({"distributed": {"comm": {"timeouts": {"tcp": "11s"}}}}))
    return path


def cable(node, position):
    Path(os.environ["BWDASK_TEST_CABLES"]).write_text(f"{node} {position}\n")


def output(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def outlast_wall_time(kind, node):
    """Wait until the scheduler has ended the node's job for its time. Only SLURM lets the limit be cut now."""
    if kind == "slurm":
        job = output("squeue", "-h", "-w", node, "-o", "%i").strip()
        output("scontrol", "update", f"JobId={job}", "TimeLimit=1")
        wait_for(lambda: "JobState=TIMEOUT" in output("scontrol", "show", "job", job))
    else:
        log = Path(output("condor_config_val", "SHADOW_LOG").strip())
        wait_for(lambda: "exceeded allowed job duration" in log.read_text(), 240)


def tiles_done(store):
    return bwdask.open_results(store).n_tiles_done if (store / "zarr.json").exists() else 0


def test_a_search_with_a_cut_cable_a_timeout_and_a_killed_driver(tmp_path, kind, client, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    make_fake_data(tmp_path / "sfts", SIGNAL, days=2)
    Path("segments.txt").write_text(f"{START} {START + DAY}\n{START + DAY} {START + 2 * DAY}\n")
    search = file_search(
        tmp_path / "sfts",
        data={"clean": True},
        segments={"duration": None, "file": tmp_path / "segments.txt"},
        space={"freq": [100.0, 100.02]},
        toplist={"band_width": 0.002},
    )
    search.to_file("search.toml")
    store, local, cluster = tmp_path / "out.zarr", tmp_path / "local.zarr", apart(tmp_path, kind)
    n_tiles = bwdask.run(search, local, client).n_tiles
    if kind == "htcondor":
        seconds = 200 if os.environ.get("BWDASK_TEST_PACKED") else 80
        apart(tmp_path, kind, job_extra_directives={"MY.Apart": True, "allowed_job_duration": seconds})
    driver = subprocess.Popen([sys.executable, "-c", DRIVER], env=os.environ | {"PYTHONPATH": str(ROOT)})
    try:
        wait_for(lambda: tiles_done(store) == 4 or driver.poll(), 240)
        assert driver.poll() is None and len(jobs(kind, "RUNNING", "2")) == 2
        cable("node1", "down")
        outlast_wall_time(kind, "node2")
        wait_for(lambda: tiles_done(store) == n_tiles - 1, 240)
    finally:
        driver.kill()
        driver.wait()
        cable("node1", "up")
    assert "are sent the bins that they need" in capfd.readouterr().err
    # The dead driver's jobs end by themselves. Those that had not begun would take 20 s each to find it gone.
    for job in jobs(kind, "PENDING", "1"):
        output("scancel" if kind == "slurm" else "condor_rm", job)
    bwdask.run(search, store, cluster=apart(tmp_path, kind))
    assert_same_results(store, local)
    steps = {"candidates": bwdask.find_candidates, "followup": bwdask.follow_up}
    for group, step in steps.items() if kind == "slurm" else ():
        xr.testing.assert_identical(step(store, cluster=cluster), step(local, client))
        assert bwdask.open_results(store, group).sizes["candidate" if group == "candidates" else "survivor"]
    if kind == "htcondor":
        limits = partial(bwdask.upper_limits, confidence=0.5, injections=8)
        xr.testing.assert_identical(ours := limits(store, cluster=cluster), limits(local, client))
        assert ours.h0.count()


def test_the_key_arrives_unreadable_by_others(tmp_path, kind):
    def look(_):
        words = psutil.Process().parent().cmdline()
        key = Path(words[words.index("--tls-key") + 1])
        has_own_python = "UNPACKED" in os.environ or "environment" in sys.executable
        return socket.gethostname()[:4], key.stat().st_mode & 0o777, "PRIVATE KEY" in key.read_text(), has_own_python

    with open_pool(Resources(cluster=apart(tmp_path, kind)), tmp_path / "out", None) as pool:
        assert dict(pool.map([[Task(0, look, ())]]))[0] == ("node", 0o600, True, kind == "htcondor")
        assert [key.stat().st_mode & 0o777 for key in tmp_path.glob("out.logs/*.pem")] == [0o600]
    assert not list(tmp_path.glob("out.logs/*.pem"))


@pytest.mark.parametrize("kind", ["slurm"], indirect=True)
def test_making_sfts_says_what_it_needs(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("bwdask.cluster.batch._MOST_BAD_JOBS_IN_A_ROW", 1)
    with pytest.raises(bwdask.RunError, match=r"cannot see .*need a shared file system"):
        strain = hdf5(tmp_path, START, noise(32))
        bwdask.make_sfts(strain, tmp_path / "sfts", band=(90, 110), tsft=16, cluster=apart(tmp_path, kind))


def test_nodes_that_cannot_reach_the_scheduler_say_so_within_a_minute(tmp_path, kind, capfd):
    scheduler = {"host": "127.0.0.1", "port": PORT, "contact-address": f"{SUBMIT_NODE}:{PORT}"}
    cluster = apart(tmp_path, kind, scheduler_options=scheduler)
    with open_pool(Resources(cluster=cluster), tmp_path / "out", None) as pool:
        stream = pool.stream(Backlog([[Task(0, print, ())]], 1))
        began = time.monotonic()
        while "cannot reach" not in (said := capfd.readouterr().err):
            assert next(stream) is None
            assert time.monotonic() < began + 90
    assert f"tls://{SUBMIT_NODE}:{PORT}" in said and "port that the firewall lets in" in said
