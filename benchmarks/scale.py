"""Trivial tiles through the real scheduler and store: how many a second can the driver take in?"""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from unittest.mock import DEFAULT, patch

import numpy as np

from benchmarks.cases import ASINI, CASES, PERIOD, START
from bwdask.cluster import pool
from bwdask.cluster.launch import Resources
from bwdask.engines.tasks import TileResult
from bwdask.job import Job, prepare
from bwdask.monitor.watch import Watch
from bwdask.pipeline import driver
from bwdask.store.creation import create_store
from bwdask.store.holding import holding
from bwdask.toplist.ranking import HISTOGRAM_BINS, best


def trivial_tile(job: Job, number: int, engine: str) -> TileResult:
    """No computing, but a result of the real size."""
    size, random = job.search.toplist.size, np.random.default_rng(number)
    band = int(job.tiling.locate(np.array(number))[0])
    entries = np.tile([0, ASINI, PERIOD, START, 0, 0, 0], (size, 1))
    entries[:, 0], entries[:, -1] = random.uniform(*job.tiling.band(band), size), random.random(size)
    return TileResult(
        number,
        band,
        best(entries, size),
        np.ones(HISTOGRAM_BINS, int),
        0,
        job.slots(band).merge(entries[:0], entries[:30]),
    )


def measure(n_tiles: int, workers: int) -> str:
    case = CASES["coarse"]
    one_band = prepare(case.search(0.05, bank={"tile_templates": 1000})).tiling.n_tiles
    width = 0.05 * np.ceil(n_tiles / one_band / 10)
    search = case.search(width, toplist={"band_width": 0.005}, bank={"tile_templates": 1000})
    job = prepare(search)
    # The data's index, the forecast and the closing check, which made-up values would fail, are not the driver's rate.
    left_out = dict.fromkeys(("load_dataset", "announce", "check_against_lal"), DEFAULT)
    with tempfile.TemporaryDirectory() as folder, patch.multiple(driver, prepare=lambda *_: job, **left_out):
        store, began = Path(folder, "out.zarr"), time.monotonic()
        create_store(store, job, "fast")
        with holding(store):
            files = len(list(store.rglob("*")))
        driver.run_search(search, store, "fast", Resources(workers=workers), Watch(), trivial_tile)
        rate = job.tiling.n_tiles / (time.monotonic() - began)
        growth = len(list(store.rglob("*"))) - files
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return f"| {job.tiling.n_tiles:,} | {rate:.0f} | {memory:.0f} | {files} + {growth} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tiles", nargs="*", type=int, default=[10_000, 100_000])
    parser.add_argument("--workers", type=int, default=4)
    parser.add_argument("--singly", action="store_true", help="one tile in each Dask task, as for tiles of real length")
    arguments = parser.parse_args()
    if arguments.singly:
        pool.MOST_IN_A_BATCH = 1
    print("| Tiles | Tiles a second | Driver and Dask (MB) | Files at the start + added |\n|---|---|---|---|")
    for count in arguments.tiles:
        print(measure(count, arguments.workers), flush=True)
