"""The real driver, scheduler, store and dashboard, on a search of a million tiles, with simulated workers."""

import argparse
import multiprocessing
import resource
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import DEFAULT, patch
from urllib.request import urlopen

import dask
import psutil
from distributed import Client, LocalCluster

from benchmarks.cases import CASES
from benchmarks.simulated_workers import made_up_tile, simulate
from bwdask.cluster.insides import fit_for_many_workers
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.pool import Stopped
from bwdask.cluster.settings import settings
from bwdask.monitor.watch import Watch
from bwdask.pipeline import driver

_SPAWN = multiprocessing.get_context("spawn")
_HEADER = (
    "| Jobs × cores | Tile | Tiles a second, of those offered | Driver's CPU | Memory at start, middle, end "
    "| Dashboard: oldest picture, page load | Bytes a core-hour: from, to workers |\n|---|---|---|---|---|---|---|"
)


@contextmanager
def simulated_pool(jobs: int, cores: int, seconds: float) -> Iterator[tuple[Connection, object]]:
    """A scheduler as for a batch cluster, and a line to the process that holds its workers."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    options = {"protocol": "tls://", "security": True, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(settings({})),
        LocalCluster(n_workers=0, silence_logs=50, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
        fit_for_many_workers(cluster.scheduler),
    ):
        ours, theirs = _SPAWN.Pipe()
        arguments = (cluster.scheduler_address, cluster.security, jobs, cores, seconds, theirs)
        (crowd := _SPAWN.Process(target=simulate, args=arguments)).start()
        try:
            yield Connection(client, SimpleNamespace(tend=lambda *_: None, logs="")), ours
        finally:
            crowd.kill()


def watch_for(watch: Watch, line, cores: int, seconds: float, window: float) -> str:
    """The figures for `window` seconds, from when the pool has been at work for a tile's length."""
    while line.send(None) or line.recv()["at work"] < 0.98 * cores:
        time.sleep(1)
    time.sleep(seconds)
    process, memory, oldest = psutil.Process(), [], 0.0
    line.send(None)
    before, done, cpu, began = line.recv(), watch.writer.n_done, time.process_time(), time.monotonic()
    shown, shown_at = watch.progress, began
    while (now := time.monotonic()) < began + window:
        memory.append(process.memory_info().rss / 1e6)
        if watch.progress is not shown:
            shown, shown_at = watch.progress, now
        oldest = max(oldest, now - shown_at)
        time.sleep(0.2)
    rate, busy = (watch.writer.n_done - done) / (now - began), (time.process_time() - cpu) / (now - began)
    line.send(None)
    counts, now = line.recv(), time.monotonic()
    urlopen(watch.dashboard_url).read()
    hours = (counts["tiles"] - before["tiles"]) * seconds / 3600
    up, down = ((counts[way] - before[way]) / hours / 1e6 for way in ("up", "down"))
    thirds = ", ".join(f"{memory[round(share * (len(memory) - 1))]:,.0f}" for share in (0, 0.5, 1))
    return (
        f"{seconds:g} s | {rate:.0f} of {cores / seconds:,.0f} | {busy:.0%} | {thirds} MB "
        f"| {oldest:.1f} s, {time.monotonic() - now:.1f} s "
        f"| {up:.2g} MB, {down:.2g} MB + {counts['job'] / 1e6:.2g} MB a job |"
    )


def measure(jobs: int, cores: int, seconds: float, window: float) -> str:
    search, watch = CASES["coarse"].search(1000, bank={"tile_templates": 1.5e8}), Watch(quiet=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        simulated_pool(jobs, cores, seconds) as (connection, line),
        patch.object(Resources, "connect", lambda *_: nullcontext(connection)),
        patch.multiple(driver, announce=DEFAULT),
        ThreadPoolExecutor(1) as thread,
    ):
        run = thread.submit(
            driver.run_search, search, Path(folder, "out.zarr"), "fast", Resources(), watch, made_up_tile
        )
        try:
            while not watch.started.wait(1):
                run.done() and run.result()
            row = watch_for(watch, line, jobs * cores, seconds, window)
        finally:
            watch.stop.set()
            with suppress(Stopped):
                run.result()
    tiling = watch.writer.job.tiling
    return f"| {jobs:,} × {cores} | {row} <!-- {tiling.n_tiles:,} tiles, {tiling.n_bands:,} bands -->"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pools", nargs="*", default=["1000x1", "2500x4"], metavar="JOBSxCORES")
    parser.add_argument("--tile", type=float, default=40, help="seconds that a tile takes")
    parser.add_argument("--window", type=float, default=120, help="seconds for which to measure")
    given = parser.parse_args()
    print(_HEADER)
    for pool in given.pools:
        # A process for each, so that one's memory is not another's.
        with ProcessPoolExecutor(1, _SPAWN) as own:
            print(own.submit(measure, *map(int, pool.split("x")), given.tile, given.window).result(), flush=True)
