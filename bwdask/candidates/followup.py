"""Each surviving candidate, searched again in a small region with longer and longer segments."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike

import numpy as np
import tomli_w
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.metric import AXES, PERIOD, TASC, shear
from bwdask.candidates.step import open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.data.loading import FollowedSource, cut_dataset
from bwdask.engines.tasks import search_tile
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.formats import units
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.search.sections import PARAMETERS
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared
from bwdask.toplist.ranking import SUM2F, best

_GROWTH = (3, 9)
_MISMATCH = 0.02
# Chi-squared with up to six degrees of freedom exceeds this three times in ten thousand.
_REGION_CHI2 = 25.0
_ALLOWED_LOSS, _ALLOWED_SIGMAS = 0.05, 3.5


def _uncertainty(job: Job, entry: NDArray) -> dict[str, float]:
    """Half-widths of a box that holds the signal behind an entry, with a free `tasc` at the middle of the data."""
    region, n_segments = job.tiling.region, job.ranking.n_segments
    power = max(entry[SUM2F] - 4 * n_segments, 1.0)
    radius = np.sqrt(region.settings.max_mismatch) + np.sqrt(_REGION_CHI2 * (1 + 4 * n_segments / power) / power)
    to_epoch = np.linalg.inv(shear(region.lever)) if TASC in region.axes else np.eye(6)
    inner, extent = np.ix_(region.axes, region.axes), np.zeros(6)
    extent[list(region.axes)] = np.sqrt(np.diag(np.linalg.inv((to_epoch.T @ region.metric @ to_epoch)[inner])))
    extent *= min(radius, 2.0) / region.scales(entry[0], entry[1])
    extent[PERIOD] *= entry[2] ** 2 / (2 * np.pi)
    extent[TASC] = min(extent[TASC] / (2 * np.pi), 0.5) * entry[2]
    return dict(zip(AXES, extent.tolist(), strict=True))


def _stage_search(original: Job, previous: Job, entry: NDArray, duration: float) -> tuple[Search, int]:
    """The search about an entry, and the number of orbits by which its `tasc` was moved towards the data."""
    given, half = original.search.space, _uncertainty(previous, entry)
    centre = dict(zip(PARAMETERS, entry, strict=False))
    orbits = round(original.tiling.region.lever / centre["period"]) if given.width("tasc") else 0
    centre["tasc"] += orbits * centre["period"]
    space: dict = {"n_sigma": None}
    for name in PARAMETERS:
        limits = (-np.inf, np.inf) if name == "tasc" and given.width("tasc") else given.interval(name)
        space[name] = np.clip([centre[name] - half[name], centre[name] + half[name]], *limits).tolist()
    segments = original.dataset.segments
    search = original.search.replace(
        space=space,
        segments=original.search.segments.recut(duration, segments[0].start, segments[-1].end),
        bank={"max_mismatch": min(_MISMATCH, original.search.bank.max_mismatch), "tile_templates": None},
        toplist={"size": 1, "rank_by": "sum2F", "band_width": None},
    )
    return search, orbits


def run_stages(shared: tuple[Job, FollowedSource], entry: NDArray, durations: list[float]) -> list[tuple]:
    """For each stage: its best template (`tasc` at the original epoch), number of segments and search file."""
    original, followed = shared
    job, stages = original, []
    for duration in durations:
        search, orbits = _stage_search(original, job, entry, duration)
        job = prepare(search, replace(cut_dataset(search, followed), cleaner=original.dataset.cleaner))
        require_fits_memory(estimate_cost(job, quick=True))
        toplists = [search_tile(job, tile, "fast").toplist for tile in range(job.tiling.n_tiles)]
        entry = best(np.concatenate(toplists), 1)[0]
        entry[PARAMETERS.index("tasc")] -= orbits * entry[PARAMETERS.index("period")]
        stages.append((entry, job.ranking.n_segments, tomli_w.dumps(search.to_dict())))
    return stages


def _durations(job: Job, wanted: Sequence[float | str] | None) -> list[float]:
    """The segment length (s) of the search itself, and then of each stage."""
    segments = job.dataset.segments
    own, span = max(segment.end - segment.start for segment in segments), segments[-1].end - segments[0].start
    if wanted is None:
        return [own, *sorted({min(span, own * factor) for factor in _GROWTH})]
    try:
        durations = [units.duration(value) for value in wanted]
    except ValueError as error:
        raise InputError(f"Cannot follow up: {error}.") from None
    if not durations or np.any(np.diff([own, *durations]) <= 0):
        raise InputError(f"Found the stages {durations} s, but each must be longer than the last, and than {own:g} s.")
    return [own, *durations]


def _judged(survivors: NDArray, rows: list[list[tuple]], durations: list[float]) -> xr.Dataset:
    """The stages of each survivor, as `run_stages` gives them, and whether its mean2F grew as it should."""
    shape = (len(rows), len(durations))
    templates, counts, files = ([stage[part] for row in rows for stage in row] for part in range(3))
    values = np.reshape(templates, (*shape, SUM2F + 1)).transpose(2, 0, 1)
    n_segments, sum2f = np.reshape(counts, shape), values[SUM2F]
    # A steady signal's power, sum2F - 4N, stays as it is, while the noise in the lost degrees of freedom goes.
    power = sum2f[:, :1] - 4 * n_segments[:, :1]
    scatter = np.sqrt(8 * np.maximum(n_segments[:, :1] - n_segments, 1))
    mean = sum2f / n_segments
    least = 4 + ((1 - _ALLOWED_LOSS) * power - _ALLOWED_SIGMAS * scatter) / n_segments
    variables = declared(
        ("survivor", "stage"),
        **dict(zip((*PARAMETERS, "sum2F"), values, strict=True)),
        mean2F=mean,
        expected_mean2F=4 + power / n_segments,
        least_mean2F=least,
        n_segments=n_segments,
        search=np.reshape(np.array(files, object), shape),
    )
    variables |= declared("survivor", candidate=survivors, grows=np.all(mean >= least, axis=1))
    return xr.Dataset(variables | declared("stage", duration=durations))


def follow_up(
    store: StorePath,
    client: Client | None = None,
    *,
    stages: Sequence[float | str] | None = None,
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
) -> xr.Dataset:
    """Follow up the candidates that no veto marked, and save the group "followup". Stage 0 is the search itself.

    `stages` are the segment lengths: by default 3 and 9 times the search's. `grows` says whether a candidate's
    mean2F grew as a steady signal's must, and the last stage has its refined parameters.
    """
    with open_step(store, "followup", Resources(client, cluster, workers)) as step:
        found = read_group(step.path, "candidates") if has_group(step.path, "candidates") else None
        if found is None or found.attrs["n_tiles_done"] != group_attrs(step.path)["n_tiles_done"]:
            raise InputError(f"{store} has no candidates for its present results. Run `bwdask candidates` first.")
        job, survivors = step.job, np.flatnonzero(found["veto"].values == "")
        durations = _durations(job, stages)
        entries = np.column_stack([found[name].values for name in (*PARAMETERS, "sum2F")])[survivors]
        tasks = ([Task(number, run_stages, (entry, durations[1:]))] for number, entry in enumerate(entries))
        results = step.compute(tasks, "candidates", (job, step.followed))
        rows = [[(entry, job.ranking.n_segments, ""), *results[number]] for number, entry in enumerate(entries)]
        return step.save(_judged(survivors, rows, durations))
