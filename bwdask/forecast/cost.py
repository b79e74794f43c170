"""The templates, time and memory of a search, from a sample of its cells: seconds of work at any size."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.cell import Cell
from bwdask.bank.sheet import Sheet
from bwdask.bank.tiling import Tiling
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.engines.fast.frames import MOST_BYTES, Extent
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.series import SeriesCache
from bwdask.engines.reference import BATCH_TEMPLATES
from bwdask.errors import InputError
from bwdask.forecast.band_sizes import BandSizes, closing_work, spread
from bwdask.forecast.rates import BUILT_IN_RATES, current_rates
from bwdask.job import Job
from bwdask.statistics.base import Statistic

_PYTHON_MEMORY = 350e6
_LAL_LOAD_ROWS = 10


@dataclass(frozen=True)
class Cost:
    """`band_work` has the units of each stage in each band, and `band_memory` the bytes that a worker needs there.

    `check_work` has those of the check at the end.
    """

    n_templates: float
    n_bulk: float
    band_work: dict[str, NDArray]
    band_memory: NDArray
    check_work: dict[str, float]

    @property
    def memory(self) -> float:
        return float(self.band_memory.max())

    @cached_property
    def band_seconds(self) -> dict[str, NDArray]:
        """Each band's time on one core, for each engine."""
        rates = current_rates()
        stages = {stage: self.band_work[stage] * rates[stage] / 1e9 for stage in rates}
        return {"lal": stages.pop("lal"), "fast": np.sum(list(stages.values()), axis=0)}

    @property
    def check_seconds(self) -> float:
        rates = current_rates()
        return sum(amount * rates[stage] / 1e9 for stage, amount in self.check_work.items())

    @property
    def seconds(self) -> dict[str, float]:
        return {name: float(seconds.sum()) + self.check_seconds for name, seconds in self.band_seconds.items()}


def _frame_work(setting: Setting, sizes: BandSizes, extent: Extent) -> dict[str, float]:
    """For one frame or, where there is no room for frames, one anchor."""
    samples = setting.n_segments * max(1, setting.channels - 1) * (extent.length + extent.size / 2 + 4000)
    return {"anchor": samples, "series": sizes.series_work * max(0, 1 - SeriesCache.BUDGET / sizes.series_bytes)}


def _extent(setting: Setting, sheet: Sheet) -> Extent:
    return Extent.of(setting, sheet.period, 1.1 * setting.width + 100 / setting.span)


def sheet_work(
    statistic: Statistic, setting: Setting, sizes: BandSizes, sheet: Sheet, share: float = 1.0
) -> tuple[dict[str, float], float]:
    """The units of work in each stage for one sheet, and the bytes for its frame and one of its patches.

    The sheet is this `share` of a cell, whose layers use the same frames if they can.
    """
    work, memory, n_patches = statistic.sheet_work(setting, sheet)
    extent, frames = _extent(setting, sheet), n_patches
    if (frame_bytes := extent.n_bytes(setting)) <= MOST_BYTES:
        spans = np.array([np.ptp(sheet.asini), 2 * np.pi * np.ptp(sheet.tasc) / sheet.period * sheet.asini[-1]])
        across, up = 2 * np.pi * setting.freq * spans / extent.reach
        frames = min(n_patches, share * across if max(across, up) < 1 else (1 + across) * (1 + up))
        memory += frame_bytes
    for stage, amount in _frame_work(setting, sizes, extent).items():
        work[stage] = work.get(stage, 0) + frames * amount
    loads = 0.25 + sheet.n_templates / BATCH_TEMPLATES
    work["lal"] = sizes.lal_row_work(sheet.dfreq) * (len(sheet) + _LAL_LOAD_ROWS * loads)
    return work, memory


def tile_work(job: Job, setting: Setting, sizes: BandSizes, sheet: Sheet, n_templates: float) -> dict[str, float]:
    """What a tile of so many templates does once, with sheets like this one: a first frame, and filling its toplist.

    That includes the detectors' own sums, where the ranking needs them.
    """
    work = _frame_work(setting, sizes, _extent(setting, sheet))
    return work | job.statistic.toplist_work(setting, sheet, job.search.toplist.size, n_templates)


def _sample_sheets(cell: Cell, count: int) -> list[Sheet]:
    """Sheets spread evenly through a cell. The golden ratio keeps them from lining up with its layers."""
    if cell.n_sheets <= count:
        return list(cell.sheets())
    found: list[Sheet] = []
    for attempt in range(20 * count):
        number = int((0.5 + attempt * 0.6180339887) % 1 * cell.n_sheets)
        found += cell.sheets(range(number, number + 1))
        if len(found) >= count:
            break
    return found


def _alike(tiling: Tiling, band: int) -> Iterator[range]:
    """A band's cells, in runs whose lattices span the same axes. The cost can jump tenfold from one to the next."""
    axes, cells = cache(lambda number: tiling.cell(band, number).axes), range(tiling.cells[band])

    def differs(number: int) -> bool:
        return axes(number) != axes(cells[0])

    while cells:
        count = bisect_left(cells, True, key=differs) if differs(cells[-1]) else len(cells)
        yield cells[:count]
        cells = cells[count:]


def cell_work(
    job: Job, band: int, setting: Setting, sizes: BandSizes, cell: Cell, n_sheets: int
) -> tuple[dict[str, float], float]:
    """A cell's templates and units of work, with its share of its tiles' own; and bytes, as for `sheet_work`."""
    count, memory = cell.count(), 0.0
    sheets, totals = _sample_sheets(cell, n_sheets), defaultdict(float, templates=count, bulk=cell.bulk_count())
    for sheet in sheets:
        work, patch_memory = sheet_work(job.statistic, setting, sizes, sheet, sheet.n_templates / count)
        for stage, amount in work.items():
            totals[stage] += amount * count / sum(one.n_templates for one in sheets)
        memory = max(memory, patch_memory)
    if sheets:
        tiles = job.tiling.tiles[band] / job.tiling.cells[band]
        for stage, amount in tile_work(job, setting, sizes, sheets[0], count / tiles).items():
            totals[stage] += amount * tiles
    return totals, memory


def _band_cost(job: Job, band: int, n_cells: int, n_sheets: int) -> tuple[dict[str, float], float]:
    data, tiling, memory = job.band_data(band), job.tiling, 0.0
    setting, sizes = Setting.of(data, 1 + len(job.statistic.detectors)), BandSizes(data)
    totals = defaultdict(float, series=sizes.series_work)
    for cells in _alike(tiling, band):
        places = spread(len(cells), ceil(n_cells * len(cells) / tiling.cells[band]))
        for place in places:
            work, patch_memory = cell_work(job, band, setting, sizes, tiling.cell(band, cells[place]), n_sheets)
            for stage, amount in work.items():
                totals[stage] += amount * len(cells) / len(places)
            memory = max(memory, patch_memory)
    return totals, _PYTHON_MEMORY + min(sizes.series_bytes, SeriesCache.BUDGET) + sizes.loading_bytes + memory


def estimate_cost(job: Job, quick: bool = False) -> Cost:
    """Sample some bands, cells and sheets, and follow power laws in frequency between the bands."""
    (n_bands, n_cells, n_sheets), freq = (3, 2, 2) if quick else (12, 6, 3), job.tiling.band_edges[1:]
    # They lie closest at the top, where most of the cost is.
    roots = np.interp(np.sin(np.linspace(0, np.pi / 2, n_bands)), [0, 1], np.sqrt(freq[[0, -1]]))
    bands = np.unique([0, *np.searchsorted(freq, roots[1:-1] ** 2).clip(max=freq.size - 1), freq.size - 1])
    samples, memories = zip(*(_band_cost(job, int(band), n_cells, n_sheets) for band in bands), strict=True)
    totals = {
        key: np.exp(np.interp(np.log(freq), np.log(freq[bands]), np.log([one[key] + 1e-9 for one in samples])))
        for key in (*BUILT_IN_RATES, "templates", "bulk")
    }
    toplist = 6 * job.search.toplist.size * job.statistic.dtype.itemsize
    memory = np.interp(freq, freq[bands], memories) + toplist
    return Cost(
        float(totals.pop("templates").sum()), float(totals.pop("bulk").sum()), totals, memory, closing_work(job)
    )


def require_fits_memory(cost: Cost) -> None:
    if cost.memory > WORKER_MEMORY:
        raise InputError(
            f"A worker would need about {cost.memory / 1e9:.1f} GB for this search, but at most "
            f"{WORKER_MEMORY / 1e9:.0f} GB is allowed. Use shorter segments or a smaller toplist."
        )
