"""The small region about a candidate that holds its signal, as a search with longer segments."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import AXES, N_AXES, PERIOD, TASC, shear
from bwdask.bank.templates import TEMPLATE
from bwdask.data.drift import data_span
from bwdask.job import Job
from bwdask.search.model import Search

# The maximum mismatch of a stage's bank. Templates are cheap in so small a region, but less so when it is tracked.
_MISMATCH = 0.02
_TRACKED_MISMATCH = 0.1
# Chi-squared with up to six degrees of freedom exceeds this three times in ten thousand.
_REGION_CHI2 = 25.0
# Beyond this distance in the metric, a template keeps too little of a signal's power to have been its loudest.
_LARGEST_RADIUS = 2.0


class StageSearch(NamedTuple):
    """A `search` about a candidate, whose `tasc` was moved by `n_orbits` orbits, to the middle of the data."""

    search: Search
    n_orbits: int


def half_widths(job: Job, entry: NDArray) -> dict[str, float]:
    """The half-widths of a box that holds the signal behind an entry. `tasc` is that in the middle of the data."""
    region = job.tiling.region
    noise_mean = job.statistic.noise_mean
    power = max(entry["score"] - noise_mean, 1.0)
    # The distance in the metric from the entry to its signal: the lattice's part, and the part that noise adds.
    lattice_radius = np.sqrt(region.settings.max_mismatch)
    noise_radius = np.sqrt(_REGION_CHI2 * (1 + noise_mean / power) / power)
    radius = min(lattice_radius + noise_radius, _LARGEST_RADIUS)

    to_epoch = np.linalg.inv(shear(region.lever)) if TASC in region.axes else np.eye(N_AXES)
    metric = (to_epoch.T @ region.metric @ to_epoch)[np.ix_(region.axes, region.axes)]
    widths = np.zeros(N_AXES)
    widths[list(region.axes)] = np.sqrt(np.diag(np.linalg.inv(metric)))
    widths *= radius / region.scales(entry["freq"], entry["asini"])

    # The metric has the orbit's angular frequency and phase, in place of its period and time of ascension.
    widths[PERIOD] *= entry["period"] ** 2 / (2 * np.pi)
    widths[TASC] = min(widths[TASC] / (2 * np.pi), 0.5) * entry["period"]
    return dict(zip(AXES, widths.tolist(), strict=True))


def _frequencies_to_track(original: Job, previous: Job, entry: NDArray, max_fdot: float) -> dict[str, Any]:
    """The keys of [space] for tracking an entry's frequency, from the time at which the entry knows it best."""
    space = previous.search.space
    ref_time = space.ref_time or 0
    epoch = previous.statistic.frequency_epoch(previous.dataset, data_span(original.dataset), ref_time, max_fdot)
    freq = entry["freq"] + entry["fdot"] * (epoch.time - ref_time)
    return {
        "freq": [freq - epoch.leeway, freq + epoch.leeway],
        "fdot": None if space.fdot is None else entry["fdot"],
        "ref_time": float(epoch.time),
    }


def stage_search(original: Job, previous: Job, entry: NDArray, duration: float, max_fdot: float) -> StageSearch:
    """The search about an entry of the `previous` stage, within the space of the `original` search.

    Its segments are `duration` s long. Unless `max_fdot` is 0, it tracks a frequency that wanders that fast (Hz/s).
    """
    searched = original.search.space
    has_free_tasc = bool(searched.width("tasc"))
    n_orbits = round(original.tiling.region.lever / entry["period"]) if has_free_tasc else 0
    centre = {name: entry[name] for name in TEMPLATE if name != "fdot" or original.statistic.has_fdot}
    centre["tasc"] += n_orbits * entry["period"]

    space: dict[str, Any] = {"n_sigma": None}
    widths = half_widths(previous, entry)
    for name, value in centre.items():
        # The searched range of tasc is that of another orbit.
        limits = (-np.inf, np.inf) if name == "tasc" and has_free_tasc else searched.interval(name)
        space[name] = np.clip([value - widths[name], value + widths[name]], *limits).tolist()
    if max_fdot:
        space |= _frequencies_to_track(original, previous, entry, max_fdot)

    segments = original.dataset.segments
    mismatch = min(_TRACKED_MISMATCH if max_fdot else _MISMATCH, original.search.bank.max_mismatch)
    search = original.search.replace(
        space=space,
        segments=original.search.segments.recut(duration, segments[0].start, segments[-1].end),
        bank={"max_mismatch": mismatch, "tile_templates": None},
        toplist={"size": 1, "rank_by": "sum2F", "band_width": None},
        wandering={"max_fdot": max_fdot, "block": None} if max_fdot else None,
    )
    return StageSearch(search, n_orbits)
