"""The cost model's rates, measured on this machine. They feed forecasts only: tiles and patches never use them."""

import time
from collections import defaultdict
from itertools import islice
from os import PathLike
from pathlib import Path
from statistics import fmean

from bwdask.bank.sheet import Sheet
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.forecast.band_sizes import BandSizes
from bwdask.forecast.cost import sheet_work, tile_work
from bwdask.forecast.rates import BUILT_IN_RATES, save_rates
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.toplist.tally import Tally

# Segments, their length in days, mismatch and frequency: a fine bank, long segments, a coarse bank, and both.
# The last is tracked, at this max_fdot.
_PROBES = ((60, 1, 0.03, 300), (20, 3, 0.1, 100), (30, 1, 0.5, 500), (10, 5, 1, 200), (12, 4, 0.5, 150, 5e-12))


def _probe(n_segments: int, days: float, mismatch: float, freq: float, max_fdot: float = 0) -> Job:
    start, duration = 1238166018, n_segments * days * 86400
    simulate = {"detectors": ["H1", "L1"], "start": start, "duration": duration, "tsft": 240, "sqrt_sn": 1e-23}
    space = {"freq": [freq, freq + 0.05], "asini": [2.26, 2.34], "period": 68023.9, "tasc": [start - 50, start + 50]}
    tables = {
        "target": {"ra": 4.2757, "dec": -0.273},
        "segments": {"duration": days * 86400},
        "bank": {"max_mismatch": mismatch},
        "wandering": {"max_fdot": max_fdot} if max_fdot else None,
    }
    return prepare(Search(data={"simulate": simulate}, space=space, **tables))


def _seconds(name: str, job: Job, sheets: list[Sheet]) -> float:
    began = time.perf_counter()
    job.statistic.search(name, job.band_data(0), sheets, Tally(job.statistic, 1000))
    return time.perf_counter() - began


def measure_rates(_: object = None) -> dict[str, float]:
    """Nanoseconds for a unit of each stage's work. Takes some twenty seconds."""
    for name, max_fdot in (("fast", 0), ("fast", 1e-10), ("lal", 0)):
        warm = _probe(2, 1, 0.5, 50, max_fdot)
        _seconds(name, warm, [next(warm.tiling.cell(0, 0).sheets())[:2]])
    stage_seconds = thread_workspace().clock.seconds
    stage_seconds.clear()
    work: defaultdict[str, float] = defaultdict(float)
    whole = 0.0
    for job in (_probe(*probe) for probe in _PROBES):
        band, sheets = job.band_data(0), list(islice(job.tiling.cell(0, 0).sheets(), 3))
        sizes = BandSizes(band)
        whole += _seconds("fast", job, sheets)
        work["series"] += sizes.series_work
        setting, count = Setting.of(band, 1), sum(sheet.n_templates for sheet in sheets)
        parts = [sheet_work(job.statistic, setting, sizes, sheet, 0)[0] for sheet in sheets]
        for part in (*parts, tile_work(job, setting, sizes, sheets[0], count)):
            for stage, amount in part.items():
                work[stage] += amount
    # The time between the stages is shared out among them.
    scale = 1e9 * whole / sum(stage_seconds.values())
    rates = {stage: scale * seconds / work[stage] for stage, seconds in stage_seconds.items()}

    job = _probe(3, 1, 0.1, 200)
    band, rows = job.band_data(0), next(job.tiling.cell(0, 0).sheets())[:60]
    lal_work = sheet_work(job.statistic, Setting.of(band, 1), BandSizes(band), rows)[0]["lal"]
    return rates | {"lal": 1e9 * _seconds("lal", job, [rows]) / lal_work}


def calibrate(cluster: str | PathLike[str] | None = None) -> dict[str, float]:
    """Measure the rates on this machine or in one batch job, and save them.

    Every core works at once, as in a search: they share caches and memory, and are slower together than alone.
    """
    resources = Resources(cluster=cluster)
    cores = resources.local_workers or resources.config.options["cores"]
    with open_pool(resources, Path("calibration").absolute(), None) as pool:
        measured = dict(pool.map([Task(core, measure_rates, ())] for core in range(cores))).values()
    rates = {stage: fmean(one[stage] for one in measured) for stage in BUILT_IN_RATES}
    save_rates(rates)
    return rates
