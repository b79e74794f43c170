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


def _matched(crosscorr: CrossCorr, others: list[StackSlide], steps: int, path: Path) -> list[list[float]]:
    """Each method's depth, and after that a StackSlide's setup. They are kept, so that timing again is quick."""
    if not path.exists():
        depth = crosscorr.depth(steps)
        setups = [(method, method.cheapest(depth)) for method in others]
        found = [[method.depth(setup, method.engine), *astuple(setup)] for method, setup in setups if setup]
        path.write_text(json.dumps([[depth], *found]))
    return json.loads(path.read_text())


def compare(contest: Contest, days: float, grids: list[int], folder: Path, is_timed: bool) -> None:
    crosscorr, others = (
        CrossCorr(contest, days * DAY),
        [StackSlide(contest, name, days * DAY) for name in ("lal", "fast")],
    )
    for steps in grids:
        found = _matched(crosscorr, others, steps, folder / f"{days:g}-{steps}.json")
        if len(setups := [Setup(*one[1:]) for one in found[1:]]) < len(others):
            print_row(f"{days:g} d", f"{BOX / steps:.2g} rad; {found[0][0]:.1f}", *["out of reach"] * 2, "", "")
            continue
        cells = [
            f"{setup}; {one[0]:.1f}" for setup, one in zip([f"{BOX / steps:.2g} rad", *setups], found, strict=True)
        ]
        if is_timed:
            seconds = [crosscorr.seconds(steps), *map(StackSlide.seconds, others, setups)]
            cells = [f"{cell}; {own:,.0f}" for cell, own in zip(cells, seconds, strict=True)]
            cells += [f"{theirs / seconds[-1]:,.0f}" for theirs in seconds[:-1]]
        print_row(f"{days:g} d", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equal_depth", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row, on 12 days of data")
    parser.add_argument("--days", type=float, nargs="+", default=[2, 10], help="limits on the segments")
    parser.add_argument("--no-timing", action="store_true", help="only find the setups and their depths")
    parser.add_argument("--output", type=Path, default=Path("output/equal_depth"), help="for the SFTs and setups")
    arguments = parser.parse_args()
    span, limits, grids = (12, [2], [2]) if arguments.quick else (120, arguments.days, [2, 4])
    contest = Contest.make(folder := arguments.output.absolute() / f"{span}-days", span)
    warm_up()
    methods = [f"{name}: setup; depth; seconds" for name in ("CrossCorr", "LAL StackSlide", "bwdask")]
    print_header("Limit", *methods, "CrossCorr / bwdask", "StackSlide / bwdask")
    for days in limits:
        compare(contest, days, grids, folder, not arguments.no_timing)


if __name__ == "__main__":
    main()
