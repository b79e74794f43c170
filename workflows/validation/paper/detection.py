"""Signals at the forecast 90% depth, each searched for in its own noise: 90% of them should cross the threshold."""

import numpy as np

from bwdask.data.band import BandData
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, loudest_near, with_signal
from workflows.validation.paper import paper_search, with_simulation
from workflows.validation.settings import Settings


def loudest(job: Job, h0: float, trial: int) -> float:
    """The loudest sum2F near a random signal. Each trial has its own frequency, and so its own noise."""
    signal = draw_signal(job.search, np.random.default_rng(trial), h0)
    noise = BandData(job.search, job.dataset, signal.freq - 1e-3, signal.freq + 1e-3)
    reach = 1.2 * job.search.bank.max_mismatch
    return loudest_near(job, with_signal(noise, signal), signal, reach, job.statistic)["score"]


def main(settings: Settings) -> None:
    search = with_simulation(paper_search("P3", 30, 1, 0.1), duty_cycle=0.75, tsft=300)
    job = prepare(search)
    sensitivity = sensitivity_of(job)
    depth = sensitivity.depth(0.9)
    h0 = search.data.simulate.sqrt_sn / depth

    n_trials = 10 if settings.quick else 600
    scores = settings.compute(loudest, job, [(h0, trial) for trial in range(n_trials)])
    share_found = np.mean(np.array(scores) > sensitivity.threshold())
    standard_error = np.sqrt(0.9 * 0.1 / n_trials)
    row = [f"{depth:.1f}", n_trials, f"{share_found:.1%}", f"90% ± {standard_error:.1%}"]
    settings.table("detection", ["Forecast depth", "Trials", "Found", "Expected"], [row])
