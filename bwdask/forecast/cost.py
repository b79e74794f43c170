"""The templates, time and memory of a whole search, from a sample of its cells. This takes seconds at any size."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.tiling import Tiling
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.series import SeriesCache
from bwdask.errors import InputError
from bwdask.forecast.band_sizes import BandSizes, closing_work, spread
from bwdask.forecast.rates import BUILT_IN_RATES, current_rates
from bwdask.forecast.work import Demand, cell_work
from bwdask.job import Job


class _Sample(NamedTuple):
    """How many bands are sampled, how many cells in each band, and how many sheets in each cell."""

    n_bands: int
    n_cells: int
    n_sheets: int


# Choices, not tuned.
_FULL_SAMPLE = _Sample(n_bands=12, n_cells=6, n_sheets=3)
_QUICK_SAMPLE = _Sample(n_bands=3, n_cells=2, n_sheets=2)
# Round figures for the bytes that Python and the libraries take, and for the copies of a toplist that a merge makes.
_PYTHON_MEMORY = 350e6
_TOPLIST_COPIES = 6


@dataclass(frozen=True)
class Cost:
    """The forecast of what a search takes.

    Attributes
    ----------
    n_templates, n_bulk
        The number of templates, with and without the padding at the boundaries.
    band_work
        The units of work in each stage; each of shape (bands,).
    band_memory
        The bytes that a worker needs in each band.
    check_work
        The units of work in each stage of the closing check against LAL.
    """

    n_templates: float
    n_bulk: float
    band_work: dict[str, NDArray]
    band_memory: NDArray
    check_work: dict[str, float]

    @property
    def memory(self) -> float:
        """The most bytes that a worker needs."""
        return float(self.band_memory.max())

    @cached_property
    def band_seconds(self) -> dict[str, NDArray]:
        """Each band's time on one core, by engine."""
        stage_seconds = {stage: self.band_work[stage] * rate / 1e9 for stage, rate in current_rates().items()}
        lal_seconds = stage_seconds.pop("lal")
        return {"lal": lal_seconds, "fast": np.sum(list(stage_seconds.values()), axis=0)}

    @property
    def check_seconds(self) -> float:
        """The time of the closing check on one core."""
        rates = current_rates()
        return sum(amount * rates[stage] / 1e9 for stage, amount in self.check_work.items())

    @property
    def seconds(self) -> dict[str, float]:
        """The whole search's time on one core, by engine."""
        return {engine: float(seconds.sum()) + self.check_seconds for engine, seconds in self.band_seconds.items()}


def _runs_of_like_cells(tiling: Tiling, band: int) -> Iterator[range]:
    """Cut a band's cells into runs whose lattices span the same axes. The cost can jump tenfold between runs."""

    @cache
    def axes_of(number: int) -> list[int]:
        return tiling.cell(band, number).axes

    def differs_from_first(number: int) -> bool:
        return axes_of(number) != axes_of(remaining[0])

    remaining = range(tiling.cells[band])
    while remaining:
        run_length = len(remaining)
        if differs_from_first(remaining[-1]):
            run_length = bisect_left(remaining, True, key=differs_from_first)
        yield remaining[:run_length]
        remaining = remaining[run_length:]


def _band_demand(job: Job, band: int, sample: _Sample) -> Demand:
    """Estimate a band's work, as `cell_work` counts it, and all the memory that a worker needs but for its toplist."""
    band_data = job.band_data(band)
    setting = Setting.of(band_data, job.statistic.n_channels)
    sizes = BandSizes(band_data)
    totals = defaultdict(float, series=sizes.series_work)
    patch_memory = 0.0
    for run in _runs_of_like_cells(job.tiling, band):
        positions = spread(len(run), ceil(sample.n_cells * len(run) / job.tiling.cells[band]))
        for position in positions:
            demand = cell_work(job, band, setting, sizes, job.tiling.cell(band, run[position]), sample.n_sheets)
            for stage, amount in demand.work.items():
                totals[stage] += amount * len(run) / len(positions)
            patch_memory = max(patch_memory, demand.memory)
    cached_series = min(sizes.series_bytes, SeriesCache.BUDGET)
    return Demand(totals, _PYTHON_MEMORY + cached_series + sizes.loading_bytes + patch_memory)


def _sample_bands(freq: NDArray, count: int) -> NDArray:
    """Pick up to `count` bands, given each band's frequency. They lie closest at the top, where most of the cost is."""
    fractions = np.sin(np.linspace(0, np.pi / 2, count))
    wanted_freq = np.interp(fractions, [0, 1], np.sqrt(freq[[0, -1]])) ** 2
    last = freq.size - 1
    between = np.searchsorted(freq, wanted_freq[1:-1]).clip(max=last)
    return np.unique([0, *between, last])


def estimate_cost(job: Job, quick: bool = False) -> Cost:
    """Sample some bands, cells and sheets, and follow power laws in frequency between the bands.

    A `quick` estimate takes a smaller sample.
    """
    sample = _QUICK_SAMPLE if quick else _FULL_SAMPLE
    freq = job.tiling.band_edges[1:]
    bands = _sample_bands(freq, sample.n_bands)
    demands = [_band_demand(job, int(band), sample) for band in bands]

    def in_every_band(key: str) -> NDArray:
        # The small addition gives a stage with no work a logarithm.
        logarithms = np.log([demand.work[key] + 1e-9 for demand in demands])
        return np.exp(np.interp(np.log(freq), np.log(freq[bands]), logarithms))

    toplist_memory = _TOPLIST_COPIES * job.search.toplist.size * job.statistic.dtype.itemsize
    return Cost(
        n_templates=float(in_every_band("templates").sum()),
        n_bulk=float(in_every_band("bulk").sum()),
        band_work={stage: in_every_band(stage) for stage in BUILT_IN_RATES},
        band_memory=np.interp(freq, freq[bands], [demand.memory for demand in demands]) + toplist_memory,
        check_work=closing_work(job),
    )


def require_fits_memory(cost: Cost) -> None:
    """Refuse a search that needs more memory than a worker may take."""
    if cost.memory > WORKER_MEMORY:
        raise InputError(
            f"A worker would need about {cost.memory / 1e9:.1f} GB for this search, but at most "
            f"{WORKER_MEMORY / 1e9:.0f} GB is allowed. Use shorter segments or a smaller toplist."
        )
