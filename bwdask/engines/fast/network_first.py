"""The network-first pass, for a rank such as log10BSGL that needs each detector's own sum2F.

Those are needed only where the network's sum2F is high, which in quiet data is at a few thousand templates of a tile.
So a patch is first searched for the network alone, and its loudest templates then get the detectors' values from
`detectors.py`. That costs far less than a fold and a cube for each detector. This module decides when it is worth
trying, and whether it was enough.
"""

from collections.abc import Callable
from copy import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.cost import patch_cost, stage_costs
from bwdask.engines.fast.layout import Layout
from bwdask.toplist.tally import Tally

# Nanoseconds for one sideband of one template, in one segment and detector. It is fixed, as `NOMINAL_COST` is.
_SIDEBAND_COST = 1.6
# The first round takes `_SPARE_FACTOR` times the templates that can enter the toplist, plus `_SPARE_TEMPLATES`, plus
# `_TEMPLATES_PER_SLOT` for each slot's peak. These choices affect only the speed: a later round takes any that remain.
_SPARE_FACTOR = 1.2
_SPARE_TEMPLATES = 20
_TEMPLATES_PER_SLOT = 8


def _sideband_sums_cost(layout: Layout, n_entering: Any) -> Any:
    """Nanoseconds for the detectors' values by sums over sidebands, if a number of templates enter the toplist.

    The numbers added to the counts stand for overheads. A typical template lies at 0.6 of the patch's radius.
    """
    setting = layout.setting
    n_sidebands = 2 * layout.reach(0.6 * layout.radius) + 10
    template_cost = _SIDEBAND_COST * n_sidebands * (setting.n_segments * (setting.channels - 1) + 15)
    return (_SPARE_FACTOR * n_entering + 100) * (template_cost if layout.can_keep_spectra else np.inf)


def _cubes_cost(layout: Layout) -> float:
    """Nanoseconds for the detectors' values by a fold and a cube for each."""
    costs = stage_costs(layout)
    return (layout.setting.channels - 1) * (patch_cost(layout) - costs["anchor"] - costs["scan"])


def network_first_pays(layout: Layout, n_entering: float) -> bool:
    """Whether the pass is the cheaper route, for a patch that is expected to bring a number of toplist entries."""
    return bool(_sideband_sums_cost(layout, n_entering) < _cubes_cost(layout))


def detectors_cost(layout: Layout, n_entering: NDArray) -> NDArray:
    """The nanoseconds that the detectors add to each of some patches in quiet data, by the cheaper route."""
    return np.minimum(_sideband_sums_cost(layout, n_entering), _cubes_cost(layout))


def network_tally_for(tally: Tally) -> Tally:
    """An empty tally by the network's sum2F, with room to spare for all templates that can count in another tally."""
    return Tally(tally.ranking.by_score(), 2 * tally.size + 500, least=tally.least_score)


def _most_promising(tally: Tally, entries: NDArray) -> NDArray:
    """Mark the entries that would count if no detector were loud by itself, and a few more. They come loudest first."""
    scores_to_beat = tally.ranking.screening_bound(tally.toplist["rank"]).score
    position_in_toplist = np.arange(len(entries)) + np.searchsorted(-scores_to_beat, -entries["score"])
    for_toplist = position_in_toplist < _SPARE_FACTOR * tally.size + _SPARE_TEMPLATES

    slots = tally.slots.of(entries)
    by_slot = np.argsort(slots, kind="stable")
    position_in_slot = np.empty_like(by_slot)
    position_in_slot[by_slot] = np.arange(by_slot.size) - np.searchsorted(slots[by_slot], slots[by_slot])
    for_peaks = (entries["score"] >= tally.least_peak) & (position_in_slot < _TEMPLATES_PER_SLOT)
    return for_toplist | for_peaks


def offer_with_detectors(tally: Tally, network: Tally, detector_sums: Callable[[NDArray], NDArray]) -> bool:
    """Offer the tally those entries of the `network`'s tally that can count, with their detectors' sum2F.

    `detector_sums` computes those, with shape (entries, detectors).

    Returns False, and leaves the tally as it was, if a template that missed the network's toplist could count too.
    That happens near a line or a loud signal.
    """
    trial = copy(tally)
    offers: list[tuple[NDArray, NDArray]] = []
    remaining = network.toplist[trial.may_count(network.toplist)]
    while len(remaining):
        # The first round raises the trial's floors, which rules out most of the other entries.
        is_chosen = np.ones(len(remaining), bool) if offers else _most_promising(trial, remaining)
        chosen = remaining[is_chosen]
        scores = np.column_stack([chosen["score"], detector_sums(chosen)])
        trial.offer(chosen, scores)
        offers.append((chosen, scores))
        remaining = remaining[~is_chosen]
        remaining = remaining[trial.may_count(remaining)]

    network_is_full = len(network.toplist) == network.size
    if network_is_full and network.toplist["score"][-1] >= trial.least_score:
        return False
    for templates, scores in offers:
        tally.offer(templates, scores)
    tally.histogram += network.histogram
    return True
