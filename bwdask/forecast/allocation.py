"""A budget shared out over a band: the setup for each part that makes the mean logarithm of the depth greatest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.forecast.setups import Setup, SetupGrid
from bwdask.search.model import Search

# The logarithm of the whole budget's price is sought between minus and plus this, by this many bisections. Both are
# far more than is needed.
_LOG_PRICE_RANGE = 40.0
_N_BISECTIONS = 60


class Part(NamedTuple):
    """A search of one part of the band, its 90% depth under the stated wandering, and its core-hours."""

    search: Search
    depth: float
    core_hours: float


def _choose_at_one_price(gains: NDArray, seconds: NDArray, budget: float) -> NDArray:
    """Let each part buy the setup whose gain most exceeds its cost, at the lowest price that keeps within the budget.

    The price of a second is the Lagrange multiplier of the budget.
    """
    parts = np.arange(gains.shape[1])
    chosen = np.argmin(seconds, axis=0)
    too_low = -_LOG_PRICE_RANGE
    high_enough = _LOG_PRICE_RANGE
    for _ in range(_N_BISECTIONS):
        log_price = (too_low + high_enough) / 2
        bought = np.argmax(gains - np.exp(log_price) * seconds / budget, axis=0)
        if seconds[bought, parts].sum() <= budget:
            chosen = bought
            high_enough = log_price
        else:
            too_low = log_price
    return chosen


def choose(gains: NDArray, seconds: NDArray, budget: float) -> NDArray:
    """Choose a setup for each part, for the greatest total gain within `budget` seconds.

    `gains` and `seconds` have the shape (setups, parts). If even the cheapest are over the budget, they are chosen.
    """
    parts = np.arange(gains.shape[1])
    chosen = _choose_at_one_price(gains, seconds, budget)
    # Spend what is left on the best affordable upgrade, again and again.
    while True:
        seconds_left = budget - seconds[chosen, parts].sum()
        if seconds_left <= 0:
            return chosen
        is_affordable = seconds - seconds[chosen, parts] <= seconds_left
        improvements = np.where(is_affordable, gains - gains[chosen, parts], 0)
        if improvements.max() <= 0:
            return chosen
        setup, part = np.unravel_index(np.argmax(improvements), improvements.shape)
        chosen[part] = setup


def _climb(grid: SetupGrid, part_weights: NDArray, budget: float) -> list[Setup]:
    """Choose a setup for each part, try their neighbours, and choose again, until the choice stays.

    The choice is final only when its costs are full estimates. Returns nothing if no setup is usable.
    """
    untried = grid.starting_points()
    while True:
        for point in untried:
            grid.try_point(point)
        usable = [(point, setup) for point, setup in grid.tried.items() if setup]
        if not usable:
            return []
        gains = np.outer(np.log([setup.depth for _, setup in usable]), part_weights)
        seconds = np.array([setup.seconds for _, setup in usable])
        chosen = [usable[number] for number in choose(gains, seconds, budget)]

        neighbours = {neighbour for point, _ in chosen for neighbour in point.neighbours()}
        untried = sorted(neighbours - grid.tried.keys())
        if untried:
            continue
        if all(setup.is_fully_costed for _, setup in chosen):
            return [setup for _, setup in chosen]
        for point, setup in chosen:
            if not setup.is_fully_costed:
                grid.cost_fully(point, setup)


def allocate(search: Search, edges: NDArray, budget: float, longest: float | None) -> list[Part]:
    """Choose a search for each part of the band between `edges` (Hz), within `budget` core-seconds in all.

    No segment is longer than `longest` s.
    """
    is_divided = edges.size > 2
    # An undivided band may have no width.
    part_weights = np.diff(edges) if is_divided else np.ones(1)
    setups = _climb(SetupGrid(search, edges, longest), part_weights, budget)

    parts = []
    for number, setup in enumerate(setups):
        space = {"freq": edges[number : number + 2].tolist()} if is_divided else {}
        parts.append(Part(setup.search.replace(space=space), setup.depth, float(setup.seconds[number]) / 3600))

    core_hours = sum(part.core_hours for part in parts) if parts else np.inf
    if 3600 * core_hours > budget:
        cheapest = f" The cheapest found takes {core_hours:.3g}." if np.isfinite(core_hours) else ""
        raise InputError(f"No setup fits {budget / 3600:g} core-hours.{cheapest} Narrow the space.")
    return parts
