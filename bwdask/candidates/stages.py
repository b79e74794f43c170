"""One candidate's follow-up: a small search about it for each segment length, and what a signal would give there."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray
from scipy.special import ndtr

from bwdask.bank.templates import TEMPLATE
from bwdask.bank.wandering import longest_segment
from bwdask.candidates.boxes import stage_search
from bwdask.candidates.standard_tests import fastest_wandering, noise_level
from bwdask.candidates.survivors import Survivor
from bwdask.data.loading import BarycentredSource, cut_dataset
from bwdask.data.subtraction import FoundSignal
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import Job, prepare
from bwdask.toplist.tally import Tally

# A stage may lose this share of a signal's power, to its bank and to the F-statistic's own approximations.
_ALLOWED_LOSS = 0.05
# The nominal share of signals that one stage dismisses. docs/validation.md has the shares that injections show.
_STEADY_RISK = float(ndtr(-3.5))
_TRACKED_RISK = 2e-4
# A candidate that has already failed as a steady signal is judged more strictly as a wandering one.
_SECOND_TRY_RISK = 2e-2

# A stage's values, by the names of the store's variables.
Stage = dict[str, Any]


def _least_score(original: Job, job: Job, power: float) -> float:
    """The score below which a stage shows that a candidate, with this power in the original search, is no signal."""
    # A signal keeps its power in longer segments. Its score scatters by the noise in the degrees of freedom that go.
    n_segments_lost: float = original.statistic.n_segments - job.statistic.n_segments
    risk = _STEADY_RISK
    if job.statistic.is_tracked:
        # Another set of paths scatters the score too, even with the same segments.
        n_segments_lost = max(n_segments_lost, original.statistic.n_segments / 4)
        risk = _TRACKED_RISK if original.statistic.is_tracked else _SECOND_TRY_RISK
    scatter = np.sqrt(8 * max(n_segments_lost, 1))
    return sensitivity_of(job).least_score((1 - _ALLOWED_LOSS) * power, scatter, risk)


def loudest_entry(job: Job, subtracted: tuple[FoundSignal, ...] = ()) -> NDArray:
    """Search a small job in this process, without the `subtracted` signals, and return its best entry."""
    require_fits_memory(estimate_cost(job, quick=True))
    tally = Tally(job.statistic, size=1)
    for number in range(job.tiling.n_tiles):
        tile = job.tiling.tile(number)
        band = replace(job.band_data(tile.band), subtracted=subtracted)
        job.statistic.search_fast(band, tile.sheets(job.tiling.region), tally)
    return tally.toplist[0]


def _describe(original: Job, job: Job, entry: NDArray, power: float, level: float) -> Stage:
    """A stage's row of the table, given its best entry.

    The noise about the candidate has `level` times the power that the search assumed. `power` is the candidate's in
    the original search, relative to that noise.
    """
    statistic = job.statistic
    columns = statistic.stored_columns(entry)
    stage = {name: float(columns[name]) for name in (*TEMPLATE, "sum2F", statistic.score_name) if name in columns}
    if original.statistic.has_fdot:
        # The table gives every frequency at the original search's reference time.
        time_since = (job.search.space.ref_time or 0) - (original.search.space.ref_time or 0)
        stage["freq"] -= entry["fdot"] * time_since
    scale = level**statistic.noise_law_type.scale_exponent
    score_to_spare = entry["score"] - scale * _least_score(original, job, power)
    return stage | {
        "mean2F": stage["sum2F"] / statistic.n_segments,
        "expected_mean2F": level * (4 + power / statistic.n_segments),
        "least_mean2F": (stage["sum2F"] - score_to_spare) / statistic.n_segments,
        "n_segments": statistic.n_segments,
        "max_fdot": statistic.max_fdot,
        "search": "" if job is original else tomli_w.dumps(job.search.to_dict()),
    }


def grows(stage: Stage) -> bool:
    """Whether a stage is as loud as a signal would be."""
    return bool(stage["mean2F"] >= stage["least_mean2F"])


def _stages(
    original: Job, barycentred: BarycentredSource, survivor: Survivor, durations: list[float], max_fdot: float
) -> Iterator[Stage]:
    """Yield the original search's own stage, and then one for each segment length (s)."""
    entry = survivor.entry
    power = sensitivity_of(original).power_from_score(float(entry["score"]) / survivor.noise_scale)
    level = noise_level(original, survivor.noise_scale)
    job = original
    yield _describe(original, job, entry, power, level)
    for duration in durations:
        search, n_orbits = stage_search(original, job, entry, duration, max_fdot)
        dataset = replace(cut_dataset(search, barycentred), cleaner=original.dataset.cleaner)
        job = prepare(search, dataset)
        entry = loudest_entry(job, survivor.louder)
        entry["tasc"] -= n_orbits * entry["period"]
        yield _describe(original, job, entry, power, level)


def run_stages(
    original: Job, barycentred: BarycentredSource, survivor: Survivor, durations: list[float]
) -> list[Stage]:
    """One candidate's stages. The first is the search itself, whose segments are `durations[0]` s long.

    If the candidate of an untracked search fails as a steady signal, it is tried again as a wandering one.
    Those stages are returned instead, if it passes them all.
    """
    stages = list(_stages(original, barycentred, survivor, durations[1:], original.statistic.max_fdot))
    if original.statistic.is_tracked or all(grows(stage) for stage in stages):
        return stages

    max_fdot = fastest_wandering(original)
    allowed_durations = [min(duration, longest_segment(max_fdot)) for duration in durations[1:]]
    tracked_stages = []
    for stage in _stages(original, barycentred, survivor, allowed_durations, max_fdot):
        if not grows(stage):
            return stages
        tracked_stages.append(stage)
    return tracked_stages
