"""Whatever happens to a run, the finished store equals that of an undisturbed one."""

import os
import random
import signal
import subprocess
import sys
from contextlib import suppress

import dask
import psutil
import pytest
from distributed import Client, LocalCluster

import bwdask
from bwdask.cluster import pool
from bwdask.cluster.launch import Resources
from bwdask.engines.fast import series
from bwdask.forecast import band_sizes
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
from bwdask.tasks.tiles import search_tile
from tests.helpers import (
    ROOT,
    SIGNAL,
    assert_same_results,
    command,
    gated,
    in_background,
    require,
    simulated,
    small_search,
    tiled_search,
    wait_for,
)

# A real driver that commits often, and sends itself SIGKILL at its n-th write to an existing store.
DOOMED_DRIVER = """
import os, sys, bwdask
from bwdask.store import files, journal, writer
from tests.helpers import tiled_search
store, left, write = sys.argv[1], [int(sys.argv[2])], files.replace_file
def counting(path, content):
    left[0] -= ".new" not in str(path)
    if left[0] == 0:
        path.with_name(f".{path.name}.partial").write_bytes(content[:9])
        os.kill(os.getpid(), 9)
    write(path, content)
files.replace_file = journal.replace_file = counting
writer._COMMIT_INTERVAL = (0, 0)
bwdask.run(tiled_search(), store, workers=1, dashboard_address="0")
"""


def driver(store, fatal_write=-1):
    return subprocess.Popen([sys.executable, "-c", DOOMED_DRIVER, store, str(fatal_write)], cwd=ROOT)


def tiles_done(store):
    return bwdask.open_results(store).n_tiles_done if (store / "zarr.json").exists() else 0


@pytest.mark.slow
def test_the_driver_is_killed_in_and_between_writes(tmp_path, client, undisturbed):
    store, seeded = tmp_path / "out.zarr", random.Random(1)
    for _ in range(2):
        assert driver(store, seeded.randrange(20, 90)).wait() == -signal.SIGKILL
        partial, bands = bwdask.open_results(store), bwdask.open_results(store, "bands")
        assert not partial.complete and partial.n_templates == bands.histogram.sum() > 0
    before, process = tiles_done(store), driver(store)
    wait_for(lambda: tiles_done(store) > before)
    children = psutil.Process(process.pid).children(recursive=True)
    with suppress(subprocess.TimeoutExpired):
        process.wait(seeded.uniform(0, 0.5))
    process.kill()
    process.wait()
    wait_for(lambda: not any(child.is_running() and child.status() != "zombie" for child in children))
    seconds = bwdask.open_results(store, "tiles").seconds
    bwdask.run(tiled_search(), store, client)
    assert_same_results(store, undisturbed)
    assert (bwdask.open_results(store, "tiles").seconds == seconds).sum() == seconds.count(), "nothing stored is redone"


def test_a_live_store_refuses_a_second_run_and_can_be_read(tmp_path, client, undisturbed):
    store = tmp_path / "out.zarr"
    with in_background(tiled_search(), store, Resources(client), gated(tmp_path / "gate", 8)) as (_, outcome):
        try:
            wait_for(lambda: tiles_done(store) >= 4)
            with pytest.raises(bwdask.InputError, match=f"in use by a running bwdask .process {os.getpid()}"):
                bwdask.run(tiled_search(), store, client)
            assert "incomplete and running" in command("status", store).stdout
        finally:
            (tmp_path / "gate").write_text("99")
        outcome.result(150)
    assert_same_results(store, undisturbed)


@pytest.mark.slow
def test_killed_workers_do_not_count_against_a_tile(tmp_path, undisturbed, monkeypatch):
    # LocalCluster would give up on a worker that it finds missing 15 s after a death.
    monkeypatch.setitem(dask.config.config["distributed"]["deploy"], "lost-worker-timeout", "1h")
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **addresses) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        store = tmp_path / "out.zarr"
        with in_background(tiled_search(), store, Resources(own), gated(tmp_path / "gate", 0)) as (_, outcome):
            try:
                # More deaths than a failing tile is allowed, and than Dask itself allows.
                for victim in ("sandbox", "worker", "worker", "worker", "worker"):
                    started = wait_for(lambda: [path for path in tmp_path.glob("started-*") if path.read_text()])[0]
                    sandbox = psutil.Process(int(started.read_text()))
                    started.unlink()
                    (sandbox if victim == "sandbox" else psutil.Process(cluster.workers[0].pid)).kill()
                    psutil.wait_procs([sandbox], timeout=2)
            finally:
                (tmp_path / "gate").write_text("99")
            outcome.result(150)
    assert_same_results(store, undisturbed)


def crashing_tile(job, number, engine):
    if number == 5:
        os.kill(os.getpid(), signal.SIGSEGV)
    if number == 9:
        raise ZeroDivisionError("a bug")
    return search_tile(job, number, engine)


def test_failing_tiles_are_set_aside_and_retried_by_the_next_run(tmp_path, client, undisturbed):
    store = tmp_path / "out.zarr"
    with pytest.raises(bwdask.RunError, match="incomplete: 2 of 24 tiles failed"):
        run_search(tiled_search(), store, "fast", Resources(client), Watch(), crashing_tile)
    results = bwdask.open_results(store)
    assert (results.complete, results.n_tiles_done, results.n_tiles_failed) == (False, 22, 2)
    status = command("status", store).stdout
    assert "Tile 5 failed: its process crashed with SIGSEGV" in status and "Tile 9 failed: ZeroDivisionError" in status
    bwdask.run(tiled_search(), store, client)
    assert_same_results(store, undisturbed)


def broken_tile(job, number, engine):
    raise ZeroDivisionError("a bug")


def test_a_run_stops_when_every_tile_fails(tmp_path, client, monkeypatch):
    monkeypatch.setattr("bwdask.pipeline.driver._MOST_FAILURES_IN_A_ROW", 3)
    with pytest.raises(bwdask.RunError, match=r"3 tiles in a row failed.*a bug"):
        run_search(tiled_search(), tmp_path / "out.zarr", "fast", Resources(client), Watch(), broken_tile)
    assert bwdask.open_results(tmp_path / "out.zarr").n_tiles_failed == 3


def test_a_full_disk(tmp_path, client, undisturbed):
    disk = tmp_path / "disk"
    disk.mkdir()
    mounted = (
        os.geteuid() == 0 and subprocess.run(["mount", "-t", "tmpfs", "-o", "size=2m", "small", disk]).returncode == 0
    )
    require(mounted, "a small file system, which needs root,")
    try:
        store = disk / "out.zarr"
        with in_background(tiled_search(), store, Resources(client), gated(tmp_path / "gate", 8)) as (_, outcome):
            try:
                wait_for(lambda: tiles_done(store) >= 4)
                with pytest.raises(OSError, match="No space"):
                    (disk / "ballast").write_bytes(bytes(2**21))
            finally:
                (tmp_path / "gate").write_text("99")
            with pytest.raises(bwdask.RunError, match=r"No space left.*same command again"):
                outcome.result(150)
        assert 4 <= tiles_done(store) < 24
        (disk / "ballast").unlink()
        bwdask.run(tiled_search(), store, client)
        assert_same_results(store, undisturbed)
    finally:
        subprocess.run(["umount", disk], check=True)


def test_a_worker_with_other_versions_is_named(tmp_path, client, monkeypatch):
    monkeypatch.setattr(pool, "package_versions", lambda: {"lalsuite": "0.1"})
    with pytest.raises(bwdask.RunError, match=r"other package versions.*lalsuite .* instead of 0\.1.*logs"):
        bwdask.run(small_search(), tmp_path / "other.zarr", client)


def inflated_tile(job, number, engine):
    result = search_tile(job, number, engine)
    result.toplist["score"] *= 1.2
    result.toplist["rank"] *= 1.2
    return result


def test_a_wrong_number_fails_the_self_check(tmp_path, client):
    with pytest.raises(bwdask.RunError, match="SELF-CHECK FAILED"):
        run_search(small_search(), tmp_path / "out.zarr", "fast", Resources(client), Watch(), inflated_tile)
    check = bwdask.open_results(tmp_path / "out.zarr", "self_check")
    assert (check.sum2F / check.sum2F_lal).values == pytest.approx(1.2, rel=0.02)
    assert "failed its self-check" in command("top", tmp_path / "out.zarr").stderr


def flawed_series_tile(job, number, engine):
    """A fault that the search and its single templates share, so that only LAL can show it."""
    # The flawed series stay in the cache for this search's check. The process goes on to serve other tests.
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(series, "_LAL_GAIN", 1.2)
        return search_tile(job, number, engine)


@pytest.mark.parametrize("wandering", [None, {"max_fdot": 1e-11}], ids=["steady", "tracked"])
def test_a_small_search_gives_lal_a_sample_of_its_segments(tmp_path, client, monkeypatch, wandering):
    search = small_search(data={"simulate": simulated(8)}, injection=[SIGNAL], wandering=wandering)
    checks = []
    for seconds in (0, 1e3):
        monkeypatch.setattr(band_sizes, "_LEAST_TIME", seconds * 1e9)
        assert bwdask.run(search, tmp_path / f"{seconds}.zarr", client).self_check == "passed"
        checks.append(bwdask.open_results(tmp_path / f"{seconds}.zarr", "self_check"))
    assert [set(check.lal_segments.values) for check in checks] == [{2}, {8}]
    sampled, whole = (check["track2F_lal" if wandering else "sum2F_lal"].values for check in checks)
    assert sampled == pytest.approx(whole, rel=0.005)


@pytest.mark.parametrize("tile", [inflated_tile, flawed_series_tile])
def test_a_sample_finds_a_fault_and_all_segments_confirm_it(tmp_path, monkeypatch, tile):
    monkeypatch.setattr(band_sizes, "_LEAST_TIME", 0)
    search = small_search(data={"simulate": simulated(8)})
    with pytest.raises(bwdask.RunError, match="SELF-CHECK FAILED"):
        run_search(search, tmp_path / "out.zarr", "fast", Resources(workers=1), Watch(), tile)
    assert set(bwdask.open_results(tmp_path / "out.zarr", "self_check").lal_segments.values) == {8}
