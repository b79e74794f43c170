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

from benchmarks.cases import CASES, START
from bwdask import Search
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.cluster.relay import Channel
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
    search, began = on_files(CASES["coarse"].search(0.05), folder), time.monotonic()
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    index_on_workers(search, lambda: open_pool(Resources(workers=2), folder, None))
    count = len(index_sfts(search.data.sfts, *indexed_band(search)).paths)
    growth = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    return f"{count:,} files in {time.monotonic() - began:.1f} s, adding {growth:.0f} MB to the driver"


def write_many(folder: Path, count: int) -> None:
    """One short SFT in each: only headers are read."""
    for number in range(count):
        (part := folder / str(number // 1000)).mkdir(parents=True, exist_ok=True)
        with open(part / f"H-1_H1_240SFT-{START + 240 * number}-240.sft", "wb") as file:
            write_unchecked(file, "H1", 240, 72_000, np.array([(START + 240 * number) * 10**9]), np.ones((1, 8)))


def blind_tile(job: Job, number: int) -> float:
    with patch.object(sft_index, "is_in_sight", lambda *_: False):
        return search_tile(job, number, "fast").seconds


def blind_read(job: Job, bins: range) -> int:
    with patch.object(sft_index, "is_in_sight", lambda *_: False):
        return sum(job.dataset.source.read(*item, bins).nbytes for item in job.dataset.source.times.items())


def send(folder: Path, n_bands: int) -> str:
    """One worker takes a run of bands, as in a search, and a tile of each. Their other tiles are sent nothing more."""
    search = CASES["coarse"].search(0.05 * n_bands, bank={"max_mismatch": 0.1})
    source = prepare(search).dataset.source
    bins = range(int(299.2 * source.tsft), int((300.8 + 0.05 * n_bands) * source.tsft))
    folder.mkdir()
    for detector, times in source.times.items():
        with open(folder / f"{detector}.sft", "wb") as file:
            write_unchecked(file, detector, source.tsft, bins.start, times, source.read(detector, times, bins))
    job, sent, post = prepare(on_files(search, folder)), [], Channel.post

    def counting(channel: Channel, messages: list) -> None:
        sent.extend(len(message.body) for message in messages)
        post(channel, messages)

    firsts = (job.tiling.first_tiles[:-1] + job.tiling.tiles // 2).tolist()
    tasks = [Task(number, blind_tile, (number,)) for number in (*firsts, firsts[-1] + 1)]
    with patch.object(Channel, "post", counting), open_pool(Resources(workers=1), folder, job) as pool:
        totals, seconds = zip(*((sum(sent) / 1e6, spent) for _, spent in pool.map([tasks])), strict=True)
    with open_pool(Resources(workers=1), folder, job) as pool:
        list(pool.map([[Task(0, blind_read, (bins[:1],))]]))
        began = time.process_time()
        rate = dict(pool.map([[Task(0, blind_read, (bins[32:],))]]))[0] / 1e6 / (time.process_time() - began)
    first, later, n_sfts = totals[0], (totals[-2] - totals[0]) / (n_bands - 1), sum(map(len, source.times.values()))
    hours = seconds[-1] * job.tiling.tiles[-1] / 3600
    # Bytes go with the number of SFTs.
    larger = prepare(CASES["I-300"].search(0.05))
    scale = sum(map(len, larger.dataset.source.times.values())) / n_sfts
    rows = {"measured": (1, hours), "setup I, worked out": (scale, estimate_cost(larger).seconds["fast"] / 3600)}
    return "\n".join([
        "| Search | SFTs | Core-hours a band | First band | Each next | A core-hour |\n|---|---|---|---|---|---|",
        *(
            f"| {name} | {scale * n_sfts:,.0f} | {hours:.2g} | {scale * first:.0f} MB | {scale * later:.1f} MB "
            f"| {scale * later / hours:.0f} MB |"
            for name, (scale, hours) in rows.items()
        ),
        f"Another tile of a band: {1e3 * (totals[-1] - totals[-2]):.1f} kB. "
        f"Sending and receiving: {rate:.0f} MB for a second of CPU.",
    ])  # fmt: skip


def alone(function: Callable[..., str], *arguments: Any) -> str:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as own:
        return own.submit(function, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=100_000, help="to index; 0 for none")
    parser.add_argument("--bands", type=int, default=5, help="to send; 0 for none")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if given.bands:
            print(send(Path(scratch, "few"), given.bands), flush=True)
        if given.files:
            os.environ["XDG_CACHE_HOME"] = scratch
            write_many(Path(scratch, "many"), given.files)
            # What is known of a file is remembered only once it has been left alone for a moment.
            time.sleep(3)
            for turn in ("First", "Second"):
                print(f"{turn} index: {alone(index, Path(scratch, 'many'))}", flush=True)
