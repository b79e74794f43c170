"""One candidate's follow-up: a small search about it for each segment length, and what a signal would give there."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bwdask.bank.metric import AXES, N_AXES, PERIOD, TASC, shear
from bwdask.bank.sheet import TEMPLATE
from bwdask.bank.wandering import longest_segment
from bwdask.data.drift import data_span
from bwdask.data.loading import BarycentredSource, cut_dataset
from bwdask.engines import engine
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.tracked_depth import TrackedSensitivity
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.search.sections import MAX_FDOT
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.tally import Tally

_MISMATCH, _TRACKED_MISMATCH = 0.02, 0.1
# Chi-squared with up to six degrees of freedom exceeds this three times in ten thousand.
_REGION_CHI2 = 25.0
_ALLOWED_LOSS, _ALLOWED_SIGMAS = 0.05, 3.5
# The nominal share of signals that a tracked stage dismisses: in a tracked search, and after failing as steady ones.
_TRACKED_RISK, _SECOND_RISK = 2e-4, 2e-2
# A candidate that is not steady is tracked at this many times the wandering that its search tolerated.
_WANDERING_MARGIN = 1.5

# A stage's values, by the names of the store's variables.
Stage = dict[str, Any]


def _curves(job: Job) -> tuple[NDArray, NDArray]:
    sensitivity = sensitivity_of(job)
    assert isinstance(sensitivity, TrackedSensitivity)
    return sensitivity.curves


def _power(job: Job, entry: NDArray) -> float:
    """The signal power that an entry shows, with the noise's share in it."""
    if not job.statistic.paths:
        return float(entry[SUM2F] - 4 * job.statistic.n_segments)
    powers, scores = _curves(job)
    typical = np.maximum.accumulate(np.median(scores, axis=1))
    return float(np.interp(entry[SUM2F], typical, powers) * max(1, entry[SUM2F] / typical[-1]))


def _least_score(original: Job, job: Job, power: float) -> float:
    """The score below which a stage shows that a candidate of this power in the original search is no signal."""
    # A signal's power stays as it is, while the noise in the lost degrees of freedom goes.
    n_before, n_segments, kept = original.statistic.n_segments, job.statistic.n_segments, (1 - _ALLOWED_LOSS) * power
    scatter = np.sqrt(8 * max(n_before - n_segments, n_before / 4 if job.statistic.paths else 0, 1))
    if not job.statistic.paths:
        return 4 * n_segments + kept - _ALLOWED_SIGMAS * scatter
    powers, scores = _curves(job)
    # Some paths keep less of their power than others, which shows best in the loudest signals.
    shares, risk = scores[-1] / np.median(scores[-1]), _TRACKED_RISK if original.statistic.paths else _SECOND_RISK
    reach = 2 * (abs(kept) + 10 * scatter)
    least = brentq(lambda least: ndtr((least / shares - kept) / scatter).mean() - risk, -reach, reach)
    return float(np.interp(least, powers, np.median(scores, axis=1)) * max(1, least / powers[-1]))


def _uncertainty(job: Job, entry: NDArray) -> dict[str, float]:
    """Half-widths of a box that holds the signal behind an entry, with a free `tasc` at the middle of the data."""
    region, n_segments = job.tiling.region, job.statistic.n_segments
    power = max(entry[SUM2F] - 4 * n_segments, 1.0)
    radius = np.sqrt(region.settings.max_mismatch) + np.sqrt(_REGION_CHI2 * (1 + 4 * n_segments / power) / power)
    to_epoch = np.linalg.inv(shear(region.lever)) if TASC in region.axes else np.eye(N_AXES)
    inner, extent = np.ix_(region.axes, region.axes), np.zeros(N_AXES)
    extent[list(region.axes)] = np.sqrt(np.diag(np.linalg.inv((to_epoch.T @ region.metric @ to_epoch)[inner])))
    extent *= min(radius, 2.0) / region.scales(entry[0], entry[1])
    extent[PERIOD] *= entry[2] ** 2 / (2 * np.pi)
    extent[TASC] = min(extent[TASC] / (2 * np.pi), 0.5) * entry[2]
    return dict(zip(AXES, extent.tolist(), strict=True))


def _tracked_spin(original: Job, previous: Job, entry: NDArray, max_fdot: float) -> dict:
    """The frequencies to track about an entry, at the time when it knows them best."""
    given, paths = previous.search.space, previous.statistic.paths
    span, ref_time = data_span(original.dataset), given.ref_time or 0
    when = ref_time + paths.block_times[paths.middle] if paths else sum(span) / 2
    leeway = paths.dfreq * (2 + 2 * paths.reaches.max(initial=0)) if paths else max_fdot * np.ptp(span) / 2
    leeway = min(leeway, 3 / previous.dataset.longest_span) + (0 if paths else 1 / previous.dataset.longest_span)
    freq = entry[0] + entry[6] * (when - ref_time)
    fdot = None if given.fdot is None else entry[6]
    return {"freq": [freq - leeway, freq + leeway], "fdot": fdot, "ref_time": float(when)}


def _stage_search(original: Job, previous: Job, entry: NDArray, duration: float, max_fdot: float) -> tuple[Search, int]:
    """The search about an entry, and the number of orbits by which its `tasc` was moved towards the data."""
    given, half = original.search.space, _uncertainty(previous, entry)
    centre = dict(zip(TEMPLATE, entry, strict=False))
    orbits = round(original.tiling.region.lever / centre["period"]) if given.width("tasc") else 0
    centre["tasc"] += orbits * centre["period"]
    space: dict = {"n_sigma": None}
    for name in TEMPLATE if original.statistic.has_fdot else TEMPLATE[:-1]:
        limits = (-np.inf, np.inf) if name == "tasc" and given.width("tasc") else given.interval(name)
        space[name] = np.clip([centre[name] - half[name], centre[name] + half[name]], *limits).tolist()
    segments, finest = original.dataset.segments, _TRACKED_MISMATCH if max_fdot else _MISMATCH
    search = original.search.replace(
        space=space | (_tracked_spin(original, previous, entry, max_fdot) if max_fdot else {}),
        segments=original.search.segments.recut(duration, segments[0].start, segments[-1].end),
        bank={"max_mismatch": min(finest, original.search.bank.max_mismatch), "tile_templates": None},
        toplist={"size": 1, "rank_by": "sum2F", "band_width": None},
        wandering={"max_fdot": max_fdot, "block": None} if max_fdot else None,
    )
    return search, orbits


def _loudest(job: Job) -> NDArray:
    require_fits_memory(estimate_cost(job, quick=True))
    tally = Tally(job.statistic, 1)
    for tile in map(job.tiling.tile, range(job.tiling.n_tiles)):
        engine("fast")(job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return tally.toplist[0]


def _described(original: Job, job: Job, entry: NDArray, power: float) -> Stage:
    named, n_segments = job.statistic.named(entry), job.statistic.n_segments
    stage = {name: float(named[name]) for name in (*TEMPLATE, "sum2F", "track2F") if name in named}
    if original.statistic.has_fdot:
        stage["freq"] -= entry[6] * ((job.search.space.ref_time or 0) - (original.search.space.ref_time or 0))
    spare = entry[SUM2F] - _least_score(original, job, power)
    return stage | {
        "mean2F": stage["sum2F"] / n_segments,
        "expected_mean2F": 4 + power / n_segments,
        "least_mean2F": (stage["sum2F"] - spare) / n_segments,
        "n_segments": n_segments,
        "max_fdot": job.statistic.paths.max_fdot if job.statistic.paths else 0.0,
        "search": "" if job is original else tomli_w.dumps(job.search.to_dict()),
    }


def grows(stage: Stage) -> bool:
    return bool(stage["mean2F"] >= stage["least_mean2F"])


def _stages(
    original: Job, barycentred: BarycentredSource, entry: NDArray, durations: list[float], max_fdot: float
) -> Iterator[Stage]:
    job, power = original, _power(original, entry)
    yield _described(original, job, entry, power)
    for duration in durations:
        search, orbits = _stage_search(original, job, entry, duration, max_fdot)
        job = prepare(search, replace(cut_dataset(search, barycentred), cleaner=original.dataset.cleaner))
        entry = _loudest(job)
        entry[TEMPLATE.index("tasc")] -= orbits * entry[TEMPLATE.index("period")]
        yield _described(original, job, entry, power)


def run_stages(shared: tuple[Job, BarycentredSource], entry: NDArray, durations: list[float]) -> list[Stage]:
    """The search's own stage, whose segments are `durations[0]` s long, and then each other's.

    An ordinary search's candidate that fails as a steady signal gets a wandering one's stages, if it passes those.
    """
    original, barycentred = shared
    own_rate = original.statistic.paths.max_fdot if original.statistic.paths else 0.0
    stages = list(_stages(original, barycentred, entry, durations[1:], own_rate))
    if own_rate or all(map(grows, stages)):
        return stages
    rate = min(MAX_FDOT, _WANDERING_MARGIN * tolerated_fdot(original.dataset))
    tracked, held = [], [min(duration, longest_segment(rate)) for duration in durations[1:]]
    for stage in _stages(original, barycentred, entry, held, rate):
        if not grows(stage):
            return stages
        tracked.append(stage)
    return tracked
