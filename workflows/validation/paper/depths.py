"""The depth table, and depth against cost."""

from functools import cache

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from bwdask.data.loading import load_dataset
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import prepare
from bwdask.report.figures import new_figure
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral, theoretical_losses
from workflows.validation.paper import DAY, SETUPS, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings

CONFIDENCES = (0.9, 0.95, 0.99)


def depths(setup: str) -> list[float]:
    """bwdask's forecast of a setup's depth, at each of CONFIDENCES."""
    sensitivity = sensitivity_of(prepare(paper_search("P2", **SETUPS[setup])))
    return [sensitivity.depth(confidence) for confidence in CONFIDENCES]


@cache
def _lone_detectors() -> NDArray:
    """The antenna matrix of H1 alone and of L1 alone, averaged over a day, for declinations even over the sky."""
    one_day = paper_search("P2", 1, 1, 0.1)
    matrices = []
    for sine in (np.arange(12) + 0.5) / 6 - 1:
        data = load_dataset(one_day.replace(target={"dec": np.arcsin(sine)}))
        matrices += [antenna_integral(data, [name]) / data.live_time(name) for name in data.detectors]
    return np.array(matrices)


def as_octapps(n_segments: int, data_seconds: float, losses: NDArray) -> Sensitivity:
    """The population that OctApps takes by default: sources all over the sky, each seen by just one of the detectors.

    A network fills in its members' weak directions, so this has more faint signals than a real search.
    """
    return Sensitivity(n_segments, _lone_detectors() * data_seconds, losses)


def octapps_depths(setup: str) -> list[float]:
    """The same depths as `depths`, for OctApps' population of signals."""
    n_segments, days, mismatch, _ = SETUPS[setup].values()
    sensitivity = as_octapps(n_segments, 2 * n_segments * days * DAY, theoretical_losses("Ans", 4, mismatch))
    return [sensitivity.depth(confidence) for confidence in CONFIDENCES]


def _beside_published(ours: list[float], published: list[float]) -> str:
    """A table's cell: our depths, each with its relative difference from the paper's."""
    pairs = zip(ours, published, strict=True)
    return ", ".join(f"{depth:.1f} ({depth / reference - 1:+.1%})" for depth, reference in pairs)


def _table(settings: Settings) -> None:
    rows = []
    for name in ["I"] if settings.quick else SETUPS:
        published = SETUPS[name]["depth"]
        for_network = _beside_published(depths(name), published)
        for_octapps = _beside_published(octapps_depths(name), published)
        rows.append([name, ", ".join(map(str, published)), for_network, for_octapps])
    settings.table("depths", ["Setup", "Paper: 90, 95, 99%", "bwdask", "bwdask, with OctApps' population"], rows)


def _draw_depth_against_cost(axes: Axes, name: str, n_points: int) -> None:
    """Vary a setup's mismatch, and draw its depths against bwdask's cost and against the paper's."""
    setup = SETUPS[name]
    search = paper_search("P2", **setup)
    dataset = load_dataset(search)
    our_hours = []
    paper_hours = []
    sensitivities = []
    for mismatch in np.geomspace(0.025, 2.5, n_points):
        job = prepare(search.replace(bank={"max_mismatch": mismatch}), dataset)
        count = closed_form_count(search.space, setup["n_segments"], setup["days"] * DAY, mismatch, 4)
        our_hours.append(estimate_cost(job, quick=True).seconds["fast"] / 3600)
        paper_hours.append(count * PAPER_SECONDS_A_TEMPLATE / 3600)
        sensitivities.append(sensitivity_of(job))
    for number, confidence in enumerate(CONFIDENCES):
        curve = [sensitivity.depth(confidence) for sensitivity in sensitivities]
        axes.semilogx(our_hours, curve, f"C{number}-", label=f"{confidence:.0%}")
        axes.semilogx(paper_hours, curve, f"C{number}--")
    axes.set(title=f"P2, setup {name}'s segments", xlabel="core-hours: bwdask (solid), paper (dashed)", ylabel="depth")
    axes.legend()


def main(settings: Settings) -> None:
    _table(settings)
    figure, (left, right) = new_figure(2)
    _draw_depth_against_cost(left, "I", 2 if settings.quick else 11)
    if not settings.quick:
        _draw_depth_against_cost(right, "II", 11)
    settings.plot("depth-against-cost", figure)
