"""The work and the memory of a sheet, a tile and a cell. The statistic supplies what is its own.

Work is counted for each stage, in the units of `rates.py`. The coefficients here are rough. docs/validation.md compares
the forecasts that they give with real runs.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bwdask.bank.cell import Cell
from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.frames import MOST_BYTES, Extent
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.series import SeriesCache
from bwdask.engines.reference import BATCH_TEMPLATES
from bwdask.forecast.band_sizes import BandSizes
from bwdask.job import Job
from bwdask.statistics.base import Statistic

# Each series in a frame costs as much as this many samples, whatever its length.
_FRAME_OVERHEAD = 4000
# A frame's spectra are `_FRAME_WIDENING` times as wide as the band, plus `_FRAME_SPARE_BINS` bins of a segment.
_FRAME_WIDENING = 1.1
_FRAME_SPARE_BINS = 100
# Each time that the `lal` engine loads the data, it spends as much as on this many orbits.
_LAL_LOAD_ROWS = 10
# It loads once for each batch of templates, and about this many times more for each sheet.
_LAL_LOADS_A_SHEET = 0.25
# Steps of the golden ratio spread samples evenly, and never line up with a cell's layers.
_GOLDEN_STEP = 0.6180339887
# Some sheets are empty, so up to this many are tried for each that is wanted.
_TRIES_A_SHEET = 20


class Demand(NamedTuple):
    """Units of `work` in each stage, and the bytes of `memory` for a frame and one of its patches."""

    work: dict[str, float]
    memory: float


def _frame_extent(setting: Setting, sheet: Sheet) -> Extent:
    width = _FRAME_WIDENING * setting.width + _FRAME_SPARE_BINS / setting.span
    return Extent.of(setting, sheet.period, width)


def _frame_work(setting: Setting, sizes: BandSizes, extent: Extent) -> dict[str, float]:
    """Return the work of making one frame or, where there is no room for frames, one anchor."""
    n_series = setting.n_segments * max(1, setting.channels - 1)
    # The series that do not fit in the cache are made again for each frame.
    uncached_share = max(0, 1 - SeriesCache.BUDGET / sizes.series_bytes)
    return {
        "anchor": n_series * (extent.wide_length + extent.narrow_length / 2 + _FRAME_OVERHEAD),
        "series": sizes.series_work * uncached_share,
    }


def _n_frames(setting: Setting, sheet: Sheet, extent: Extent, share_of_cell: float) -> float:
    """Estimate how many frames a sheet needs, from its size in radians of the wave's phase."""
    asini_span = np.ptp(sheet.asini)
    tasc_span = 2 * np.pi * np.ptp(sheet.tasc) / sheet.period * sheet.asini[-1]
    along_asini = 2 * np.pi * setting.freq * asini_span / extent.reach
    along_tasc = 2 * np.pi * setting.freq * tasc_span / extent.reach
    if max(along_asini, along_tasc) < 1:
        # One frame holds the sheet, and so serves the cell's other layers too.
        return share_of_cell * along_asini
    return (1 + along_asini) * (1 + along_tasc)


def sheet_work(
    statistic: Statistic, setting: Setting, sizes: BandSizes, sheet: Sheet, share_of_cell: float = 1.0
) -> Demand:
    """Return what one sheet takes. It has `share_of_cell` of its cell's templates."""
    work, memory, n_anchors = statistic.sheet_work(setting, sheet)
    extent = _frame_extent(setting, sheet)
    n_frames = n_anchors
    if extent.n_bytes(setting) <= MOST_BYTES:
        n_frames = min(n_anchors, _n_frames(setting, sheet, extent, share_of_cell))
        memory += extent.n_bytes(setting)
    for stage, amount in _frame_work(setting, sizes, extent).items():
        work[stage] = work.get(stage, 0) + n_frames * amount

    n_lal_loads = _LAL_LOADS_A_SHEET + sheet.n_templates / BATCH_TEMPLATES
    work["lal"] = sizes.lal_row_work(sheet.dfreq) * (len(sheet) + _LAL_LOAD_ROWS * n_lal_loads)
    return Demand(work, memory)


def tile_work(job: Job, setting: Setting, sizes: BandSizes, sheet: Sheet, n_templates: float) -> dict[str, float]:
    """Return the work that a tile does only once: its first frame, and filling its toplist.

    The tile has `n_templates` templates, in sheets like this one.
    """
    first_frame = _frame_work(setting, sizes, _frame_extent(setting, sheet))
    return first_frame | job.statistic.toplist_work(setting, sheet, job.search.toplist.size, n_templates)


def _sample_sheets(cell: Cell, count: int) -> list[Sheet]:
    """Pick `count` sheets that are spread evenly through a cell, or all of them if it has no more."""
    if cell.n_sheets <= count:
        return list(cell.sheets())
    sheets: list[Sheet] = []
    for attempt in range(_TRIES_A_SHEET * count):
        number = int((0.5 + attempt * _GOLDEN_STEP) % 1 * cell.n_sheets)
        sheets += cell.sheets(range(number, number + 1))
        if len(sheets) >= count:
            break
    return sheets


def cell_work(job: Job, band: int, setting: Setting, sizes: BandSizes, cell: Cell, n_sheets: int) -> Demand:
    """Estimate what a cell takes, with its share of its tiles' own work, from a sample of `n_sheets` sheets.

    Beside the stages, `work` has the cell's number of templates with padding, "templates", and without, "bulk".
    """
    n_templates = cell.count()
    totals = defaultdict(float, templates=n_templates, bulk=cell.bulk_count())
    memory = 0.0
    sheets = _sample_sheets(cell, n_sheets)
    if not sheets:
        return Demand(totals, memory)

    n_sampled = sum(sheet.n_templates for sheet in sheets)
    for sheet in sheets:
        demand = sheet_work(job.statistic, setting, sizes, sheet, sheet.n_templates / n_templates)
        for stage, amount in demand.work.items():
            totals[stage] += amount * n_templates / n_sampled
        memory = max(memory, demand.memory)

    tiles_per_cell = job.tiling.tiles[band] / job.tiling.cells[band]
    for stage, amount in tile_work(job, setting, sizes, sheets[0], n_templates / tiles_per_cell).items():
        totals[stage] += amount * tiles_per_cell
    return Demand(totals, memory)
