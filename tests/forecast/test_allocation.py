"""A budget shared out over bands, with tracking where it pays."""

from itertools import product

import numpy as np
import pytest
from typer.testing import CliRunner

import bwdask
from bwdask.cli import app
from bwdask.forecast.allocation import choose
from bwdask.forecast.optimiser import share_out
from bwdask.forecast.setups import sensitivity_under
from bwdask.job import prepare
from tests.helpers import START, simulated, small_search


def wandering(max_fdot):
    space = {"freq": [40, 80], "asini": [1.5, 2], "tasc": [START, START + 200]}
    return small_search(data={"simulate": simulated(12, tsft=600)}, space=space, wandering={"max_fdot": max_fdot})


@pytest.mark.parametrize("seed", range(20))
def test_the_choice_is_nearly_the_best_of_all(seed):
    random = np.random.default_rng(seed)
    seconds = np.geomspace(1, 100, 6)[:, None] * random.uniform(1, 10, 4) * random.uniform(0.8, 1.2, (6, 4))
    gains = np.log(seconds / seconds[0]) / 8 + random.normal(0, 0.02, (6, 4))
    budget = 300
    parts = np.arange(4)
    affordable = [one for one in product(range(6), repeat=4) if seconds[one, parts].sum() <= budget]
    chosen = choose(gains, seconds, budget)
    assert seconds[chosen, parts].sum() <= budget
    assert gains[chosen, parts].mean() > max(gains[one, parts].mean() for one in affordable) - 0.02


@pytest.mark.slow
def test_optimise_writes_a_search_for_each_band_within_the_budget(tmp_path):
    given = wandering(3e-11)
    given.to_file(tmp_path / "search.toml")
    arguments = [
        "optimise",
        str(tmp_path / "search.toml"),
        "--core-hours",
        "1",
        "--bands",
        "20",
        "-o",
        tmp_path / "out",
    ]
    assert "wander at 3e-11 Hz/s" in CliRunner().invoke(app, list(map(str, arguments))).stdout
    searches = [bwdask.Search.from_file(path) for path in sorted((tmp_path / "out").iterdir())]
    plans = [search.plan() for search in searches]
    assert [search.space.interval("freq") for search in searches] == [(40, 60), (60, 80)]
    assert all(plan.max_fdot == 3e-11 for plan in plans) and 0.3 < sum(plan.core_hours for plan in plans) < 1.1
    untracked = (given.replace(wandering=None, segments={"duration": length}) for length in ("12 h", "1 d", "2 d"))
    assert plans[0].depth90 > max(sensitivity_under(prepare(one), 3e-11).depth(0.9) for one in untracked)


def test_tracking_is_left_out_where_it_gains_nothing():
    (part,) = share_out(wandering(1e-14), 0.3, None, "1 d")
    assert part.search.wandering is None and part.core_hours <= 0.3
