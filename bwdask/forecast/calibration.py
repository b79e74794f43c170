"""The cost model's rates, measured on this machine. They feed forecasts only: tiles and patches never use them."""

import time
from collections import defaultdict
from itertools import islice
from os import PathLike
from pathlib import Path

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.engines import engine
from bwdask.engines.fast.clock import stage_seconds
from bwdask.engines.fast.layout import Setting
from bwdask.engines.tally import Tally
from bwdask.forecast.cost import BandSizes, sheet_work
from bwdask.forecast.rates import save_rates
from bwdask.job import Job, prepare
from bwdask.search.model import Search

# Segments, their length in days, mismatch and frequency: a fine bank, long segments, and a coarse bank.
_PROBES = ((60, 1, 0.03, 300), (20, 3, 0.1, 100), (30, 1, 0.5, 500))


def _probe(n_segments: int, days: float, mismatch: float, freq: float) -> Job:
    start, duration = 1238166018, n_segments * days * 86400
    simulate = {"detectors": ["H1", "L1"], "start": start, "duration": duration, "tsft": 240, "sqrt_sn": 1e-23}
    space = {"freq": [freq, freq + 0.05], "asini": [2.28, 2.32], "period": 68023.9, "tasc": [start - 50, start + 50]}
    tables = {
        "target": {"ra": 4.2757, "dec": -0.273},
        "segments": {"duration": days * 86400},
        "bank": {"max_mismatch": mismatch},
    }
    return prepare(Search(data={"simulate": simulate}, space=space, **tables))


def measure_rates(_: object = None) -> dict[str, float]:
    """Nanoseconds for a unit of each stage's work. Takes some ten seconds, on one core."""
    warm = _probe(2, 1, 0.5, 50)
    for name in ("fast", "lal"):
        engine(name)(warm.band_data(0), [next(warm.tiling.cell(0, 0).sheets())[:2]], Tally(warm.ranking, 10))
    stage_seconds.clear()
    work: defaultdict[str, float] = defaultdict(float)
    for job in (_probe(*probe) for probe in _PROBES):
        band, sheets = job.band_data(0), list(islice(job.tiling.cell(0, 0).sheets(), 2))
        sizes = BandSizes(band)
        engine("fast")(band, sheets, Tally(job.ranking, 1000))
        work["series"] += sizes.series_work
        for sheet in sheets:
            for stage, amount in sheet_work(Setting.of(band, 1), sizes, sheet)[0].items():
                work[stage] += amount
    rates = {stage: 1e9 * seconds / work[stage] for stage, seconds in stage_seconds.items()}

    job = _probe(3, 1, 0.1, 200)
    band, rows = job.band_data(0), next(job.tiling.cell(0, 0).sheets())[:60]
    began = time.perf_counter()
    engine("lal")(band, [rows], Tally(job.ranking, 1000))
    seconds = time.perf_counter() - began
    return rates | {"lal": 1e9 * seconds / sheet_work(Setting.of(band, 1), BandSizes(band), rows)[0]["lal"]}


def calibrate(cluster: str | PathLike[str] | None = None) -> dict[str, float]:
    """Measure the rates in a worker like a search's, on this machine or in one batch job, and save them."""
    with open_pool(Resources(cluster=cluster, workers=1), Path("calibration").absolute(), None) as pool:
        ((_, rates),) = pool.map([[Task("rates", measure_rates, ())]])
    save_rates(rates)
    return rates
