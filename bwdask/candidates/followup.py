"""Each surviving candidate, searched again in a small region with longer and longer segments."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE
from bwdask.bank.wandering import longest_segment
from bwdask.candidates.stages import Stage, grows, run_stages
from bwdask.candidates.step import Step, open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.arguments import UserPath
from bwdask.job import Job
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared

# By default, the stages' segments are this many times as long as the search's.
_GROWTH = (3, 9)
# Any search's candidate may be tracked, so every table has track2F.
_STAGE_VARIABLES = ("sum2F", "track2F", "mean2F", "expected_mean2F", "least_mean2F", "n_segments", "max_fdot", "search")


def _durations(job: Job, wanted: Sequence[float | str] | None) -> list[float]:
    """The segment length (s) of the search itself, and then of each stage."""
    segments = job.dataset.segments
    own = max(segment.end - segment.start for segment in segments)
    span = segments[-1].end - segments[0].start
    longest = max(own, longest_segment(job.statistic.max_fdot)) if job.statistic.is_tracked else np.inf
    if wanted is None:
        return [own, *sorted({min(span, longest, own * factor) for factor in _GROWTH})]

    lengths = wanted if isinstance(wanted, list | tuple) else [wanted]
    try:
        durations = [units.duration(length) for length in lengths]
    except ValueError as error:
        raise InputError(f"Cannot follow up: {error}.") from None
    if not durations or np.any(np.diff([own, *durations]) <= 0):
        raise InputError(f"Found the stages {durations} s, but each must be longer than the last, and than {own:g} s.")
    if min(span, durations[-1]) > longest:
        raise InputError(
            f"Found a stage of {durations[-1]:g} s, but the search's wandering allows at most {longest:g} s. "
            "Give shorter stages, or none."
        )
    return [own, *durations]


def _table(job: Job, survivors: NDArray, rows: list[list[Stage]], durations: list[float]) -> xr.Dataset:
    """The store's group "followup", from a row of stages for each survivor."""
    parameters = [name for name in job.statistic.parameter_names if name in TEMPLATE]
    by_stage = {}
    for name in (*parameters, job.statistic.score_name, *_STAGE_VARIABLES):
        values = [stage.get(name, np.nan) for row in rows for stage in row]
        by_stage[name] = np.array(values, object).reshape(len(rows), len(durations))
    grows_throughout = [all(grows(stage) for stage in row) for row in rows]
    return xr.Dataset(
        declared(("survivor", "stage"), **by_stage)
        | declared("survivor", candidate=survivors, grows=grows_throughout)
        | declared("stage", duration=durations)
    )


def current_candidates(step: Step) -> xr.Dataset:
    """The store's candidates, which must rest on all the tiles that are done."""
    if has_group(step.path, "candidates"):
        candidates = read_group(step.path, "candidates")
        if candidates.attrs["n_tiles_done"] == group_attrs(step.path)["n_tiles_done"]:
            return candidates
    raise InputError(f"{step.path} has no candidates for its present results. Run `bwdask candidates` first.")


def follow_up(
    store: StorePath,
    client: Client | None = None,
    *,
    stages: Sequence[float | str] | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Search again about each surviving candidate, with longer and longer segments.

    Parameters
    ----------
    store : path
        A store that has candidates. The result is saved in it as the group "followup".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    stages : list of float or str, optional
        The segment length of each stage, in s or with a unit, such as "3 d". By default, 3 and 9 times the search's.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `survivor` and `stage`: the best parameters, and mean2F beside what a signal would give. Stage 0 is the
        search itself. `grows` says whether mean2F grew as a signal's must at every stage. A stage with a `max_fdot`
        (Hz/s) was tracked: either the search was, or the candidate grows only if its frequency may wander.

    Examples
    --------
    >>> followup = bwdask.follow_up("out.zarr", stages=["2 d", "6 d"])
    >>> followup.mean2F.isel(survivor=0).values
    """
    with open_step(store, "followup", Resources(client, cluster, workers)) as step:
        candidates = current_candidates(step)
        job = step.job
        survivors = np.flatnonzero(candidates["veto"].values == "")
        durations = _durations(job, stages)
        entries = job.statistic.from_stored(lambda name: candidates[name].values[survivors])
        tasks = ([Task(number, run_stages, (entry, durations))] for number, entry in enumerate(entries))
        results = step.compute(tasks, "candidates", (job, step.barycentred))
        rows = [results[number] for number in range(len(entries))]
        return step.save(_table(job, survivors, rows, durations))
