"""The mismatch study: signals with no noise, injected into a search's own setup and recovered from its bank."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.templates import TEMPLATE, templates_of
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.pool import open_pool
from bwdask.data.band import BandData
from bwdask.data.dataset import ALL_BINS
from bwdask.data.simulation import SimulatedNoise
from bwdask.errors import require_count
from bwdask.formats.arguments import UserPath
from bwdask.job import Job, prepare
from bwdask.monitor.terminal import counted
from bwdask.pipeline.preflight import require_runnable
from bwdask.pipeline.resumable import TaskLog
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import Data, Injection, Simulate
from bwdask.statistics.sensitivity import antenna_integral, signal_power
from bwdask.store.schema import declared
from bwdask.store.studies import reserve_study, save_study
from bwdask.tasks.injections import draw_signal, expected_template, loudest_near, template_of

# The best template is nearly always the nearest in the metric. Those out to this multiple of the maximum are tried.
_SEARCH_RADIUS = 1.2
_COLUMNS = (*TEMPLATE, "mismatch", "metric_mismatch", "fstat_loss")


def _silent(job: Job) -> Job:
    """The same segments and bank, with no noise, no signals, and a noise level of 1 assumed."""
    source = job.dataset.source
    silence = Simulate(detectors=tuple(source.times), start=job.dataset.epoch, duration=1, tsft=source.tsft, sqrt_sn=0)
    search = job.search.model_copy(update={"data": Data(simulate=silence, assume_sqrt_sn=1), "injection": ()})
    recording = replace(job.dataset.recording, source=SimulatedNoise(silence, source.times, source.taper), assumed=True)
    dataset = replace(job.dataset, recording=recording, median_window=0, available=ALL_BINS)
    return replace(job, search=search, dataset=dataset)


def _data_about(job: Job, signal: Injection) -> BandData:
    """Data that holds one signal. Only the signal's own Doppler band is simulated, which is far quicker."""
    point, leeway = expected_template(job, signal)
    space = job.search.space.model_copy(update={"asini": signal.asini * 1.001 + 1 / signal.freq})
    search = job.search.model_copy(update={"space": space, "injection": (signal,)})
    reach = 4 * (1 + np.sqrt(job.search.bank.max_mismatch)) / job.dataset.longest_span
    templates_band = Interval(point["freq"] - reach - leeway, point["freq"] + reach + leeway)
    return BandData(search, job.dataset, *job.reached(templates_band))


def recover(job: Job, seed: int, number: int) -> tuple[NDArray, NDArray]:
    """Inject one random signal. Returns its values of `_COLUMNS`, and its mismatch in each segment."""
    signal = draw_signal(job.search, np.random.default_rng([seed, number]), h0=1.0)
    band = _data_about(job, signal)
    statistic = job.statistic.by_score()
    exact, _ = expected_template(job, signal)
    best = templates_of(loudest_near(job, band, signal, _SEARCH_RADIUS * job.search.bank.max_mismatch, statistic))

    # With no noise, 2F is the signal's power.
    at_exact, at_best = statistic.evaluate(band, np.array([exact, best]))
    exact_powers = at_exact.network_values
    best_powers = at_best.network_values
    ideal_power = signal_power(antenna_integral(job.dataset), np.array([signal.cosi]), np.array([signal.psi]))[0]

    if statistic.is_tracked:
        # The best path follows the frequency, so the template's own frequency costs nothing.
        best["freq"] = exact["freq"]
    mismatch = 1 - best_powers.sum() / exact_powers.sum()
    metric_mismatch = job.tiling.region.mismatch(exact, best)
    fstat_loss = 1 - exact_powers.sum() / ideal_power
    summary = np.array([*template_of(signal).tolist(), mismatch, metric_mismatch, fstat_loss])
    return summary, 1 - best_powers / exact_powers


def mismatch_study(
    search: Search,
    store: UserPath | None = None,
    client: Client | None = None,
    *,
    injections: int = 100,
    seed: int = 0,
    workers: int | None = None,
    cluster: UserPath | None = None,
) -> xr.Dataset:
    """Measure the share of a signal's power that a search's bank loses.

    Random signals with no noise are put into the search's own segments, and recovered with its own templates.

    Parameters
    ----------
    search : Search
        The search whose bank is tested.
    store : path, optional
        A new Zarr store for the result. With it, an interrupted study resumes.
    client : distributed.Client, optional
        A Dask client to compute on. By default, workers are started on this machine.
    injections : int
        The number of signals.
    seed : int
        The seed from which they are drawn.
    workers : int, optional
        The number of workers to start. By default there is one for each core.
    cluster : path, optional
        A cluster file, to compute in batch jobs.

    Returns
    -------
    xarray.Dataset
        Along `injection`: the signal's parameters, and four shares of its power, each from 0 to 1.
        `mismatch` is what the best template loses against the exact parameters, and `coherent_mismatch` is the same
        in each segment. `metric_mismatch` is the metric's forecast of that. `fstat_loss` is what the F-statistic
        itself loses at the exact parameters.

    Examples
    --------
    >>> study = bwdask.mismatch_study(search, injections=20)
    >>> search.plan(mismatch=study).depth90
    """
    require_count("injections", injections)
    require_count("seed", seed, least=0)
    require_runnable(search)
    resources = Resources(client, cluster, workers)
    job = _silent(prepare(search))
    tasks = ([Task(number, recover, (seed, number))] for number in range(injections))
    if store:
        path, unfinished = reserve_study(store)
        log = TaskLog(unfinished, [search.to_dict(), job.dataset.identity()])
        results = log.compute(tasks, "injections", lambda: open_pool(resources, path, job), kind="mismatch")
    else:
        with open_pool(resources, Path("mismatch").absolute(), job) as pool:
            results = dict(counted(pool.map(tasks, kind="mismatch"), injections, "injections"))
    in_order = [results[number] for number in range(injections)]
    summaries = np.array([summary for summary, _ in in_order])
    coherent = np.array([by_segment for _, by_segment in in_order])
    study = xr.Dataset(
        declared("injection", **dict(zip(_COLUMNS, summaries.T, strict=True)))
        | declared(("injection", "segment"), coherent_mismatch=coherent),
        attrs={"max_mismatch": search.bank.max_mismatch, "seed": seed, "search": json.dumps(search.to_dict())},
    )
    if search.space.fdot is None:
        study = study.drop_vars("fdot")
    if store:
        save_study(path, study)
        log.discard()
    return study
