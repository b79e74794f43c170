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
_DRAWN = 400


def _modelled_seconds(job: Job, number: int) -> float:
    """What the forecast's model gives this very tile, with its share of loading its band."""
    tile, rates = job.tiling.tile(number), current_rates()
    data, cells = job.band_data(tile.band), range(*job.tiling.locate(np.array(number))[1:])
    setting, sizes = Setting.of(data, 1 + len(job.statistic.detectors)), BandSizes(data)
    works = [cell_work(job, tile.band, setting, sizes, job.tiling.cell(tile.band, cell), 1)[0] for cell in cells]
    own = sum(work[stage] * rates[stage] for work in works for stage in rates if stage != "lal") / tile.n_parts
    return (own + rates["series"] * sizes.series_work / job.tiling.tiles[tile.band]) / 1e9


def _timed_seconds(job: Job, number: int) -> float:
    """The same by the clock, from SFT files."""
    with tempfile.TemporaryDirectory() as folder:
        band = job.tiling.tile(number).band
        job, began = band_on_files(job, band, Path(folder)), time.perf_counter()
        for segment in range(len(job.dataset.segments)):
            thread_workspace().series.get(job.band_data(band), segment)
        return (time.perf_counter() - began) / job.tiling.tiles[band] + search_tile(job, number, "fast").seconds


def measured_hours(job: Job, n_tiles: int) -> tuple[float, float]:
    """With its standard error.

    Tiles differ tenfold, so many are drawn at random and modelled. Some of those, which stand for equal shares of
    the modelled time, are then run.
    """
    total, random = job.tiling.n_tiles, np.random.default_rng(0)
    drawn = ((np.arange(_DRAWN) + random.random(_DRAWN)) * total / _DRAWN).astype(int).tolist()
    modelled = np.array([_modelled_seconds(job, number) for number in drawn])
    picked = np.searchsorted(np.cumsum(modelled), (np.arange(n_tiles) + 0.5) / n_tiles * modelled.sum())
    ratios = np.array([_timed_seconds(job, drawn[place]) / modelled[place] for place in picked])
    hours = total * modelled.mean() * ratios.mean() / 3600
    errors = (np.std(values, ddof=1) / np.mean(values) / np.sqrt(values.size) for values in (modelled, ratios))
    return float(hours), float(hours * np.hypot(*errors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", type=float, nargs="*", default=[1e3, 1e4])
    parser.add_argument("--tiles", type=int, default=6, help="how many of each search to time; 0 for none")
    parser.add_argument("--max-segment", nargs="+", default=["10 d"])
    arguments, search = parser.parse_args(), bwdask.Search.from_file(_O4).replace(**_CHANGES)
    warm_up()
    print_header("Budget", "Limit", "Segments", "Mismatch", "Depth", "Forecast (core-hours)", "From timed tiles")
    for hours in arguments.hours:
        for limit in arguments.max_segment:
            plan = (best := bwdask.optimise(search, hours, limit)).plan()
            timed = (
                "{:,.0f} ± {:,.0f}".format(*measured_hours(prepare(best), arguments.tiles)) if arguments.tiles else ""
            )
            setup = f"{plan.n_segments} × {best.segments.duration / DAY:.2g} d", best.bank.max_mismatch
            print_row(f"{hours:,.0f}", limit, *setup, f"{plan.depth90:.1f}", f"{plan.core_hours:,.0f}", timed)


if __name__ == "__main__":
    main()
