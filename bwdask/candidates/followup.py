"""Each surviving candidate, searched again in a small region with longer and longer segments."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.wandering import longest_segment
from bwdask.candidates.stages import Stage, grows, run_stages
from bwdask.candidates.step import open_step
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.errors import InputError
from bwdask.formats import units
from bwdask.formats.arguments import UserPath
from bwdask.job import Job
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.schema import declared

_GROWTH = (3, 9)
_STAGE_VARIABLES = ("sum2F", "track2F", "mean2F", "expected_mean2F", "least_mean2F", "n_segments", "max_fdot", "search")


def _durations(job: Job, wanted: Sequence[float | str] | None) -> list[float]:
    """The segment length (s) of the search itself, and then of each stage."""
    segments, paths = job.dataset.segments, job.statistic.paths
    own, span = max(segment.end - segment.start for segment in segments), segments[-1].end - segments[0].start
    longest = max(own, longest_segment(paths.max_fdot)) if paths else np.inf
    if wanted is None:
        return [own, *sorted({min(span, longest, own * factor) for factor in _GROWTH})]
    try:
        durations = [units.duration(value) for value in (wanted if isinstance(wanted, list | tuple) else [wanted])]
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
    """The stages of each survivor, and whether its mean2F grew as it should."""
    names = [name for name in (*job.statistic.parameters, *_STAGE_VARIABLES) if name != "freq_mid"]
    columns = {name: np.array([stage.get(name, np.nan) for row in rows for stage in row], object) for name in names}
    shaped = {name: values.reshape(len(rows), len(durations)) for name, values in columns.items()}
    verdicts = declared("survivor", candidate=survivors, grows=[all(map(grows, row)) for row in rows])
    return xr.Dataset(declared(("survivor", "stage"), **shaped) | verdicts | declared("stage", duration=durations))


def follow_up(
    store: StorePath,
    client: Client | None = None,
    *,
    stages: Sequence[float | str] | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Follow up the candidates that no veto marked, and save the group "followup". Stage 0 is the search itself.

    `stages` are the segment lengths: by default 3 and 9 times the search's. `grows` says whether a candidate's
    mean2F grew as a signal's must, and the last stage has its refined parameters. Stages with a `max_fdot` were
    tracked: those of a tracked search, and of a candidate that grows only if it may wander as its search allowed.
    """
    with open_step(store, "followup", Resources(client, cluster, workers)) as step:
        found = read_group(step.path, "candidates") if has_group(step.path, "candidates") else None
        if found is None or found.attrs["n_tiles_done"] != group_attrs(step.path)["n_tiles_done"]:
            raise InputError(f"{store} has no candidates for its present results. Run `bwdask candidates` first.")
        job, survivors = step.job, np.flatnonzero(found["veto"].values == "")
        durations = _durations(job, stages)
        entries = job.statistic.stack(lambda name: found[name].values[survivors])
        tasks = ([Task(number, run_stages, (entry, durations))] for number, entry in enumerate(entries))
        results = step.compute(tasks, "candidates", (job, step.barycentred))
        return step.save(_table(job, survivors, [results[number] for number in range(len(entries))], durations))
