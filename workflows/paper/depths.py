"""The depth table, and depth against cost."""

import numpy as np

from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.job import prepare
from bwdask.report.figures import new_figure
from workflows.paper import DAY, SETUPS, paper_search
from workflows.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.settings import Settings

CONFIDENCES = (0.9, 0.95, 0.99)


def depths(setup: str) -> list[float]:
    sensitivity = sensitivity_of(prepare(paper_search("P2", **SETUPS[setup])))
    return [sensitivity.depth(confidence) for confidence in CONFIDENCES]


def main(settings: Settings) -> None:
    rows = []
    for name in list(SETUPS)[: 1 if settings.quick else None]:
        pairs = zip(depths(name), SETUPS[name]["depth"], strict=True)
        rows.append([name, *(f"{ours:.1f} ({theirs}, {ours / theirs - 1:+.1%})" for ours, theirs in pairs)])
    settings.table("depths", ["Setup", *(f"{confidence:.0%} (paper, difference)" for confidence in CONFIDENCES)], rows)

    figure, panels = new_figure(2)
    for axes, name in zip(panels, ("I",) if settings.quick else ("I", "II"), strict=False):
        setup, points = SETUPS[name], []
        search = paper_search("P2", **setup)
        dataset = load_dataset(search)
        for mismatch in np.geomspace(0.025, 2.5, 2 if settings.quick else 11):
            job = prepare(search.replace(bank={"max_mismatch": mismatch}), dataset)
            count = closed_form_count(search.space, setup["n_segments"], setup["days"] * DAY, mismatch, 4)
            seconds = estimate_cost(job, quick=True).seconds["fast"], count * PAPER_SECONDS_A_TEMPLATE
            points.append([*np.divide(seconds, 3600), *map(sensitivity_of(job).depth, CONFIDENCES)])
        ours, theirs, *curves = np.transpose(points)
        for number, (confidence, curve) in enumerate(zip(CONFIDENCES, curves, strict=True)):
            axes.semilogx(ours, curve, f"C{number}-", label=f"{confidence:.0%}")
            axes.semilogx(theirs, curve, f"C{number}--")
        axes.set(
            title=f"P2, setup {name}'s segments", xlabel="core-hours: bwdask (solid), paper (dashed)", ylabel="depth"
        )
        axes.legend()
    settings.plot("depth-against-cost", figure)
