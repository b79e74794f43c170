import json
import os
from itertools import product

import pytest
import xarray as xr

import bwdask
from bwdask.engines.fast.layout import Setting
from bwdask.forecast.band_sizes import BandSizes
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.rates import BUILT_IN_RATES, calibration_file
from bwdask.forecast.work import cell_work
from bwdask.job import prepare
from tests.helpers import (
    DAY,
    PERIOD,
    ROOT,
    START,
    command,
    interrupted_after_one_task,
    simulated,
    small_search,
    tiled_search,
)
from workflows.validation import analysis_checks
from workflows.validation.paper.counts import real_count
from workflows.validation.settings import Settings

COUNTED = {
    "3D": small_search(space={"freq": [50, 52], "asini": [1.5, 2.5]}),
    "4D ellipse": small_search(
        data={"simulate": simulated(20, duty_cycle=0.7)},
        space={"period": {"mean": PERIOD, "sigma": 0.4}, "tasc": {"mean": 1078153676, "sigma": 33}, "n_sigma": 3},
    ),
    "6D": small_search(space={"kappa": [-0.01, 0.01], "eta": [0, 0.01], "period": [PERIOD - 30, PERIOD + 30]}),
    "1D": small_search(space={"freq": [30, 40], "asini": 2, "tasc": START}),
}


@pytest.mark.parametrize("name", COUNTED)
def test_the_forecast_count_is_within_5_percent(name):
    plan = COUNTED[name].plan()
    assert plan.n_templates == pytest.approx(real_count(COUNTED[name]), rel=0.05)
    assert plan.n_tiles == prepare(COUNTED[name]).tiling.n_tiles and plan.core_hours < plan.core_hours_lal


def test_a_distant_epoch_costs_no_more_than_the_same_range_of_phase_at_the_data():
    """Over a few days the period is not resolved. Searching it in place of tasc would be ten times dearer."""
    space = {"freq": [100, 100.1], "asini": [1.5, 3]}
    gaussians = {"period": {"mean": PERIOD, "sigma": 0.017}, "tasc": {"mean": 1078153676, "sigma": 33}, "n_sigma": 3.3}
    distant = small_search(space=space | gaussians).plan()
    near = small_search(space=space | {"tasc": [START - 171, START + 171]}).plan()
    assert distant.resolved == near.resolved == ["freq", "asini", "tasc"]
    assert distant.core_hours == pytest.approx(near.core_hours, rel=0.2)


def test_calibration_changes_the_time_and_never_the_tiles(tmp_path, monkeypatch, capfd):
    search = tiled_search().replace(bank={"tile_templates": None})
    before = search.plan()
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    calibration_file().parent.mkdir()
    calibration_file().write_text(json.dumps({stage: 50 * rate for stage, rate in BUILT_IN_RATES.items()}))
    after = search.plan()
    assert (after.calibrated, after.n_tiles) == (True, before.n_tiles)
    assert after.core_hours == pytest.approx(50 * before.core_hours)
    calibration_file().write_text(json.dumps(BUILT_IN_RATES | {"scan": -1}))
    assert search.plan() == before and "is damaged" in capfd.readouterr().err


def test_long_sfts_are_a_warning_only_until_the_run(tmp_path):
    search = small_search(data={"simulate": simulated(tsft=1800)})
    assert "found 1800 s, but at most 78" in search.plan().warnings[0]
    with pytest.raises(bwdask.InputError, match="too long"):
        bwdask.run(search, tmp_path / "out.zarr")


def test_a_segment_too_long_for_memory_is_refused():
    search = small_search(
        data={"simulate": simulated(360, tsft=150)}, segments={"duration": "360 d"}, space={"freq": 1400}
    )
    with pytest.raises(bwdask.InputError, match="GB for this search"):
        search.plan()


def test_noise_curves_and_measured_mismatch(tmp_path):
    for name, level in (("H1", 1e-23), ("L1", 1e-20)):
        (tmp_path / f"{name}.txt").write_text(f"10 {level}\n1000 {level}\n")
    search = small_search()
    equal = search.plan(asd=tmp_path / "H1.txt")
    unequal = search.plan(asd=[tmp_path / "L1.txt", tmp_path / "H1.txt"])
    assert equal.reach["h0"][0] * equal.depth90 / 1e-23 == pytest.approx(1, rel=1e-4)
    alone = search.replace(data={"simulate": simulated(detectors=["H1"])}).plan(asd=tmp_path / "H1.txt")
    assert unequal.reach["h0"][0] == pytest.approx(alone.reach["h0"][0], rel=0.001, abs=0)
    assert search.plan(mismatch=[0.75]).depth90 == pytest.approx(search.plan(mismatch=[0]).depth90 / 2, rel=0.002)


@pytest.mark.slow
def test_the_optimiser_keeps_its_limits_and_beats_plain_choices():
    space = {
        "freq": [100, 110],
        "asini": [1.5, 3],
        "period": [PERIOD - 0.5, PERIOD + 0.5],
        "tasc": [START, START + 200],
    }
    search = small_search(data={"simulate": simulated(12, tsft=480)}, space=space, bank={"max_mismatch": 0.3})
    budget = 3 * search.plan().core_hours
    best = bwdask.optimise(search, budget, "2 d")
    assert best.segments.duration <= 2 * DAY and best.space == search.space and best.plan().core_hours <= budget
    assert bwdask.optimise(search, budget, "7 d").plan().depth90 >= best.plan().depth90
    grid = product(("1 d", "2 d"), (0.03, 0.1, 0.3))
    plans = [search.replace(segments={"duration": length}, bank={"max_mismatch": mu}).plan() for length, mu in grid]
    assert best.plan().depth90 >= max(plan.depth90 for plan in plans if plan.core_hours <= budget)
    with pytest.raises(bwdask.InputError, match="No setup fits"):
        bwdask.optimise(search.replace(data={"simulate": simulated(0.5)}), 1e-9, "1 d")


@pytest.mark.parametrize("eccentric", [{}, {"kappa": [0.06, 0.07], "eta": [-0.01, 0.01]}], ids=["4D", "6D"])
def test_a_mismatch_study(tmp_path, client, eccentric):
    space = {"freq": [50, 200], "asini": [1, 3], "period": [PERIOD - 9, PERIOD + 9]} | eccentric
    search = small_search(data={"simulate": simulated(6, duty_cycle=0.7)}, space=space, bank={"max_mismatch": 0.1})
    study = bwdask.mismatch_study(search, tmp_path / "study.zarr", client, injections=30)
    assert (study.mismatch <= 0.1 + study.fstat_loss).all()
    assert 0.015 < study.mismatch.mean() < 0.06
    assert study.fstat_loss.min() > 0 and study.fstat_loss.max() < 0.03
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "study.zarr").load(), study)
    depth = search.plan(mismatch=tmp_path / "study.zarr").depth90
    assert depth == search.plan(mismatch=study).depth90 < search.plan(mismatch=study.mismatch).depth90
    with pytest.raises(bwdask.InputError, match=r"max_mismatch = 0.1, but this search has 6 at 0.3"):
        search.replace(bank={"max_mismatch": 0.3}).plan(mismatch=study)


def test_an_interrupted_study_resumes_only_for_the_same_search(tmp_path, client, capfd):
    store = tmp_path / "studies" / "study.zarr"
    search = small_search()
    for one in (search.replace(bank={"max_mismatch": 0.5}), search):
        with interrupted_after_one_task():
            bwdask.mismatch_study(one, store, client, injections=3)
    assert "Resuming" not in capfd.readouterr().err
    resumed = bwdask.mismatch_study(search, store, client, injections=3)
    assert "Resuming: 1 of 3" in capfd.readouterr().err
    xr.testing.assert_identical(resumed, bwdask.mismatch_study(search, client=client, injections=3))
    assert list(store.parent.iterdir()) == [store]


@pytest.mark.slow
def test_forecast_counts_against_real_runs(tmp_path, client):
    assert analysis_checks.forecasts(Settings(tmp_path, True, client)) == pytest.approx([1] * 4, rel=0.05)


@pytest.mark.slow
def test_calibration_measures_every_stage(tmp_path):
    environment = os.environ | {"XDG_CONFIG_HOME": str(tmp_path)}
    assert command("calibrate", env=environment).returncode == 0
    assert json.loads((tmp_path / "bwdask" / "calibration.json").read_text()).keys() == BUILT_IN_RATES.keys()
    plan = command("plan", ROOT / "workflows" / "demo.toml", "--json", env=environment)
    assert json.loads(plan.stdout)["calibrated"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            {"space": {"freq": [20, 500], "asini": [1, 3], "period": [6e4, 7e4]}, "bank": {"tile_templates": 1e3}},
            "tiles",
        ),
        ({"space": {"freq": [100, 200]}, "toplist": {"band_width": 1e-4}}, "frequency bands"),
    ],
)
def test_too_large_a_search_is_refused_at_once(tables, message):
    with pytest.raises(bwdask.InputError, match=f"{message}, but at most"):
        small_search(**tables).plan()


def test_the_forecast_follows_a_jump_in_cost_where_the_period_takes_over_from_tasc():
    space = {"freq": [480, 480.05], "asini": [1.44, 3.25], "n_sigma": 3.3}
    space |= {"period": {"mean": PERIOD, "sigma": 0.017}, "tasc": {"mean": START - 2.9e8, "sigma": 33}}
    tables = {"data": {"simulate": simulated(48)}, "segments": {"duration": "8 d"}, "bank": {"max_mismatch": 0.6}}
    job = prepare(small_search(space=space, **tables))
    given = job, 0, Setting.of(job.band_data(0), 1), BandSizes(job.band_data(0))
    each = [cell_work(*given, job.tiling.cell(0, number), 1)[0]["lags"] for number in range(job.tiling.cells[0])]
    assert each[-1] > 10 * each[len(each) // 2]
    for quick in (True, False):
        assert estimate_cost(job, quick).band_work["lags"] == pytest.approx(sum(each), rel=0.1)
