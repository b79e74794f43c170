"""How the fast engine's time and memory scale. Each measurement runs in a new process, as a worker's would."""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from itertools import islice
from multiprocessing import get_context
from typing import Any

import psutil

import bwdask
from benchmarks.cases import CASES, Case, typical_tile
from benchmarks.speed import warm_up
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import patches
from bwdask.job import prepare
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.tally import Tally


def in_new_process(function: Callable, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def nanoseconds(case: Case, width: float, rank_by: str) -> float:
    """A template's cost in a whole search of a narrow range of asini, simulating its data included."""
    warm_up()
    job = prepare(case.search(width, space={"asini": [2.29, 2.31]}, toplist={"rank_by": rank_by}))
    results = [search_tile(job, number, "fast") for number in range(job.tiling.n_tiles)]
    return 1e9 * sum(result.seconds for result in results) / sum(result.n_templates for result in results)


def peak_memory(case: Case) -> tuple[float, float]:
    """The peak memory (GB) over one patch of a default tile, and the plan's forecast of it."""
    search = case.search(0.05)
    job = prepare(search)
    sheet = next(typical_tile(job).sheets(job.tiling.region))
    sheets = islice(patches(Setting.of(job.band_data(0), 1), sheet), 1)
    job.statistic.search("fast", job.band_data(0), sheets, Tally(job.statistic, 1000))
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, search.plan().worker_memory / 1e9


def memory_over_tiles() -> list[float]:
    """The process's memory (MB) after 20, 100 and 200 tiles."""
    job = prepare(Case("", 5, 1, 0.3, 100).search(1, space={"asini": [2.3, 2.33]}, toplist={"band_width": 0.005}))
    sizes = []
    for number in range(200):
        search_tile(job, number, "fast")
        sizes.append(psutil.Process().memory_info().rss / 1e6)
    return [sizes[19], sizes[99], sizes[199]]


def run_seconds(workers: int) -> float:
    """A search's time, from the first tile's start to the last one's end."""
    with tempfile.TemporaryDirectory() as folder:
        search = CASES["coarse"].search(0.4, space={"asini": [2.2, 2.45]})
        handle = bwdask.start(search, f"{folder}/out.zarr", workers=workers)
        began = time.monotonic()
        while handle.progress().fraction < 1 and not handle.done():
            time.sleep(0.1)
        seconds = time.monotonic() - began
        handle.result()
    return seconds


def startup() -> None:
    def first_tile() -> float:
        began = time.monotonic()
        in_new_process(warm_up)
        return time.monotonic() - began

    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        cold = first_tile()
        warm = first_tile()
        print(f"A new process and two tiny searches: {cold:.1f} s with no cached kernels, then {warm:.1f} s")
        del os.environ["NUMBA_CACHE_DIR"]


def scaling() -> None:
    base = Case("", 36, 1, 0.031, 300)
    costs = {
        "36 x 1 d, 0.031, 300 Hz, 0.05 Hz wide": (base, 0.05, "sum2F"),
        "ten times the band": (base, 0.5, "sum2F"),
        "ten times the segments": (replace(base, n_segments=360), 0.05, "sum2F"),
        "ranked by log10BSGL": (base, 0.05, "log10BSGL"),
    }
    for name, arguments in costs.items():
        print(f"{name}: {in_new_process(nanoseconds, *arguments):.2f} ns a template", flush=True)


def memory() -> None:
    peak, forecast = in_new_process(peak_memory, Case("", 36, 10, 0.025, 1499.9))
    print(f"Setup VI at 1500 Hz: {peak:.2f} GB, forecast {forecast:.2f} GB")
    early, middle, late = in_new_process(memory_over_tiles)
    print(f"After 20, 100 and 200 tiles: {early:.0f}, {middle:.0f} and {late:.0f} MB", flush=True)


def workers() -> None:
    one = run_seconds(1)
    two = run_seconds(2)
    print(f"One worker {one:.1f} s, two {two:.1f} s: {one / two:.2f} times", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (startup, scaling, memory, workers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
