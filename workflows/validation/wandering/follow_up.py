"""How many wandering signals the follow-up dismisses, and how many outliers of noise."""

from dataclasses import replace

import numpy as np

from bwdask.candidates.stages import grows, run_stages
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from bwdask.data.drift import data_span
from bwdask.data.loading import barycentre_source
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near
from bwdask.tasks.tiles import search_tile
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, SQRT_SN, sco_x1


def _passes(job: Job, trial: int, durations: list[float], h0: float, max_fdot: float) -> bool:
    """Follow up a random signal or, with no `h0`, the loudest template of a tile."""
    if h0:
        signal = draw_signal(job.search, np.random.default_rng(trial), h0).model_copy(
            update={"max_fdot": max_fdot, "ref_time": sum(data_span(job.dataset)) / 2, "cosi": 0.0}
        )
        job = replace(job, search=job.search.model_copy(update={"injection": (signal,)}))
        entry = loudest_near(job, job.band_data(job.tiling.band_at(signal.freq)), signal, 0.6, job.statistic)
    else:
        entry = search_tile(job, trial, "fast").toplist[0]
    return all(map(grows, run_stages((job, barycentre_source(job.search)), entry, durations)))


def follow_up(settings: Settings) -> list[list[float]]:
    """For an ordinary and a tracked search: the shares that pass of ever louder signals, and of noise."""
    trials, rows, shares = 1 if settings.quick else 16, [], []
    base = sco_x1(18 if settings.quick else 90, (40, 40.2), 900, toplist={"band_width": 0.01, "size": 1})
    base = base.replace(space={"asini": [2, 2.3]}, bank={"tile_templates": 1e12})
    for name, search, days in (
        ("ordinary", base, (1, 3, 9)),
        ("tracked", base.replace(wandering={"max_fdot": 4e-12}), (1, 3, 9)),
    ):
        job = prepare(search)
        rate = search.wandering.max_fdot if search.wandering else tolerated_fdot(job.dataset)
        weak, durations = SQRT_SN / sensitivity_of(job).depth(0.9), [one * DAY for one in days]
        cases = [(trial, h0) for h0 in (weak, 1.7 * weak, 10 * weak, 0.0) for trial in range(trials)]
        with pool_on(Connection(settings.client), job) as pool:
            passed = dict(pool.map([Task(case, _passes, (case[0], durations, case[1], rate))] for case in cases))
        counts = np.reshape([passed[case] for case in cases], (4, trials)).sum(axis=1)
        shares.append((counts / trials).tolist())
        rows.append([name, f"{rate:g}", *(f"{count} of {trials}" for count in counts)])
    header = ["Search", "Wandering (Hz/s)", "Passed: h0 at the depth", "× 1.7", "× 10", "Noise's loudest"]
    settings.table("follow-up", header, rows)
    return shares
