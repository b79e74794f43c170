"""The depth that `optimise` buys for Sco X-1 in O4, and whether its searches would cost what it says.

Usage: python -m benchmarks.budgets [HOURS ...] [--tiles N] [--max-segment LIMIT ...]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

import bwdask
from benchmarks.cases import DAY, band_on_files, print_header, print_row
from benchmarks.speed import warm_up
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.forecast.band_sizes import BandSizes
from bwdask.forecast.rates import current_rates
from bwdask.forecast.work import cell_work
from bwdask.job import Job, prepare
from bwdask.tasks.tiles import search_tile

_O4 = Path(__file__).parents[1] / "workflows" / "scox1_o4.toml"
_CHANGES = {"space": {"freq": [25, 500]}, "toplist": {"rank_by": "log10BSGL"}}
# The number of random tiles whose cost is modelled.
_N_MODELLED = 400


def _modelled_seconds(job: Job, number: int) -> float:
    """What the forecast's model gives one tile, with its share of loading its band."""
    tile = job.tiling.tile(number)
    rates = current_rates()
    data = job.band_data(tile.band)
    setting = Setting.of(data, job.statistic.n_channels)
    sizes = BandSizes(data)
    _, first_cell, stop_cell = job.tiling.locate(np.array(number))
    cells_nanoseconds = 0.0
    for cell in range(first_cell, stop_cell):
        work = cell_work(job, tile.band, setting, sizes, job.tiling.cell(tile.band, cell), 1)[0]
        cells_nanoseconds += sum(work[stage] * rates[stage] for stage in rates if stage != "lal")
    loading_nanoseconds = rates["series"] * sizes.series_work / job.tiling.tiles[tile.band]
    return (cells_nanoseconds / tile.n_parts + loading_nanoseconds) / 1e9


def _timed_seconds(job: Job, number: int) -> float:
    """The same by the clock, from SFT files."""
    band = job.tiling.tile(number).band
    with tempfile.TemporaryDirectory() as folder:
        job = band_on_files(job, band, Path(folder))
        began = time.perf_counter()
        for segment in range(len(job.dataset.segments)):
            thread_workspace().series.get(job.band_data(band), segment)
        loading_seconds = time.perf_counter() - began
        return loading_seconds / job.tiling.tiles[band] + search_tile(job, number, "fast").seconds


def _relative_error_of_mean(values: np.ndarray) -> float:
    return np.std(values, ddof=1) / np.mean(values) / np.sqrt(values.size)


def measured_hours(job: Job, n_timed: int) -> tuple[float, float]:
    """A whole search's core-hours, from timing a number of its tiles; and the standard error.

    Tiles differ tenfold, so many are drawn at random and modelled. The timed tiles are picked from those, to stand for
    equal shares of the modelled time.
    """
    n_tiles = job.tiling.n_tiles
    strata = np.arange(_N_MODELLED) + np.random.default_rng(0).random(_N_MODELLED)
    drawn = (strata * n_tiles / _N_MODELLED).astype(int).tolist()
    modelled = np.array([_modelled_seconds(job, number) for number in drawn])
    picked = np.searchsorted(np.cumsum(modelled), (np.arange(n_timed) + 0.5) / n_timed * modelled.sum())
    ratios = np.array([_timed_seconds(job, drawn[index]) / modelled[index] for index in picked])
    hours = n_tiles * modelled.mean() * ratios.mean() / 3600
    relative_error = np.hypot(_relative_error_of_mean(modelled), _relative_error_of_mean(ratios))
    return float(hours), float(hours * relative_error)


def print_budget(search: bwdask.Search, hours: float, max_segment: str, n_timed: int) -> None:
    best = bwdask.optimise(search, hours, max_segment)
    plan = best.plan()
    timed = ""
    if n_timed:
        measured, error = measured_hours(prepare(best), n_timed)
        timed = f"{measured:,.0f} ± {error:,.0f}"
    segments = f"{plan.n_segments} × {best.segments.duration / DAY:.2g} d"
    depth = f"{plan.depth90:.1f}"
    print_row(f"{hours:,.0f}", max_segment, segments, best.bank.max_mismatch, depth, f"{plan.core_hours:,.0f}", timed)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", type=float, nargs="*", default=[1e3, 1e4])
    parser.add_argument("--tiles", type=int, default=6, help="how many of each search to time; 0 for none")
    parser.add_argument("--max-segment", nargs="+", default=["10 d"])
    arguments = parser.parse_args()
    search = bwdask.Search.from_file(_O4).replace(**_CHANGES)
    warm_up()
    print_header("Budget", "Limit", "Segments", "Mismatch", "Depth", "Forecast (core-hours)", "From timed tiles")
    for hours in arguments.hours:
        for max_segment in arguments.max_segment:
            print_budget(search, hours, max_segment, arguments.tiles)


if __name__ == "__main__":
    main()
