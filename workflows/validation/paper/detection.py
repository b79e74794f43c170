"""Signals at the forecast 90% depth, each searched for in its own noise: 90% of them should cross the threshold."""

import numpy as np

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from bwdask.data.band import BandData
from bwdask.forecast.plan import sensitivity_of
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near, with_signal
from workflows.validation.paper import paper_search
from workflows.validation.settings import Settings


def loudest(job: Job, h0: float, trial: int) -> float:
    """Each trial has its own frequency, and so its own noise."""
    signal = draw_signal(job.search, np.random.default_rng(trial), h0)
    band = with_signal(BandData(job.search, job.dataset, signal.freq - 1e-3, signal.freq + 1e-3), signal)
    return loudest_near(job, band, signal, 1.2 * job.search.bank.max_mismatch, job.statistic)["score"]


def main(settings: Settings) -> None:
    search = paper_search("P3", 30, 1, 0.1)
    search = search.replace(data={"simulate": search.to_dict()["data"]["simulate"] | {"duty_cycle": 0.75, "tsft": 300}})
    job, trials = prepare(search), 10 if settings.quick else 600
    sensitivity = sensitivity_of(job)
    depth = sensitivity.depth(0.9)
    with pool_on(Connection(settings.client), job) as pool:
        tasks = ([Task(trial, loudest, (search.data.simulate.sqrt_sn / depth, trial))] for trial in range(trials))
        found = sum(value > sensitivity.threshold() for _, value in pool.map(tasks))
    error = np.sqrt(0.9 * 0.1 / trials)
    settings.table(
        "detection",
        ["Forecast depth", "Trials", "Found", "Expected"],
        [[f"{depth:.1f}", trials, f"{found / trials:.1%}", f"90% ± {error:.1%}"]],
    )
