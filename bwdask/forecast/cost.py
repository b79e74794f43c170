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
from bwdask.engines.fast.frames import MOST_BYTES, Extent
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
# Units of the scan's work, fitted to timings: to pick 1,000 of 1e10 templates, and for one that is not screened.
_FILLING, _UNSCREENED = 4e8, 40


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
    _, layout, n_patches = choose_splits(setting, sheet)
    return {stage: amount * n_patches for stage, amount in layout.work().items()}, layout.memory, n_patches


def _frame_work(setting: Setting, sizes: BandSizes, extent: Extent) -> dict[str, float]:
    """For one frame or, where there is no room for frames, one anchor."""
    samples = setting.n_segments * max(1, setting.channels - 1) * (extent.length + extent.size / 2 + 4000)
    return {"anchor": samples, "series": sizes.series_work * max(0, 1 - SeriesCache.BUDGET / sizes.series_bytes)}


def _extent(setting: Setting, sheet: Sheet) -> Extent:
    return Extent.of(setting, sheet.period, 1.1 * setting.width + 100 / setting.span)


def sheet_work(
    setting: Setting, sizes: BandSizes, sheet: Sheet, paths: Paths | None = None, share: float = 1.0
) -> tuple[dict[str, float], float]:
    """The units of work in each stage for one sheet, and the bytes for its frame and one of its patches.

    The sheet is this `share` of a cell, whose layers use the same frames if they can.
    """
    work, memory, n_patches = tracked_work(Layout(setting, paths, sheet)) if paths else _plain_work(setting, sheet)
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
    """What a tile of so many templates does once, with sheets like this one: a first frame, and filling its toplist."""
    work = _frame_work(setting, sizes, _extent(setting, sheet))
    filling = _FILLING * (job.search.toplist.size / 1000) ** 0.6 * (n_templates / 1e10) ** 0.2
    return work if job.ranking.paths else work | {"scan": min(filling, n_templates * _UNSCREENED)}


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
            work, patch_memory = sheet_work(setting, sizes, sheet, job.ranking.paths, sheet.n_templates / count)
            scale = weight * count / sum(one.n_templates for one in sheets)
            for stage, amount in work.items():
                totals[stage] += amount * scale
            memory = max(memory, patch_memory)
        if sheets:
            tiles = tiling.tiles[band] / len(numbers)
            for stage, amount in tile_work(job, setting, sizes, sheets[0], weight * count / tiles).items():
                totals[stage] += amount * tiles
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
