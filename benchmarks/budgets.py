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
from bwdask.engines.fast.series import series_cache
from bwdask.engines.tasks import search_tile
from bwdask.forecast.cost import estimate_cost
from bwdask.job import Job, prepare

_O4 = Path(__file__).parents[1] / "workflows" / "scox1_o4.toml"


def _band_seconds(job: Job, band: int, place: float) -> float:
    """From loading the band's SFT files, and from the tile that is this far through its tiles."""
    with tempfile.TemporaryDirectory() as folder:
        job, count, began = band_on_files(job, band, Path(folder)), job.tiling.tiles[band], time.perf_counter()
        for number in range(len(job.dataset.segments)):
            series_cache.get(job.band_data(band), number)
        loading = time.perf_counter() - began
        return loading + count * search_tile(job, int(job.tiling.first_tiles[band] + place * count), "fast").seconds


def measured_hours(job: Job, n_tiles: int) -> tuple[float, float]:
    """With its standard error. Each sampled tile stands for an equal share of the forecast time."""
    forecast, middles = estimate_cost(job).band_seconds["fast"], (np.arange(n_tiles) + 0.5) / n_tiles
    bands = np.searchsorted(np.cumsum(forecast), middles * forecast.sum()).tolist()
    # The tiles lie evenly through asini too, in an order that has nothing to do with their frequencies.
    places = np.random.default_rng(0).permutation(middles)
    ratios = [_band_seconds(job, band, place) / forecast[band] for band, place in zip(bands, places, strict=True)]
    hours = np.array(ratios) * forecast.sum() / 3600
    return float(hours.mean()), float(hours.std(ddof=1) / np.sqrt(n_tiles))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("hours", type=float, nargs="*", default=[1e3, 1e4])
    parser.add_argument("--tiles", type=int, default=8, help="how many of each search to time; 0 for none")
    parser.add_argument("--max-segment", nargs="+", default=["10 d"])
    arguments, search = parser.parse_args(), bwdask.Search.from_file(_O4).replace(space={"freq": [25, 500]})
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
