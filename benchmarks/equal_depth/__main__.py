"""Each row takes its depth from a setup of CrossCorr. The two StackSlides get their cheapest setups for that depth."""

import argparse
import json
from dataclasses import astuple
from pathlib import Path

from benchmarks.cases import DAY, print_header, print_row
from benchmarks.equal_depth.contest import BOX, Contest
from benchmarks.equal_depth.crosscorr import CrossCorr
from benchmarks.equal_depth.stackslide import Setup, StackSlide
from benchmarks.speed import warm_up


def _match_depth(crosscorr: CrossCorr, stackslides: list[StackSlide], steps: int, path: Path) -> list[list[float]]:
    """A row with CrossCorr's depth, and one for each StackSlide that can match it, with its depth and its setup.

    The rows are kept in a file, so that timing them again is quick.
    """
    if not path.exists():
        depth = crosscorr.depth(steps)
        rows = [[depth]]
        for method in stackslides:
            setup = method.cheapest(depth)
            if setup:
                rows.append([method.depth(setup, method.engine), *astuple(setup)])
        path.write_text(json.dumps(rows))
    return json.loads(path.read_text())


def compare(contest: Contest, days: float, grids: list[int], folder: Path, is_timed: bool) -> None:
    """Print a row for each of CrossCorr's grids, with segments of at most this many days."""
    crosscorr = CrossCorr(contest, days * DAY)
    stackslides = [StackSlide(contest, engine, days * DAY) for engine in ("lal", "fast")]
    for steps in grids:
        rows = _match_depth(crosscorr, stackslides, steps, folder / f"{days:g}-{steps}.json")
        depths = [row[0] for row in rows]
        setups = [Setup(*row[1:]) for row in rows[1:]]
        grid = f"{BOX / steps:.2g} rad"
        if len(setups) < len(stackslides):
            print_row(f"{days:g} d", f"{grid}; {depths[0]:.1f}", "out of reach", "out of reach", "", "")
            continue
        cells = [f"{setup}; {depth:.1f}" for setup, depth in zip([grid, *setups], depths, strict=True)]
        if is_timed:
            times = [crosscorr.seconds(steps), *map(StackSlide.seconds, stackslides, setups)]
            cells = [f"{cell}; {seconds:,.0f}" for cell, seconds in zip(cells, times, strict=True)]
            cells += [f"{seconds / times[-1]:,.0f}" for seconds in times[:-1]]
        print_row(f"{days:g} d", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equal_depth", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row, on 12 days of data")
    parser.add_argument("--days", type=float, nargs="+", default=[2, 10], help="limits on the segments")
    parser.add_argument("--no-timing", action="store_true", help="only find the setups and their depths")
    parser.add_argument("--output", type=Path, default=Path("output/equal_depth"), help="for the SFTs and setups")
    arguments = parser.parse_args()
    span = 12 if arguments.quick else 120
    limits = [2] if arguments.quick else arguments.days
    grids = [2] if arguments.quick else [2, 4]
    folder = arguments.output.absolute() / f"{span}-days"
    contest = Contest.make(folder, span)
    warm_up()
    methods = [f"{name}: setup; depth; seconds" for name in ("CrossCorr", "LAL StackSlide", "bwdask")]
    print_header("Limit", *methods, "CrossCorr / bwdask", "StackSlide / bwdask")
    for days in limits:
        compare(contest, days, grids, folder, not arguments.no_timing)


if __name__ == "__main__":
    main()
