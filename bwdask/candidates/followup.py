"""Each surviving candidate, searched again with longer and longer segments, and then given a verdict."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bwdask.bank.templates import TEMPLATE
from bwdask.bank.wandering import longest_segment
from bwdask.candidates.stages import Stage, grows, run_stages
from bwdask.candidates.step import SftPaths, Step, run_step
from bwdask.candidates.survivors import Survivor, current_candidates, read_survivors
from bwdask.candidates.verdict import judge, summary, verdict_table
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.console import say
from bwdask.data.loading import BarycentredSource
from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.arguments import UserPath
from bwdask.job import Job
from bwdask.store.reading import StorePath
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


def _stage_table(job: Job, survivors: list[int], rows: list[list[Stage]], durations: list[float]) -> xr.Dataset:
    """The stages' part of the group "followup", from a row of stages for each survivor."""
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


def follow_survivor(
    shared: tuple[Job, BarycentredSource], survivor: Survivor, durations: list[float], threshold: float
) -> tuple[list[Stage], dict[str, Any]]:
    """A task: one survivor's stages, and its verdict. The arguments are those of `run_stages` and `judge`."""
    job, barycentred = shared
    return run_stages(job, barycentred, survivor, durations), judge(job, survivor, threshold)


def _follow(step: Step, stages: Sequence[float | str] | None) -> xr.Dataset:
    candidates = current_candidates(step)
    job = step.job
    survivors = read_survivors(job, candidates)
    if survivors:
        step.require_sfts()
    durations = _durations(job, stages)
    threshold = candidates.attrs["false_alarm"]
    tasks = (
        [Task(number, follow_survivor, (survivor, durations, threshold))] for number, survivor in survivors.items()
    )
    results = step.compute(tasks, "candidates", (job, step.barycentred))
    rows = [results[number][0] for number in survivors]
    verdicts = [results[number][1] for number in survivors]
    followup = _stage_table(job, list(survivors), rows, durations)
    followup.update(verdict_table(verdicts, job.dataset.detectors, job.statistic.n_segments))
    followup.attrs["campaign_share"] = candidates.attrs.get("campaign_share", 1.0)
    return step.save(followup)


def follow_up(
    store: StorePath,
    client: Client | None = None,
    *,
    stages: Sequence[float | str] | None = None,
    sfts: SftPaths | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Search again about each surviving candidate with longer segments, test it, and give it a verdict.

    Parameters
    ----------
    store : path
        A store that has candidates. The result is saved in it as the group "followup".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    stages : list of float or str, optional
        The segment length of each stage, in s or with a unit, such as "3 d". By default, 3 and 9 times the search's.
    sfts : path or list of paths, optional
        Where the search's SFTs are, if they have moved.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `survivor`: its `verdict`, which is "signal", "noise" or "inconclusive", with the `reason`; `false_alarm`,
        the probability that noise anywhere in the search would do as well; and the results of the standard tests.
        Along `survivor` and `stage`: the best parameters, and mean2F beside what a signal would give. Stage 0 is the
        search itself. `grows` says whether mean2F grew as a signal's must at every stage. A stage with a `max_fdot`
        (Hz/s) was tracked: either the search was, or the candidate grows only if its frequency may wander.

    Examples
    --------
    >>> followup = bwdask.follow_up("out.zarr", stages=["2 d", "6 d"])
    >>> followup.mean2F.isel(survivor=0).values
    """
    followup = run_step(store, "followup", Resources(client, cluster, workers), partial(_follow, stages=stages), sfts)
    say(summary(followup))
    return followup
