"""Where two searches of a campaign meet, one signal shows in both. It is kept only where it is loudest.

The louder search's survivor is handed to the other as a *foreign signal*. That search then finds its candidates again,
and treats the foreign signal as one of its own: it absorbs its sidebands, and is subtracted from its neighbours.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bwdask.bank.templates import TEMPLATE, make_templates
from bwdask.candidates.significance import ForeignSignal
from bwdask.data.dataset import EARTH_SPEED
from bwdask.data.subtraction import FoundSignal
from bwdask.search.campaign import band_of, is_same_star
from bwdask.statistics.registry import score_in
from bwdask.store.campaign import CampaignStore
from bwdask.store.provenance import stored_noise_law
from bwdask.store.reading import group_attrs, read_group

# Hz beyond twice its Doppler width that a signal is taken to reach, for its images and its wandering. Too wide a reach
# costs only time.
_MARGIN = 0.1


class _Survivor(NamedTuple):
    """A survivor of the search `name`, and how far (Hz) from its frequency it can make an outlier."""

    name: str
    signal: ForeignSignal
    reach: float


def _time_span(store: Path) -> tuple[float, float]:
    segments = read_group(store, "segments", ["start", "end"])
    return segments["start"].values[0], segments["end"].values[-1]


def _survivors(name: str, store: Path) -> Iterator[_Survivor]:
    candidates = read_group(store, "candidates")
    segments = read_group(store, "segments", ["start", "end"])
    middles = (segments["start"].values + segments["end"].values) / 2
    ref_time = group_attrs(store, "provenance")["search"]["space"].get("ref_time", 0)
    noise_median = float(stored_noise_law(store).score_at(0.5))
    for number in np.flatnonzero(candidates["veto"].values == ""):
        found = candidates.isel(candidate=number)
        template = make_templates(**{key: found[key].item() for key in TEMPLATE if key in found})
        steady_track = template["freq"] + template["fdot"] * (middles - ref_time)
        signal = FoundSignal.of(template, middles, found["track"].values if "track" in found else steady_track)
        reach = 2 * signal.track[0] * (EARTH_SPEED + signal.orbit.max_speed) + np.ptp(signal.track) + _MARGIN
        yield _Survivor(name, ForeignSignal(signal, found[score_in(found)].item() - noise_median), reach)


def _reached_searches(campaign: CampaignStore, survivor: _Survivor, spans: dict[str, tuple[float, float]]) -> list[str]:
    """The other searches of the same star whose frequencies a survivor reaches, and whose data shares its times."""
    searches = campaign.searches
    freq = survivor.signal.found.track[0]
    start, end = spans[survivor.name]
    reached = []
    for name, (other_start, other_end) in spans.items():
        low, high = band_of(searches[name])
        is_near = low - survivor.reach < freq < high + survivor.reach and other_start < end and start < other_end
        if name != survivor.name and is_near and is_same_star(searches[name], searches[survivor.name]):
            reached.append(name)
    return reached


def mend_seams(campaign: CampaignStore, find_again: Callable[[str, list[ForeignSignal]], object]) -> None:
    """Hand each survivor to the searches that it reaches, from the loudest down, and have them `find_again`."""
    stores = {name: campaign.stores[name] for name in campaign.shares}
    spans = {name: _time_span(store) for name, store in stores.items()}
    survivors = {name: list(_survivors(name, store)) for name, store in stores.items()}
    foreign: dict[str, list[ForeignSignal]] = {name: [] for name in stores}
    handed_on: set[_Survivor] = set()
    while True:
        waiting = [survivor for own in survivors.values() for survivor in own if survivor not in handed_on]
        if not waiting:
            return
        loudest = max(waiting, key=lambda survivor: survivor.signal.power)
        handed_on.add(loudest)
        for name in _reached_searches(campaign, loudest, spans):
            foreign[name].append(loudest.signal)
            find_again(name, foreign[name])
            survivors[name] = list(_survivors(name, stores[name]))
