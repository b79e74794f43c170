"""`confirm`: the survivors of a search, tested in data that it did not use."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bwdask.bank.templates import TEMPLATE
from bwdask.candidates.other_data import OtherData, confirm_survivor
from bwdask.candidates.step import SftPaths, Step, run_step
from bwdask.candidates.survivors import Survivor, current_candidates, read_survivors
from bwdask.candidates.verdict import INCONCLUSIVE, summary
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.console import say, warn
from bwdask.data.dataset import DataSet
from bwdask.data.drift import data_span
from bwdask.data.loading import barycentre_source, cut_dataset, open_source
from bwdask.errors import InputError
from bwdask.formats.arguments import UserPath
from bwdask.formats.tables import NANOSECONDS
from bwdask.job import Job
from bwdask.search.model import Search
from bwdask.store.reading import StorePath
from bwdask.store.schema import declared

# The variables beside the template's, each with its value for a survivor that could not be tested.
_UNTESTED = {
    "verdict": INCONCLUSIVE,
    "reason": "",
    "false_alarm": 1.0,
    "score": np.nan,
    "expected_score": np.nan,
    "miss_probability": np.nan,
    "log10_coherence_odds": np.nan,
    "coherence_false_alarm": np.nan,
    "power": np.nan,
    "doppler_off_power": np.nan,
    "noise_scale": np.nan,
    "off_source_loudest": np.nan,
    "n_templates": 0,
    "max_fdot": 0.0,
    "box_search": "",
}


def _other_search(job: Job, sfts: SftPaths, start: float | str | None, end: float | str | None) -> Search:
    """The job's search, with segments of the same length in other SFTs."""
    # A simulation's injections are part of its data. An injection into recorded data stands for a star, which would
    # be in the other data too.
    injections = () if job.search.data.simulate else job.search.to_dict().get("injection", ())
    if injections:
        say(f"The search's {len(injections)} injection(s) are added to the other data too.")
    duration = job.search.segments.duration or max(segment.end - segment.start for segment in job.dataset.segments)
    return job.search.replace(
        data={"sfts": sfts, "simulate": None, "detectors": None, "assume_sqrt_sn": None},
        segments={"duration": duration, "start": start, "end": end, "file": None, "within": None},
        toplist={"size": 1, "rank_by": "sum2F", "band_width": None},
        injection=injections,
    )


def _start_times(dataset: DataSet, detector: str) -> np.ndarray:
    return np.concatenate([states.times for states in dataset.states_of(detector)]) / NANOSECONDS


def _require_independent(searched: DataSet, other: DataSet) -> None:
    """Refuse data that the search has used, as the noise that made a candidate would then confirm it."""
    for detector in sorted(set(searched.detectors) & set(other.detectors)):
        searched_starts = _start_times(searched, detector)
        starts = _start_times(other, detector)
        # Times in floating point are good to well within this many seconds.
        slack = 1e-3
        n_begun = np.searchsorted(searched_starts, starts + other.tsft - slack)
        n_ended = np.searchsorted(searched_starts + searched.tsft, starts + slack)
        n_shared = np.count_nonzero(n_begun > n_ended)
        if n_shared:
            first, last = data_span(searched)
            raise InputError(
                f"Found {n_shared:,} {detector} SFT(s) at times that the search used, from GPS {first:.0f} to "
                f"{last:.0f}. The noise that made a candidate would confirm it. Give other SFTs, or choose other times "
                f"with --start {np.ceil(last):.0f} or --end {np.floor(first - other.tsft + 1):.0f}."
            )


def open_other_data(job: Job, search: Search, freq: float) -> OtherData:
    """Open the data of a search, which must be new to the job. It need only hold the band about `freq` Hz."""
    narrow = search.replace(space={"freq": [freq, freq]})
    # The search's `data.window` is for SFTs that do not record their own.
    as_recorded = narrow.replace(data={"window": None})
    if narrow.data.window is not None and getattr(open_source(as_recorded), "taper_known", False):
        narrow = as_recorded
    barycentred = barycentre_source(narrow)
    dataset = cut_dataset(narrow, barycentred)
    _require_independent(job.dataset, dataset)
    return OtherData(narrow, barycentred, dataset)


def confirm_task(job: Job, tables: dict[str, Any], survivor: Survivor) -> dict[str, Any]:
    """A task: test a survivor in the data of the search with these `tables`, or say why that cannot be done."""
    try:
        other = open_other_data(job, Search(**tables), float(survivor.entry["freq"]))
        return confirm_survivor(job, other, survivor)
    except InputError as error:
        return _UNTESTED | {"reason": str(error)}


def _confirm(step: Step, sfts: SftPaths, start: float | str | None, end: float | str | None) -> xr.Dataset:
    candidates = current_candidates(step)
    job = step.job
    survivors = read_survivors(job, candidates)
    if survivors and not step.has_sfts:
        raise InputError(
            "`confirm` also reads the SFTs that were searched, and cannot find them. If they have moved, put their new "
            "place in the search file, and `bwdask run` it again, which searches nothing."
        )
    tables = _other_search(job, sfts, start, end).to_dict()
    tasks = ([Task(number, confirm_task, (tables, survivor))] for number, survivor in survivors.items())
    results = step.compute(tasks, "candidates")
    untested = {number: results[number]["reason"] for number in survivors if not results[number]["box_search"]}
    if untested:
        # The same command may work once the files are mended, so these results must not be resumed.
        step.discard_log()
    # In a campaign, the other data may well cover only some of the searches.
    if untested and len(untested) == len(survivors) and step.campaign_share == 1:
        raise InputError(next(iter(untested.values())))
    for number, reason in untested.items():
        warn(f"The candidate at {survivors[number].entry['freq']:.7f} Hz could not be tested. {reason}")

    names = [*(name for name in job.statistic.parameter_names if name in TEMPLATE), *_UNTESTED]
    columns = {name: [results[number].get(name, np.nan) for number in survivors] for name in names}
    confirmation = xr.Dataset(declared("survivor", candidate=list(survivors), **columns))
    confirmation.attrs["candidate_freq"] = candidates["freq"].values[list(survivors)].tolist()
    return step.save(confirmation)


def confirm(
    store: StorePath,
    client: Client | None = None,
    *,
    sfts: SftPaths,
    start: float | str | None = None,
    end: float | str | None = None,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Test the surviving candidates in other data, such as the next observing run.

    Each survivor's box is widened for the time between and for the wandering, and searched with segments of the
    search's own length. The data must share no time in any detector with the data that was searched.

    Parameters
    ----------
    store : path
        A store that has candidates. The result is saved in it as the group "confirmation".
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    sfts : path or list of paths
        The other data, given as for `data.sfts`. All of its detectors are used.
    start, end : float or str, optional
        Use only the SFTs between these times, in GPS seconds or as dates. With them, `sfts` may be the search's own.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `survivor`: its `candidate` number; its `verdict`, which is "signal", "noise" or "inconclusive", with the
        `reason`; `false_alarm`, the probability that noise in its box would do as well; and the box's best template,
        with its `score` beside the `expected_score`. That template's `freq` (Hz) and `tasc` (GPS s) are those in the
        middle of the other data.

    Raises
    ------
    InputError
        If no survivor can be tested in the data, as when it overlaps the search's or lacks the band.

    Examples
    --------
    >>> confirmation = bwdask.confirm("out.zarr", sfts="next-run/*.sft")  # doctest: +SKIP
    >>> confirmation.verdict.values  # doctest: +SKIP
    """
    work = partial(_confirm, sfts=sfts, start=start, end=end)
    confirmation = run_step(store, "confirmation", Resources(client, cluster, workers), work)
    say(summary(confirmation))
    return confirmation
