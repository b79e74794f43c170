"""The time for one template on one core, by the fast engine and by LAL at its best: `make bench`.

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
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.job import Job, prepare
from bwdask.search.fields import Interval
from bwdask.tasks.tiles import search_tile

# LAL would take too long for every segment, so the error is measured in about this many.
_COMPARED_SEGMENTS = 6
_OWN_COLUMNS = ("Case", "Tile (s)", "Real / bulk", "bwdask (ns)")
_LAL_COLUMNS = ("LAL (ns)", "Ratio", "Target", "Ratio for the real templates", "Error, rms (σ)", "Bias (σ)")


def bulk_count(job: Job, tile: Tile, n_templates: int) -> float:
    """The tile's share of its cells' bulk count, which leaves out the padding."""
    cells = [Cell(job.tiling.region, tile.freq, Interval(*edges)) for edges in pairwise(tile.asini_edges)]
    share = n_templates / cells[0].count() if tile.n_parts > 1 else 1
    return share * sum(cell.bulk_count() for cell in cells)


def _with_few_segments(job: Job) -> Job:
    """The job with a few segments: spread through the data or, since paths need neighbours, the first ones."""
    segments = job.dataset.segments[:: len(job.dataset.segments) // _COMPARED_SEGMENTS]
    count = len(segments)
    statistic = replace(job.statistic, n_segments=count)
    if statistic.is_tracked:
        segments = job.dataset.segments[:count]
        paths = statistic.paths
        firsts = tuple(first for first in paths.firsts if first < count)
        paths = replace(paths, times=paths.times[:count], spans=paths.spans[:count], firsts=firsts)
        statistic = replace(statistic, paths=paths)
    return replace(job, dataset=replace(job.dataset, segments=segments), statistic=statistic)


def accuracy(job: Job, band: int, sheet: Sheet) -> tuple[float, float]:
    """The rms error and the bias against LAL, in sigma. The bias of a few segments is scaled up to all of them."""
    shorter = _with_few_segments(job)
    errors = compare_engines(shorter, band, sheet)[:, 0]
    bias = errors.mean() * np.sqrt(len(job.dataset.segments) / len(shorter.dataset.segments))
    return float(np.hypot(errors.std(), bias)), float(bias)


def warm_up() -> None:
    """Load the compiled kernels, which a worker does once in its life."""
    for max_fdot in (0, 1e-10):
        search_tile(prepare(Case("", 2, 1, 0.1, 100, max_fdot=max_fdot).search(0.001)), 0, "fast")


def measure(case: Case, with_lal: bool) -> list[str]:
    """Print the case's row of the first table, and return its cells of the table of stages."""
    stage_seconds = thread_workspace().clock.seconds
    with tempfile.TemporaryDirectory() as folder:
        job = on_files(case.search(), Path(folder))
        tile = typical_tile(job)
        stage_seconds.clear()
        result = search_tile(job, tile.number, "fast")
        stages = stage_cells(job, tile, result.seconds, stage_seconds)
        n_bulk = bulk_count(job, tile, result.n_templates)
        our_seconds = result.seconds / n_bulk
        row = [case.name, f"{result.seconds:.0f}", f"{result.n_templates / n_bulk:.2f}", f"{our_seconds * 1e9:.2f}"]
        if with_lal:
            sheet = max(tile.sheets(job.tiling.region), key=len)
            lal_seconds = lal_at_its_best(job, sheet.dfreq)
            rms, bias = accuracy(job, tile.band, sheet)
            real_ratio = lal_seconds * result.n_templates / result.seconds
            row += [
                f"{value:,.0f}" for value in (lal_seconds * 1e9, lal_seconds / our_seconds, case.target, real_ratio)
            ]
            row += [f"{rms:.3f}", f"{bias:+.3f}"]
    print_row(*row)
    return stages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=f"any of {', '.join(CASES)}")
    parser.add_argument("--no-lal", action="store_true", help="time bwdask alone")
    arguments = parser.parse_args()
    cases = [CASES[name] for name in arguments.cases]
    warm_up()
    print_header(*_OWN_COLUMNS, *(() if arguments.no_lal else _LAL_COLUMNS))
    stages = [measure(case, with_lal=not arguments.no_lal) for case in cases]
    print_header("Share of the time; of the peak rate", *STAGES)
    for case, cells in zip(cases, stages, strict=True):
        print_row(case.name, *cells)
    operations, n_bytes = peak_rates()
    print(f"\nPeak rates: {operations / 1e9:.0f} G operations and {n_bytes / 1e9:.1f} GB a second.")


if __name__ == "__main__":
    main()
