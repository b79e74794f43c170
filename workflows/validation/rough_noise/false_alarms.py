"""With no signal in the data, how often anything survives."""

import numpy as np

import bwdask
from workflows.validation.rough_noise.fresh_shapes import fresh_mixture
from workflows.validation.rough_noise.mixtures import Mixture, band_width, make_search, searched, usual_mixture
from workflows.validation.settings import Settings

_N_DATA_SETS = 20
# Hz/s: about the fastest wandering that one-day segments can track.
_MAX_FDOT = 4e-11


def _count_survivors(settings: Settings, name: str, mixture: Mixture, seeds: range, is_tracked: bool = False) -> int:
    """Search a data set for each seed, and follow up any survivor. Returns the number of data sets that had one."""
    n_with_survivors = 0
    n_signal_verdicts = 0
    unreliable_width = 0.0
    least_false_alarms = []
    for seed in seeds[: 1 if settings.quick else None]:
        search = make_search(settings, mixture, seed)
        if is_tracked:
            # A tracked template costs several hundred times as much, so there are fewer orbits.
            search = search.replace(
                wandering={"max_fdot": _MAX_FDOT}, space={"asini": [1.8, 1.82]}, bank={"max_mismatch": 0.5}
            )
        store = searched(settings, search, f"{name}-{seed}")
        candidates = bwdask.open_results(store, "candidates")
        least_false_alarms.append(candidates.attrs["least_false_alarm"])
        unreliable_width += sum(high - low for low, high in candidates.attrs["unreliable"])
        if np.any(candidates.veto == ""):
            n_with_survivors += 1
            n_signal_verdicts += int(np.sum(bwdask.follow_up(store, settings.client).verdict == "signal"))

    n_data_sets = len(least_false_alarms)
    unreliable_share = unreliable_width / (n_data_sets * band_width(settings))
    header = ["Data sets", "With a survivor", "Verdicts of signal", "Unreliable", "Median of the least false alarm"]
    row = [
        n_data_sets,
        n_with_survivors,
        n_signal_verdicts,
        f"{unreliable_share:.2%}",
        f"{np.median(least_false_alarms):.2f}",
    ]
    settings.table(name, header, [row])
    return n_with_survivors


def usual(settings: Settings) -> int:
    """The kinds of disturbance with which the method was developed."""
    return _count_survivors(settings, "usual", usual_mixture, range(_N_DATA_SETS))


def fresh(settings: Settings) -> int:
    """Other kinds, in other noise."""
    return _count_survivors(settings, "fresh", fresh_mixture, range(100, 100 + _N_DATA_SETS))


def tracked(settings: Settings) -> int:
    """The usual data sets, in a tracked search."""
    return _count_survivors(settings, "tracked", usual_mixture, range(_N_DATA_SETS), is_tracked=True)
