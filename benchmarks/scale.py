"""The real driver, scheduler, store and dashboard, on a search of a million tiles, with simulated workers."""

import argparse
import logging
import multiprocessing
import resource
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch
from urllib.request import urlopen

import dask
import psutil
from distributed import Client, LocalCluster

from benchmarks.cases import CASES, print_header, print_row
from benchmarks.simulated_workers import made_up_tile, simulate
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.pool import Stopped
from bwdask.cluster.settings import settings
from bwdask.cluster.tls import new_identity
from bwdask.monitor.watch import Watch
from bwdask.pipeline import driver

_SPAWN = multiprocessing.get_context("spawn")
_COLUMNS = (
    "Jobs × cores",
    "Tile",
    "Idle cores",
    "Tiles a second",
    "Driver's CPU",
    "Memory at start, middle, end",
    "Dashboard: oldest picture, page load",
    "Results a core-hour, job",
)


@contextmanager
def simulated_pool(jobs: int, cores: int, tile_seconds: float) -> Iterator[tuple[Connection, Callable[[], Counter]]]:
    """A scheduler as for a batch cluster, and a function that reads the counts of the process with its workers."""
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    identity = new_identity("benchmark")
    security = identity.security(identity.certificate, "client", "scheduler", "worker")
    addresses = {"protocol": "tls://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set(settings({})),
        LocalCluster(n_workers=0, silence_logs=logging.CRITICAL, security=security, **addresses) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        pipe, crowds_end = _SPAWN.Pipe()
        arguments = (cluster.scheduler_address, security, jobs, cores, tile_seconds, crowds_end)
        crowd = _SPAWN.Process(target=simulate, args=arguments)
        crowd.start()

        def read_counts() -> Counter:
            pipe.send(None)
            return pipe.recv()

        try:
            yield Connection(client, SimpleNamespace(tend=lambda *_: None, logs="")), read_counts
        finally:
            crowd.kill()


def observe(watch: Watch, read_counts: Callable[[], Counter], cores: int, tile_seconds: float, window: float) -> list:
    """The figures for `window` seconds, from when the pool has been at work for a tile's length."""
    while read_counts()["busy"] < 0.98 * cores:
        time.sleep(1)
    time.sleep(tile_seconds)
    megabytes = []
    busy_cores = []
    oldest_picture = 0.0
    picture = watch.progress
    n_done_before = watch.writer.n_done
    cpu_before = time.process_time()
    began = time.monotonic()
    picture_time = began
    while time.monotonic() < began + window:
        megabytes.append(psutil.Process().memory_info().rss / 1e6)
        busy_cores.append(read_counts()["busy"])
        if watch.progress is not picture:
            picture = watch.progress
            picture_time = time.monotonic()
        oldest_picture = max(oldest_picture, time.monotonic() - picture_time)
        time.sleep(0.2)
    ended = time.monotonic()
    tile_rate = (watch.writer.n_done - n_done_before) / (ended - began)
    cpu_share = (time.process_time() - cpu_before) / (ended - began)
    urlopen(watch.dashboard_url).read()
    page_load = time.monotonic() - ended
    counts = read_counts()
    core_hours = counts["tiles"] * tile_seconds / 3600
    return [
        f"{1 - statistics.mean(busy_cores) / cores:.2%}",
        f"{tile_rate:.1f} of {cores / tile_seconds:.1f}",
        f"{cpu_share:.0%}",
        f"{megabytes[0]:,.0f}, {megabytes[len(megabytes) // 2]:,.0f}, {megabytes[-1]:,.0f} MB",
        f"{oldest_picture:.1f} s, {page_load:.1f} s",
        f"{counts['results'] / core_hours / 1e6:.2g} MB, {counts['job'] / 1e6:.2g} MB",
    ]


def measure(jobs: int, cores: int, tile_seconds: float, window: float) -> None:
    search = CASES["coarse"].search(1000, bank={"tile_templates": 1.5e8})
    watch = Watch(quiet=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        simulated_pool(jobs, cores, tile_seconds) as (connection, read_counts),
        patch.object(Resources, "connect", lambda *_: nullcontext(connection)),
        patch.object(driver, "announce"),
        ThreadPoolExecutor(1) as thread,
    ):
        store = Path(folder, "out.zarr")
        run = thread.submit(driver.run_search, search, store, "fast", Resources(), watch, made_up_tile)
        try:
            while not watch.started.wait(1):
                if run.done():
                    run.result()
            figures = observe(watch, read_counts, jobs * cores, tile_seconds, window)
            tiling = watch.writer.job.tiling
            size = f"<!-- {tiling.n_tiles:,} tiles, {tiling.n_bands:,} bands -->"
            print_row(f"{jobs:,} × {cores} {size}", f"{tile_seconds:g} s", *figures)
        finally:
            watch.stop.set()
            with suppress(Stopped):
                run.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pools", nargs="*", default=["500x4", "2000x1"], metavar="JOBSxCORES")
    parser.add_argument("--tile", type=float, default=40, help="seconds that a tile takes")
    parser.add_argument("--window", type=float, default=120, help="seconds for which to measure")
    arguments = parser.parse_args()
    print_header(*_COLUMNS)
    for pool in arguments.pools:
        jobs, cores = map(int, pool.split("x"))
        # Each pool is measured in a new process, whose memory is its own.
        with ProcessPoolExecutor(1, _SPAWN) as process:
            process.submit(measure, jobs, cores, arguments.tile, arguments.window).result()


if __name__ == "__main__":
    main()
