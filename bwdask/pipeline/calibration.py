"""The cost model's rates, measured on this machine. They feed forecasts only: tiles and patches never use them."""

import time
from collections import defaultdict
from itertools import islice
from os import PathLike
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from bwdask.bank.sheet import Sheet
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.forecast.band_sizes import BandSizes
from bwdask.forecast.rates import BUILT_IN_RATES, save_rates
from bwdask.forecast.work import sheet_work, tile_work
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.toplist.tally import Tally


class _Probe(NamedTuple):
    """A search of Sco X-1 to be timed, in `n_segments` of `days` each, from `freq` Hz. It tracks `max_fdot` Hz/s."""

    n_segments: int
    days: float
    mismatch: float
    freq: float
    max_fdot: float = 0.0

    def job(self) -> Job:
        start = 1238166018
        noise = {
            "detectors": ["H1", "L1"],
            "start": start,
            "duration": self.n_segments * self.days * 86400,
            "tsft": 240,
            "sqrt_sn": 1e-23,
        }
        search = Search(
            target={"ra": 4.2757, "dec": -0.273},
            data={"simulate": noise},
            segments={"duration": self.days * 86400},
            space={
                "freq": [self.freq, self.freq + 0.05],
                "asini": [2.26, 2.34],
                "period": 68023.9,
                "tasc": [start - 50, start + 50],
            },
            bank={"max_mismatch": self.mismatch},
            wandering={"max_fdot": self.max_fdot} if self.max_fdot else None,
        )
        return prepare(search)


# These share the work among the stages in different ways. They are choices, not tuned.
_FAST_PROBES = (
    _Probe(n_segments=60, days=1, mismatch=0.03, freq=300),
    _Probe(n_segments=20, days=3, mismatch=0.1, freq=100),
    _Probe(n_segments=30, days=1, mismatch=0.5, freq=500),
    _Probe(n_segments=10, days=5, mismatch=1, freq=200),
    _Probe(n_segments=12, days=4, mismatch=0.5, freq=150, max_fdot=5e-12),
)
_LAL_PROBE = _Probe(n_segments=3, days=1, mismatch=0.1, freq=200)
_WARM_UP_PROBE = _Probe(n_segments=2, days=1, mismatch=0.5, freq=50)
# The fast engine is timed on this many sheets of each probe, and LAL on this many orbits.
_TIMED_SHEETS = 3
_TIMED_ORBITS = 60


def _first_sheets(job: Job, count: int) -> list[Sheet]:
    return list(islice(job.tiling.cell(0, 0).sheets(), count))


def _time_engine(engine: str, job: Job, sheets: list[Sheet]) -> float:
    """Return the seconds that an engine takes for some sheets."""
    began = time.perf_counter()
    job.statistic.search(engine, job.band_data(0), sheets, Tally(job.statistic, job.search.toplist.size))
    return time.perf_counter() - began


def _warm_up() -> None:
    """Load and compile all that the probes use, so that none of it is timed."""
    plain = _WARM_UP_PROBE.job()
    tracked = _WARM_UP_PROBE._replace(max_fdot=1e-10).job()
    for engine, job in (("fast", plain), ("fast", tracked), ("lal", plain)):
        (sheet,) = _first_sheets(job, 1)
        _time_engine(engine, job, [sheet[:2]])


def _forecast_work(job: Job, sheets: list[Sheet]) -> list[dict[str, float]]:
    """Return the pieces of work that the cost model expects, if one tile holds just these sheets."""
    band = job.band_data(0)
    setting = Setting.of(band, job.statistic.n_channels)
    sizes = BandSizes(band)
    n_templates = sum(sheet.n_templates for sheet in sheets)
    return [
        {"series": sizes.series_work},
        *(sheet_work(job.statistic, setting, sizes, sheet, share_of_cell=0).work for sheet in sheets),
        tile_work(job, setting, sizes, sheets[0], n_templates),
    ]


def _fast_rates() -> dict[str, float]:
    stage_seconds = thread_workspace().clock.seconds
    stage_seconds.clear()
    work: defaultdict[str, float] = defaultdict(float)
    total_seconds = 0.0
    for probe in _FAST_PROBES:
        job = probe.job()
        sheets = _first_sheets(job, _TIMED_SHEETS)
        total_seconds += _time_engine("fast", job, sheets)
        for piece in _forecast_work(job, sheets):
            for stage, amount in piece.items():
                work[stage] += amount
    # The time between the stages is shared out among them.
    overhead = total_seconds / sum(stage_seconds.values())
    return {stage: 1e9 * overhead * seconds / work[stage] for stage, seconds in stage_seconds.items()}


def _lal_rate() -> float:
    job = _LAL_PROBE.job()
    band = job.band_data(0)
    (sheet,) = _first_sheets(job, 1)
    orbits = sheet[:_TIMED_ORBITS]
    demand = sheet_work(job.statistic, Setting.of(band, job.statistic.n_channels), BandSizes(band), orbits)
    return 1e9 * _time_engine("lal", job, [orbits]) / demand.work["lal"]


def measure_rates(_shared: object = None) -> dict[str, float]:
    """Measure the nanoseconds for a unit of each stage's work, in some twenty seconds.

    As a task, it is passed the pool's shared object, which it does not need.
    """
    _warm_up()
    return _fast_rates() | {"lal": _lal_rate()}


def calibrate(cluster: str | PathLike[str] | None = None) -> dict[str, float]:
    """Measure the rates on this machine or in one batch job, and save them.

    Every core works at once, as in a search: they share caches and memory, and are slower together than alone.
    """
    resources = Resources(cluster=cluster)
    n_cores = resources.local_workers or resources.config.options["cores"]
    tasks = ([Task(core, measure_rates, ())] for core in range(n_cores))
    with open_pool(resources, Path("calibration").absolute(), None) as pool:
        measured = [core_rates for _, core_rates in pool.map(tasks)]
    rates = {stage: fmean(core_rates[stage] for core_rates in measured) for stage in BUILT_IN_RATES}
    save_rates(rates)
    return rates
