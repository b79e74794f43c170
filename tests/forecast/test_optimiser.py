from dataclasses import replace

import numpy as np
import pytest

import bwdask
from bwdask.forecast import deepest_first
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.depth import sensitivity_of
from bwdask.job import prepare
from tests.helpers import simulated, small_search


@pytest.mark.parametrize("seed", range(2))
def test_a_looser_limit_is_never_worse_however_jagged_the_costs(monkeypatch, seed):
    search = small_search(data={"simulate": simulated(1, tsft=480)})
    real = estimate_cost(prepare(search), quick=True)

    def jagged(job, quick=False):
        """Nearly flat in the mismatch, as real costs are, with jumps; and quick estimates that flatter."""
        duration = job.search.segments.duration
        mismatch = job.search.bank.max_mismatch
        count = job.statistic.n_segments
        jump = np.random.default_rng([seed, int(duration), count, int(10 + np.log(mismatch))]).uniform(0.5, 2)
        scale = jump * mismatch**-0.2 * (count * duration / 86400) ** 0.5 * (0.5 if quick else 1)
        return replace(real, band_work={stage: scale * work for stage, work in real.band_work.items()}, check_work={})

    monkeypatch.setattr(deepest_first, "estimate_cost", jagged)
    hours = 0.8 * real.band_seconds["fast"].sum() / 3600
    jobs = [prepare(bwdask.optimise(search, hours, limit)) for limit in ("3 h", "6 h", "12 h", "1 d")]
    depths = [sensitivity_of(job).depth(0.9) for job in jobs]
    assert depths == sorted(depths) and depths[0] < depths[-1]
    assert max(jagged(job).seconds["fast"] for job in jobs) <= 3600 * hours
