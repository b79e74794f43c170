"""Each row takes its depth from a setup of CrossCorr. The two StackSlides get their cheapest setups for that depth."""

import argparse
from pathlib import Path

from benchmarks.cases import DAY, print_header, print_row
from benchmarks.equal_depth.contest import BOX, Contest
from benchmarks.equal_depth.crosscorr import CrossCorr
from benchmarks.equal_depth.stackslide import StackSlide
from benchmarks.speed import warm_up


def compare(contest: Contest, coherence: float, grids: list[int]) -> None:
    crosscorr = CrossCorr(contest, coherence)
    lal, fast = (StackSlide(contest, name, coherence) for name in ("lal", "fast"))
    for steps in grids:
        depth = crosscorr.depth(steps)
        setups = [method.cheapest(depth) for method in (lal, fast)]
        theirs, ours = [crosscorr.seconds(steps), lal.seconds(setups[0])], fast.seconds(setups[1])
        print_row(
            f"{coherence / DAY:g} d",
            f"{BOX / steps:.2g} rad; {depth:.1f}; {theirs[0]:,.0f}",
            f"{setups[0]}; {lal.depth(setups[0], 'lal'):.1f}; {theirs[1]:,.0f}",
            f"{setups[1]}; {fast.depth(setups[1], 'fast'):.1f}; {ours:,.1f}",
            *(f"{seconds / ours:,.0f}" for seconds in theirs),
        )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.equal_depth", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one row, on 12 days of data")
    parser.add_argument("--days", type=float, nargs="+", default=[2, 10], help="limits on the segments")
    parser.add_argument("--output", type=Path, default=Path("output/equal_depth"), help="where the SFTs are kept")
    arguments = parser.parse_args()
    days = 12 if arguments.quick else 120
    contest = Contest.make(arguments.output.absolute() / f"{days}-days", days)
    warm_up()
    methods = [f"{name}: setup; depth; seconds" for name in ("CrossCorr", "LAL StackSlide", "bwdask")]
    print_header("Limit", *methods, "CrossCorr / bwdask", "StackSlide / bwdask")
    for limit in [2] if arguments.quick else arguments.days:
        compare(contest, limit * DAY, [2] if arguments.quick else [2, 4])


if __name__ == "__main__":
    main()
