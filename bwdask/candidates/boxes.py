"""The small region about a candidate that holds its signal, as a search with longer segments."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import AXES, N_AXES, PERIOD, TASC, shear
from bwdask.bank.templates import TEMPLATE
from bwdask.data.drift import data_span
from bwdask.job import Job
from bwdask.physics.spin import TORQUE_INTERVAL
from bwdask.search.model import Search

# The maximum mismatch of a stage's bank. So small a region can afford a fine bank, but a tracked template costs more.
_MISMATCH = 0.02
_TRACKED_MISMATCH = 0.1
# Chi-squared with up to six degrees of freedom exceeds this three times in ten thousand.
_REGION_CHI2 = 25.0
# Beyond this distance in the metric, a template keeps too little of a signal's power to have been its loudest.
_LARGEST_RADIUS = 2.0
# A box in other data allows for this many standard deviations of the frequency's random walk.
_WANDERING_SIGMAS = 3.5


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


def _tasc_at(job: Job, entry: NDArray, tasc_width: float, periods: NDArray, time: float) -> list[float]:
    """The range of tasc in the orbit nearest to a GPS `time`. It is at most one period wide.

    `tasc_width` is the half-width (s) to which the entry knows tasc, and `periods` is the range of its period (s).
    """
    searched = job.search.space
    n_orbits = round((time - entry["tasc"]) / entry["period"])
    # The entry knows tasc best in the middle of its data, unless the search held it fixed.
    n_known = round(job.tiling.region.lever / entry["period"]) if searched.width("tasc") else 0
    known_tasc = entry["tasc"] + n_known * entry["period"]
    tasc_range = known_tasc + np.sort((n_orbits - n_known) * periods) + [-tasc_width, tasc_width]
    if searched.width("tasc") < entry["period"] / 2:
        # The search's own ranges of tasc and period, carried to that orbit, are a bound too.
        elapsed = np.sort(n_orbits * np.array(searched.interval("period")))
        tasc_range = np.clip(tasc_range, *np.add(searched.interval("tasc"), elapsed))
    middle = tasc_range.mean()
    return np.clip(tasc_range, middle - entry["period"] / 2, middle + entry["period"] / 2).tolist()


def later_space(job: Job, entry: NDArray, span: tuple[float, float], max_fdot: float) -> dict[str, Any]:
    """The keys of [space] that hold an entry's signal in other data, which has this `span` of GPS times.

    The errors of the period and of fdot grow with the time between, and the frequency wanders at `max_fdot` Hz/s.
    """
    searched = job.search.space
    widths = half_widths(job, entry)
    ranges = {
        name: np.clip([entry[name] - widths[name], entry[name] + widths[name]], *searched.interval(name))
        for name in ("asini", "period", "kappa", "eta", "fdot")
    }
    middle = sum(span) / 2
    own_span = data_span(job.dataset)
    own_middle = sum(own_span) / 2

    # Each search sees the mean frequency over its span, which adds a quarter of that span to the time between.
    time_to_wander = abs(middle - own_middle) + (np.ptp(span) + np.ptp(own_span)) / 4
    wandering = max_fdot * min(time_to_wander, _WANDERING_SIGMAS * np.sqrt(TORQUE_INTERVAL * time_to_wander))
    leeway = wandering + max(widths["freq"], 1 / job.dataset.longest_span)
    own_freq = entry["freq"] + entry["fdot"] * (own_middle - (searched.ref_time or own_middle))
    freq = own_freq + np.sort(ranges["fdot"] * (middle - own_middle)) + [-leeway, leeway]

    space: dict[str, Any] = {name: interval.tolist() for name, interval in ranges.items()}
    if searched.fdot is None:
        space["fdot"] = None
    tasc = _tasc_at(job, entry, widths["tasc"], ranges["period"], middle)
    return space | {"freq": freq.tolist(), "tasc": tasc, "ref_time": middle, "n_sigma": None}
