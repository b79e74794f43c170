"""SFT files on a pool: indexing very many, and sending their bins to workers that cannot see them."""

import argparse
import multiprocessing
import os
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.cases import CASES, START, print_header, print_row
from bwdask import Search
from bwdask.cluster import supplies
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.data import sft_index
from bwdask.data.loading import indexed_band
from bwdask.data.sft_index import index_sfts
from bwdask.forecast.cost import estimate_cost
from bwdask.formats.sft import write_unchecked
from bwdask.job import Job, prepare
from bwdask.pipeline.sft_checks import index_on_workers
from bwdask.tasks.tiles import search_tile


def on_files(search: Search, folder: Path) -> Search:
    return search.replace(data={"simulate": None, "sfts": [folder]})


def index(folder: Path) -> str:
    """Index a folder of SFT files on two workers. Returns a line with the time and the driver's memory."""
    search = on_files(CASES["coarse"].search(0.05), folder)
    began = time.monotonic()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    index_on_workers(search, lambda: open_pool(Resources(workers=2), folder, None))
    count = len(index_sfts(search.data.sfts, *indexed_band(search)).paths)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    return f"{count:,} files in {time.monotonic() - began:.1f} s, adding {growth:.0f} MB to the driver"


def write_many(folder: Path, count: int) -> None:
    """Write many files. Each has one short SFT, since indexing reads only the headers."""
    for number in range(count):
        part = folder / str(number // 1000)
        part.mkdir(parents=True, exist_ok=True)
        with open(part / f"H-1_H1_240SFT-{START + 240 * number}-240.sft", "wb") as file:
            write_unchecked(file, "H1", 240, 72_000, np.array([(START + 240 * number) * 10**9]), np.ones((1, 8)))


def blind_tile(job: Job, number: int) -> float:
    """The seconds for a tile, on a worker that acts as if it could not see the files."""
    with patch.object(sft_index, "is_in_sight", lambda *_: False):
        return search_tile(job, number, "fast").seconds


def blind_read(job: Job, bins: range) -> int:
    """Read some bins of every SFT on such a worker, and return their bytes."""
    with patch.object(sft_index, "is_in_sight", lambda *_: False):
        return sum(job.dataset.source.read(*item, bins).nbytes for item in job.dataset.source.times.items())


def _job_on_files(folder: Path, n_bands: int) -> tuple[Job, range]:
    """A search of some bands, whose data is written into a new folder; and the SFT bins that the files hold."""
    search = CASES["coarse"].search(0.05 * n_bands, bank={"max_mismatch": 0.1})
    source = prepare(search).dataset.source
    bins = range(int(299.2 * source.tsft), int((300.8 + 0.05 * n_bands) * source.tsft))
    folder.mkdir()
    for detector, times in source.times.items():
        with open(folder / f"{detector}.sft", "wb") as file:
            write_unchecked(file, detector, source.tsft, bins.start, times, source.read(detector, times, bins))
    return prepare(on_files(search, folder)), bins


def _run_tiles(job: Job, folder: Path, numbers: list[int]) -> tuple[list[float], list[float]]:
    """Run tiles on one blind worker. Returns the megabytes sent up to the end of each tile, and each tile's seconds."""
    answer_sizes = []
    answer = supplies.Supplies.answer

    def counting_answer(self: supplies.Supplies, question: bytes) -> bytes:
        data = answer(self, question)
        answer_sizes.append(len(data))
        return data

    megabytes = []
    seconds = []
    with (
        patch.object(supplies.Supplies, "answer", counting_answer),
        open_pool(Resources(workers=1), folder, job) as pool,
    ):
        for number in numbers:
            [(_, tile_seconds)] = pool.map([[Task(number, blind_tile, (number,))]])
            megabytes.append(sum(answer_sizes) / 1e6)
            seconds.append(tile_seconds)
    return megabytes, seconds


def _megabytes_per_cpu_second(job: Job, folder: Path, bins: range) -> float:
    """The rate at which this process sends bins. A first small read leaves the worker's start out of the timing."""
    # A worker that is a thread of this process would otherwise bypass the scheduler.
    with open_pool(Resources(workers=1), folder, job) as pool, patch.dict(supplies.open_supplies, clear=True):
        list(pool.map([[Task(0, blind_read, (bins[:1],))]]))
        began = time.process_time()
        [(_, n_bytes)] = pool.map([[Task(0, blind_read, (bins[32:],))]])
        return n_bytes / 1e6 / (time.process_time() - began)


def _count_sfts(job: Job) -> int:
    return sum(map(len, job.dataset.source.times.values()))


def send(folder: Path, n_bands: int) -> None:
    """Print what a worker is sent for a tile of each of some neighbouring bands, and for another of the last."""
    job, bins = _job_on_files(folder, n_bands)
    middle_tiles = (job.tiling.first_tiles[:-1] + job.tiling.tiles // 2).tolist()
    megabytes, seconds = _run_tiles(job, folder, [*middle_tiles, middle_tiles[-1] + 1])
    first_band = megabytes[0]
    next_band = (megabytes[-2] - megabytes[0]) / (n_bands - 1)

    setup_one = prepare(CASES["I-300"].search(0.05))
    rows = [
        ("measured", _count_sfts(job), seconds[-1] * job.tiling.tiles[-1] / 3600),
        ("setup I, worked out", _count_sfts(setup_one), estimate_cost(setup_one).seconds["fast"] / 3600),
    ]
    print_header("Search", "SFTs", "Core-hours a band", "First band", "Each next", "A core-hour")
    for name, n_sfts, hours in rows:
        # The bytes go with the number of SFTs.
        scale = n_sfts / _count_sfts(job)
        sizes = [f"{scale * first_band:.0f} MB", f"{scale * next_band:.1f} MB", f"{scale * next_band / hours:.0f} MB"]
        print_row(name, f"{n_sfts:,}", f"{hours:.2g}", *sizes)
    print(f"Another tile of a band: {1e3 * (megabytes[-1] - megabytes[-2]):.1f} kB.")
    print(f"Sending and receiving: {_megabytes_per_cpu_second(job, folder, bins):.0f} MB for a second of CPU.")


def in_new_process(function: Callable[..., str], *arguments: Any) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        return executor.submit(function, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000, help="to index; 0 for none")
    parser.add_argument("--bands", type=int, default=5, help="to send; 0 for none")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.bands:
            send(Path(scratch, "few"), arguments.bands)
        if arguments.files:
            os.environ["XDG_CACHE_HOME"] = scratch
            write_many(Path(scratch, "many"), arguments.files)
            # What is known of a file is remembered only once it has been left alone for a moment.
            time.sleep(3)
            for turn in ("First", "Second"):
                print(f"{turn} index: {in_new_process(index, Path(scratch, 'many'))}", flush=True)
