"""Posteriors, figures by name, and the statistics at templates of the user's choice."""

import numpy as np
import pytest
from astropy import units

import bwdask
from bwdask.cli import results
from tests.helpers import DAY, PERIOD, SIGNAL, START, file_search, make_fake_data, small_search

pytestmark = pytest.mark.xdist_group("estimate")
# The orbit's epoch is 500 orbits before the data, so the data cannot tell its period from its tasc.
FAR_SIGNAL = SIGNAL | {"tasc": SIGNAL["tasc"] - 500 * PERIOD, "h0": 3e-24, "cosi": -0.4, "psi": 0.5}


@pytest.fixture(scope="module")
def search(tmp_path_factory):
    sfts = make_fake_data(tmp_path_factory.mktemp("estimate") / "sfts", FAR_SIGNAL, fmin=99.6, Band=0.8)
    orbit = {"period": [PERIOD - 0.01, PERIOD + 0.012], "tasc": [FAR_SIGNAL["tasc"] - 30, FAR_SIGNAL["tasc"] + 20]}
    return file_search(*sfts, space=orbit)


@pytest.fixture(scope="module")
def store(search, tmp_path_factory, client):
    store = tmp_path_factory.mktemp("estimated") / "out.zarr"
    bwdask.run(search, store, client)
    bwdask.find_candidates(store, client)
    bwdask.estimate(store, client)
    return store


def test_the_posterior_holds_a_signal_that_lal_made(store):
    posterior = bwdask.open_results(store, "posterior").isel(survivor=0)
    truth = FAR_SIGNAL | {"tasc_mid": SIGNAL["tasc"] + 2 * PERIOD}
    largest_errors = {"freq": 1e-7, "asini": 1e-4, "tasc_mid": 0.5, "tasc": 4, "h0": 1.5e-25, "cosi": 0.03, "psi": 0.03}
    for name, largest in largest_errors.items():
        draws = posterior[name].values
        assert abs(draws.mean() - truth[name]) < 3.5 * draws.std() < 3.5 * largest, name
    assert posterior.unconstrained == "period" and posterior.fixed == "kappa, eta, fdot"
    assert posterior.tasc.std() > 5 * posterior.tasc_mid.std() and posterior.max_fdot == 0 and posterior.remark == ""


def test_a_drifting_signal_has_its_frequency_at_the_reference_time(tmp_path, client):
    signal = SIGNAL | {"fdot": 3e-11, "ref_time": START - 5 * DAY}
    space = {"freq": [100.012, 100.0126], "asini": 1.803, "fdot": [0, 5e-11], "ref_time": signal["ref_time"]}
    bwdask.run(small_search(space=space, injection=[signal]), tmp_path, client)
    bwdask.find_candidates(tmp_path, client)
    posterior = bwdask.estimate(tmp_path, client)
    for name, largest in (("freq", 3e-6), ("fdot", 5e-12)):
        assert abs(posterior[name].mean() - signal[name]) < 3.5 * posterior[name].std() < 3.5 * largest


def test_the_table_and_the_figures_say_what_is_not_known(store, capsys):
    results.estimate(store, workers=1)
    assert any(
        line.split()[1] == "period" and "not constrained" in line for line in capsys.readouterr().out.splitlines()
    )
    assert len(bwdask.plot(store, "corner").axes) == 8 * 9 // 2
    assert "held fixed" in bwdask.plot(store, "slices", candidate=0).get_suptitle()
    for name, options, words in (
        ("limits", {}, "bwdask limits"),
        ("corner", {"candidate": 1}, "1 candidate"),
        ("corners", {}, "'corner'"),
    ):
        with pytest.raises(bwdask.InputError, match=words):
            bwdask.plot(store, name, **options)


def test_a_users_file_is_not_written_over_by_the_figures(store, tmp_path):
    (tmp_path / "loudest.pdf").write_text("mine")
    with pytest.raises(bwdask.InputError, match="is not from a report"):
        bwdask.write_report(store, tmp_path / "out.html", figures=tmp_path)
    assert (tmp_path / "loudest.pdf").read_text() == "mine"


def test_evaluate_gives_the_searchs_own_values(search, store):
    toplist = bwdask.open_results(store).isel(rank=slice(3))
    assert bwdask.evaluate(search, toplist).sum2F.values == pytest.approx(toplist.sum2F.values, rel=0.01)
    exact = {name: FAR_SIGNAL[name] for name in ("freq", "asini", "period", "tasc")}
    scan = bwdask.evaluate(search, exact | {"freq": [SIGNAL["freq"], 99.95] * units.Hz})
    assert scan.sum2F[0] > toplist.sum2F[0] and scan.sum2F[1] < 40 and scan.twoF_H1.shape == (2, 3)
    assert np.array_equal(bwdask.evaluate(search, [exact]).sum2F.round(-1), scan.sum2F[:1].round(-1))

    wrong = {"do not cover": exact | {"freq": 101}, "lack asini": {"freq": 100}, "'kappa'": exact | {"kapa": 0.01}}
    for words, templates in wrong.items():
        with pytest.raises(bwdask.InputError, match=words):
            bwdask.evaluate(search, templates)
