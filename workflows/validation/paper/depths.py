"""The depth table, and depth against cost."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.job import prepare
from bwdask.report.figures import new_figure
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral, theoretical_losses
from workflows.validation.paper import DAY, SETUPS, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings

CONFIDENCES = (0.9, 0.95, 0.99)


def depths(setup: str) -> list[float]:
    sensitivity = sensitivity_of(prepare(paper_search("P2", **SETUPS[setup])))
    return [sensitivity.depth(confidence) for confidence in CONFIDENCES]


@cache
def _lone_detectors() -> NDArray:
    """The antenna matrix of H1 alone and of L1 alone, averaged over a day, for declinations even over the sky."""
    matrices, base = [], paper_search("P2", 1, 1, 0.1)
    for sine in (np.arange(12) + 0.5) / 6 - 1:
        data = load_dataset(base.replace(target={"dec": np.arcsin(sine)}))
        matrices += [antenna_integral(data, [name]) / data.live_time(name) for name in data.detectors]
    return np.array(matrices)


def as_octapps(n_segments: int, data_seconds: float, losses: NDArray) -> Sensitivity:
    """The population that OctApps takes by default: sources all over the sky, each seen by just one of the detectors.

    A network fills in its members' weak directions, so this has more faint signals than a real search.
    """
    return Sensitivity(n_segments, _lone_detectors() * data_seconds, losses)


def octapps_depths(setup: str) -> list[float]:
    n_segments, days, mismatch, _ = SETUPS[setup].values()
    sensitivity = as_octapps(n_segments, 2 * n_segments * days * DAY, theoretical_losses("Ans", 4, mismatch))
    return [sensitivity.depth(confidence) for confidence in CONFIDENCES]


def _table(settings: Settings) -> None:
    rows = []
    for name in list(SETUPS)[: 1 if settings.quick else None]:
        paper = SETUPS[name]["depth"]
        cells = [
            ", ".join(f"{ours:.1f} ({ours / theirs - 1:+.1%})" for ours, theirs in zip(values, paper, strict=True))
            for values in (depths(name), octapps_depths(name))
        ]
        rows.append([name, ", ".join(map(str, paper)), *cells])
    settings.table("depths", ["Setup", "Paper: 90, 95, 99%", "bwdask", "bwdask, with OctApps' population"], rows)


def main(settings: Settings) -> None:
    _table(settings)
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
