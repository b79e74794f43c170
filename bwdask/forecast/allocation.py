"""A budget shared out over a band: the setup for each part that makes the mean logarithm of the depth greatest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.forecast.setups import Setup, Setups
from bwdask.search.model import Search


class Part(NamedTuple):
    """A search of one part of the band, its 90% depth under the stated wandering, and its core-hours."""

    search: Search
    depth: float
    core_hours: float


def choose(gains: NDArray, seconds: NDArray, budget: float) -> NDArray:
    """Each part's setup, from arrays of shape (setups, parts). The cheapest, if even they are over the budget."""
    parts = np.arange(gains.shape[1])
    chosen, low, high = np.argmin(seconds, axis=0), -40.0, 40.0
    # At one price for a second, every part buys what is worth it. Find the lowest price that the budget bears.
    for _ in range(60):
        bought = np.argmax(gains - np.exp(price := (low + high) / 2) * seconds / budget, axis=0)
        if seconds[bought, parts].sum() <= budget:
            chosen, high = bought, price
        else:
            low = price
    while (left := budget - seconds[chosen, parts].sum()) > 0:
        better = np.where(seconds - seconds[chosen, parts] <= left, gains - gains[chosen, parts], 0)
        if better.max() <= 0:
            break
        setup, part = np.unravel_index(np.argmax(better), better.shape)
        chosen[part] = setup
    return chosen


def _settled(setups: Setups, weights: NDArray, budget: float) -> list[Setup]:
    """Climb: try the neighbours of what is chosen until none is better, and cost the chosen ones in full."""
    fresh = setups.seeds()
    while True:
        for place in fresh:
            setups.add(place)
        if not (usable := [(place, setup) for place, setup in setups.known.items() if setup]):
            return []
        gains, seconds = np.outer(np.log([one.depth for _, one in usable]), weights), [one.seconds for _, one in usable]
        chosen = [usable[number] for number in choose(gains, np.array(seconds), budget)]
        fresh = sorted({near for place, _ in chosen for near in place.neighbours()} - set(setups.known))
        if not fresh:
            if all(setup.costed for _, setup in chosen):
                return [setup for _, setup in chosen]
            for place, setup in chosen:
                if not setup.costed:
                    setups.cost_fully(place, setup)


def allocate(search: Search, edges: NDArray, budget: float, longest: float | None) -> list[Part]:
    """A search for each part of the band between `edges` (Hz), within `budget` core-seconds in all."""
    chosen = _settled(Setups(search, edges, longest), np.diff(edges) if edges.size > 2 else np.ones(1), budget)
    hours = [float(setup.seconds[part]) / 3600 for part, setup in enumerate(chosen)]
    if not chosen or 3600 * sum(hours) > budget:
        cheapest = f" The cheapest found takes {sum(hours):.3g}." if chosen and np.isfinite(sum(hours)) else ""
        raise InputError(f"No setup fits {budget / 3600:g} core-hours.{cheapest} Narrow the space.")
    bands = ({"freq": edges[part : part + 2].tolist()} if edges.size > 2 else {} for part in range(len(chosen)))
    return [
        Part(setup.search.replace(space=band), setup.depth, own)
        for setup, band, own in zip(chosen, bands, hours, strict=True)
    ]
