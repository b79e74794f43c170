"""The mismatch study: signals with no noise, injected into a search's own setup and recovered from its bank."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.bank.sheet import TEMPLATE
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.pool import open_pool
from bwdask.data.band import BandData
from bwdask.data.dataset import ALL_BINS
from bwdask.data.simulation import SimulatedNoise
from bwdask.engines.values import evaluate
from bwdask.errors import require_count
from bwdask.forecast.sensitivity import antenna_integral, signal_power
from bwdask.formats.arguments import UserPath
from bwdask.job import Job, prepare
from bwdask.monitor.terminal import counted
from bwdask.pipeline.preflight import require_runnable
from bwdask.pipeline.resumable import TaskLog
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.search.sections import Data, Simulate
from bwdask.store.schema import declared
from bwdask.store.studies import reserve_study, save_study
from bwdask.tasks.injections import draw_signal, loudest_near, parameters_of, where_it_shows
from bwdask.toplist.ranking import SUM2F

# The best template is nearly always the nearest in the metric. Those out to this multiple of the maximum are tried.
_SEARCH_RADIUS = 1.2
_COLUMNS = (*TEMPLATE, "mismatch", "metric_mismatch", "fstat_loss")


def _silent(job: Job) -> Job:
    """The same segments and bank, with no noise, no signals, and a noise level of 1 assumed."""
    source = job.dataset.source
    quiet = Simulate(detectors=tuple(source.times), start=job.dataset.epoch, duration=1, tsft=source.tsft, sqrt_sn=0)
    search = job.search.model_copy(update={"data": Data(simulate=quiet, assume_sqrt_sn=1), "injection": ()})
    recording = replace(job.dataset.recording, source=SimulatedNoise(quiet, source.times, source.taper), assumed=True)
    dataset = replace(job.dataset, recording=recording, median_window=0, available=ALL_BINS)
    return replace(job, search=search, dataset=dataset)


def recover(job: Job, seed: int, number: int) -> tuple[NDArray, NDArray]:
    """One injection's parameters, mismatch, metric mismatch and F-statistic loss; and each segment's mismatch."""
    signal = draw_signal(job.search, np.random.default_rng([seed, number]), h0=1.0)
    (point, leeway), budget = where_it_shows(job, signal), job.search.bank.max_mismatch
    # Only this signal's own Doppler band is simulated.
    space = job.search.space.model_copy(update={"asini": signal.asini * 1.001 + 1 / signal.freq})
    search = job.search.model_copy(update={"space": space, "injection": (signal,)})
    reach = 4 * (1 + np.sqrt(budget)) / job.dataset.longest_span
    band = BandData(search, job.dataset, *job.reached(Interval(point[0] - reach - leeway, point[0] + reach + leeway)))
    ranking = replace(job.statistic, name=job.statistic.score, detectors=())
    best = loudest_near(job, band, signal, _SEARCH_RADIUS * budget, ranking)[:SUM2F]
    exact, found = (one.values[:, 0] for one in evaluate(band, ranking.paths, np.array([point, best])))
    if ranking.paths:
        # The best path, not the template, follows the frequency.
        best[0] = point[0]
    ideal = signal_power(antenna_integral(job.dataset), np.array([signal.cosi]), np.array([signal.psi]))[0]
    summary = [1 - found.sum() / exact.sum(), job.tiling.region.mismatch(point, best), 1 - exact.sum() / ideal]
    return np.concatenate([parameters_of(signal), summary]), 1 - found / exact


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
    """Measure the share of signal power that a search's bank loses, and save it as a new Zarr `store` if given.

    For each injection: its parameters; `mismatch`, relative to the statistic at the exact parameters;
    `coherent_mismatch` in each segment; `metric_mismatch`; and `fstat_loss`, what the F-statistic itself
    loses at the exact parameters. With a `store`, an interrupted study resumes.
    """
    require_count("injections", injections)
    require_count("seed", seed, least=0)
    require_runnable(search)
    resources, job = Resources(client, cluster, workers), _silent(prepare(search))
    tasks = ([Task(number, recover, (seed, number))] for number in range(injections))
    if store:
        path, unfinished = reserve_study(store)
        log = TaskLog(unfinished, [search.to_dict(), job.dataset.identity()])
        results = log.compute(tasks, "injections", lambda: open_pool(resources, path, job))
    else:
        with open_pool(resources, Path("mismatch").absolute(), job) as pool:
            results = dict(counted(pool.map(tasks), injections, "injections"))
    summaries, coherent = (
        np.array(part) for part in zip(*(results[number] for number in range(injections)), strict=True)
    )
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
