"""The templates, time and memory of a search, from a sample of its cells: seconds of work at any size."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.cell import Cell
from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.band import BandData, resampling_length
from bwdask.data.dataset import FULL_WING
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import choose_splits
from bwdask.engines.fast.series import OVERSAMPLING, SeriesCache, kept_band
from bwdask.engines.reference import BATCH_TEMPLATES
from bwdask.engines.tracking.layout import Layout
from bwdask.errors import InputError
from bwdask.forecast.rates import BUILT_IN_RATES, current_rates
from bwdask.forecast.tracked_cost import tracked_work
from bwdask.job import Job

_PYTHON_MEMORY = 350e6
_LAL_LOAD_ROWS = 10


@dataclass(frozen=True)
class Cost:
    """`band_work` has the units of each stage in each band, and `band_memory` the bytes that a worker needs there."""

    n_templates: float
    n_bulk: float
    band_work: dict[str, NDArray]
    band_memory: NDArray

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
    def seconds(self) -> dict[str, float]:
        return {name: float(seconds.sum()) for name, seconds in self.band_seconds.items()}


def _spread(count: int, most: int) -> list[int]:
    """The middles of up to `most` equal parts of range(count)."""
    parts = min(count, most)
    return [(2 * part + 1) * count // (2 * parts) for part in range(parts)]


class BandSizes:
    """The amounts of data that a band takes, from a sample of the segments."""

    def __init__(self, band: BandData) -> None:
        data = band.dataset
        segments = [data.segments[i] for i in _spread(len(data.segments), 12)]
        sfts = sum(len(track) for segment in data.segments for track in segment.tracks)
        spans = [sum(track.start[-1] - track.start[0] + data.tsft for track in one.tracks) for one in data.segments]
        bins = float(np.mean([len(data.bins(one, band.low, band.high, band.speed, FULL_WING)) for one in segments]))
        self.series_work = sfts * data.median_wing / 2 + sum(spans) / data.tsft * bins + 12_000 * len(spans)
        self.series_bytes = (
            8 * 1.15 * OVERSAMPLING * sum(spans) * np.mean([kept_band(band, one)[1] for one in segments])
        )
        self.loading_bytes = max(spans) / data.tsft * (bins + 2 * data.median_wing) * 8 * 7
        self._spans, self._span, self._rate = spans, data.longest_span, resampling_length(int(bins)) / data.tsft
        self._tracks = sum(len(segment.tracks) for segment in data.segments)

    def lal_row_work(self, dfreq: float) -> float:
        """Resampled points for one orbit, with the two FFTs' cost in the same unit."""
        duration = ceil(self._span * dfreq) / dfreq
        length = 2 ** ceil(np.log2(duration * self._rate))
        return length / duration * sum(self._spans) + 0.15 * length * self._tracks


def _plain_work(setting: Setting, sheet: Sheet) -> tuple[dict[str, float], float, float]:
    splits, layout, n_patches = choose_splits(setting, sheet)
    work = {stage: amount * n_patches for stage, amount in layout.work().items()}
    frequencies = layout.width / layout.node_dfreq + 40 * layout.blocks[0]
    planes = layout.nodes[1] * (np.count_nonzero(np.diff(sheet.asini)) + 1) * (splits[1] or 1)
    # The weights are fitted to timings. A row that skips nodes pays for blanking them, and a block for its set-up.
    each_row = layout.ratio[0] + 2 + 3 * (layout.ratio[1] > 1)
    work["scan"] = frequencies * (len(sheet) * each_row + 2 * int(planes)) + 1.5e6 * n_patches * layout.blocks[0]
    return work, layout.memory, n_patches


def sheet_work(
    setting: Setting, sizes: BandSizes, sheet: Sheet, paths: Paths | None = None
) -> tuple[dict[str, float], float]:
    """The units of work in each stage for one sheet, and the bytes for one of its patches."""
    work, memory, n_patches = tracked_work(Layout(setting, paths, sheet)) if paths else _plain_work(setting, sheet)
    work["series"] = n_patches * sizes.series_work * max(0, 1 - SeriesCache.BUDGET / sizes.series_bytes)
    loads = 0.25 + sheet.n_templates / BATCH_TEMPLATES
    work["lal"] = sizes.lal_row_work(sheet.dfreq) * (len(sheet) + _LAL_LOAD_ROWS * loads)
    return work, memory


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


def _band_cost(job: Job, band: int, n_cells: int, n_sheets: int) -> tuple[dict[str, float], float]:
    data, tiling = job.band_data(band), job.tiling
    setting, sizes = Setting.of(data, 1 + len(job.ranking.detectors)), BandSizes(data)
    totals = defaultdict(float, series=sizes.series_work)
    numbers, memory = _spread(int(tiling.cells[band]), n_cells), 0.0
    for cell in (tiling.cell(band, number) for number in numbers):
        weight, count, sheets = tiling.cells[band] / len(numbers), cell.count(), _sample_sheets(cell, n_sheets)
        totals["templates"] += weight * count
        totals["bulk"] += weight * cell.bulk_count()
        for sheet in sheets:
            work, patch_memory = sheet_work(setting, sizes, sheet, job.ranking.paths)
            scale = weight * count / sum(one.n_templates for one in sheets)
            for stage, amount in work.items():
                totals[stage] += amount * scale
            memory = max(memory, patch_memory)
    return totals, _PYTHON_MEMORY + min(sizes.series_bytes, SeriesCache.BUDGET) + sizes.loading_bytes + memory


def estimate_cost(job: Job, quick: bool = False) -> Cost:
    """Sample some bands, cells and sheets, and follow power laws in frequency between the bands."""
    n_bands, n_cells, n_sheets = (3, 2, 2) if quick else (10, 8, 3)
    last = job.tiling.n_bands - 1
    freq = job.tiling.band_edges[1:]
    bands = np.unique(
        np.minimum(last, np.searchsorted(freq, np.linspace(freq[0] ** 0.5, freq[-1] ** 0.5, n_bands) ** 2))
    )
    samples, memories = zip(*(_band_cost(job, int(band), n_cells, n_sheets) for band in bands), strict=True)
    totals = {
        key: np.exp(np.interp(np.log(freq), np.log(freq[bands]), np.log([one[key] + 1e-9 for one in samples])))
        for key in (*BUILT_IN_RATES, "templates", "bulk")
    }
    toplist = 6 * 8 * job.search.toplist.size * len(job.ranking.columns)
    memory = np.interp(freq, freq[bands], memories) + toplist
    return Cost(float(totals.pop("templates").sum()), float(totals.pop("bulk").sum()), totals, memory)


def require_fits_memory(cost: Cost) -> None:
    if cost.memory > WORKER_MEMORY:
        raise InputError(
            f"A worker would need about {cost.memory / 1e9:.1f} GB for this search, but at most "
            f"{WORKER_MEMORY / 1e9:.0f} GB is allowed. Use shorter segments or a smaller toplist."
        )
