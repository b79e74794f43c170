"""The fast engine against LAL at its best, a template, on one core: `make bench`.

bwdask is charged for a whole tile of the default size, from reading its SFT files to its toplist and histogram,
divided by the tile's bulk template count. LAL is charged for `ComputeFstat` alone.
"""

import argparse
import tempfile
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from benchmarks.cases import CASES, Case, on_files, print_header, print_row, typical_tile
from benchmarks.comparison import compare_engines
from benchmarks.lal_timing import lal_at_its_best
from benchmarks.stages import STAGES, peak_rates, stage_cells
from bwdask.bank.cell import Cell
from bwdask.bank.sheet import Sheet
from bwdask.bank.tiling import Tile
from bwdask.engines.fast.clock import stage_seconds
from bwdask.job import Job, prepare
from bwdask.search.fields import Interval
from bwdask.tasks.tiles import search_tile


def bulk_count(job: Job, tile: Tile, n_templates: int) -> float:
    """The tile's share of its cells' bulk count."""
    cells = [Cell(job.tiling.region, tile.freq, Interval(*edges)) for edges in pairwise(tile.asini_edges)]
    share = n_templates / cells[0].count() if tile.n_parts > 1 else 1
    return share * sum(cell.bulk_count() for cell in cells)


def accuracy(job: Job, band: int, sheet: Sheet) -> tuple[float, float]:
    """The rms error and bias in sigma. LAL gets six of the segments, and the bias is scaled up to all of them."""
    segments = job.dataset.segments
    some = segments[:: len(segments) // 6]
    fewer = replace(
        job, dataset=replace(job.dataset, segments=some), statistic=replace(job.statistic, n_segments=len(some))
    )
    if job.statistic.is_tracked:
        paths = job.statistic.paths
        # Paths need neighbouring segments.
        count = len(some)
        firsts = tuple(first for first in paths.firsts if first < count)
        paths = replace(paths, times=paths.times[:count], spans=paths.spans[:count], firsts=firsts)
        dataset = replace(job.dataset, segments=segments[:count])
        fewer = replace(fewer, dataset=dataset, statistic=replace(fewer.statistic, paths=paths))
    errors = compare_engines(fewer, band, sheet)[:, 0]
    bias = errors.mean() * np.sqrt(len(segments) / len(some))
    return float(np.hypot(errors.std(), bias)), float(bias)


def warm_up() -> None:
    """Load the compiled kernels, which a worker does once in its life."""
    for max_fdot in (0, 1e-10):
        search_tile(prepare(Case("", 2, 1, 0.1, 100, max_fdot=max_fdot).search(0.001)), 0, "fast")
    stage_seconds.clear()


def measure(case: Case, with_lal: bool) -> list[str]:
    """Print the case's row, and return its stages' cells."""
    with tempfile.TemporaryDirectory() as folder:
        job = on_files(case.search(), Path(folder))
        tile = typical_tile(job)
        stage_seconds.clear()
        result = search_tile(job, tile.number, "fast")
        bulk, stages = bulk_count(job, tile, result.n_templates), stage_cells(job, tile, result.seconds, stage_seconds)
        ours = result.seconds / bulk
        row = [case.name, f"{result.seconds:.0f}", f"{result.n_templates / bulk:.2f}", f"{ours * 1e9:.2f}"]
        if with_lal:
            sheet = max(tile.sheets(job.tiling.region), key=len)
            theirs, (rms, bias) = lal_at_its_best(job, sheet.dfreq), accuracy(job, tile.band, sheet)
            figures = theirs * 1e9, theirs / ours, case.target, theirs * result.n_templates / result.seconds
            row += [*(f"{figure:,.0f}" for figure in figures), f"{rms:.3f}", f"{bias:+.3f}"]
    print_row(*row)
    return stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--no-lal", action="store_true", help="time bwdask alone")
    arguments = parser.parse_args()
    warm_up()
    against = ["LAL (ns)", "Ratio", "Target", "Ratio for the real templates", "Error, rms (σ)", "Bias (σ)"]
    print_header("Case", "Tile (s)", "Real / bulk", "bwdask (ns)", *([] if arguments.no_lal else against))
    stages = {CASES[name].name: measure(CASES[name], not arguments.no_lal) for name in arguments.cases}
    print_header("Share of the time; of the peak rate", *STAGES)
    for name, cells in stages.items():
        print_row(name, *cells)
    print("\nPeak rates: {:.0f} G operations and {:.1f} GB a second.".format(*np.divide(peak_rates(), 1e9)))


if __name__ == "__main__":
    main()
