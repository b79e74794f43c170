"""Limits for each orientation, what they say of the star, the kept injections, and working without the SFTs."""

import shutil

import numpy as np
import pytest

import bwdask
from bwdask.physics.emission import ellipticity, r_mode_amplitude
from bwdask.physics.torque import alfven_radius
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from tests.helpers import SIGNAL, command, file_search, make_fake_data, small_search

pytestmark = pytest.mark.xdist_group("limits")
STAR = {"distance": "2800 pc", "flux": 3.9e-7, "inclination": {"mean": "44 deg", "sigma": "6 deg"}}


@pytest.fixture(scope="module")
def searched(tmp_path_factory, client):
    """A folder with SFTs, and a store with candidates and 20 injections in the first of its two bands."""
    folder = tmp_path_factory.mktemp("limits")
    make_fake_data(folder / "sfts", SIGNAL | {"h0": 7e-25}, fmin=99.6, Band=0.8)
    search = file_search(folder / "sfts", target=STAR, space={"freq": [99.95, 100.05]}, toplist={"band_width": 0.05})
    bwdask.run(search.replace(space={"asini": 1.803}), folder / "out.zarr", client)
    bwdask.find_candidates(folder / "out.zarr", client)
    bwdask.upper_limits(folder / "out.zarr", client, confidence=0.8, injections=20, every=2)
    return folder


@pytest.fixture
def store(searched, tmp_path):
    return shutil.copytree(searched / "out.zarr", tmp_path / "out.zarr")


@pytest.fixture
def moved_sfts(searched):
    moved = (searched / "sfts").rename(searched / "moved")
    yield moved
    moved.rename(searched / "sfts")


def test_the_stars_quantities_are_those_of_the_literature():
    # The usual forms, for h0 = 1e-24 at 100 Hz and 1 kpc: Owen 2010, arXiv:1006.1994.
    assert ellipticity(1e-24, 100, 1) == pytest.approx(9.5e-5, rel=0.01)
    assert r_mode_amplitude(1e-24, 100, 1) == pytest.approx(0.028, rel=0.02)
    # (mu^4 / (2 G M Mdot^2))^(1/7) in Gaussian units, with mu = 1e27 G cm^3 and Mdot = 1.97e18 g/s.
    assert alfven_radius(3.9e-7, 2.8) == pytest.approx((1e108 / (2 * 1.858e26 * 1.97e18**2)) ** (1 / 7) / 1e5, rel=0.01)


def test_each_orientation_has_its_limit(searched):
    limits = bwdask.open_results(searched / "out.zarr", "limits")
    injected = limits.isel(band=0)
    assert injected.h0_circular < injected.h0_inclined < injected.h0
    for name in ("h0", "h0_inclined", "h0_circular"):
        assert injected[name].item() == pytest.approx(injected[f"{name}_analytic"].item(), rel=0.2, abs=0)
    assert injected.ellipticity.item() == pytest.approx(9.46e-5 * 2.8 * injected.h0.item() / 1e-24, rel=0.01)
    assert injected.torque_balance.item() == pytest.approx(3.4e-26 * np.sqrt(6), rel=0.03, abs=0)
    assert limits.confidence.values.tolist() == [0.8, 0.8] and limits.remark[0] == ""
    assert limits.remark[1].item().startswith("no injections")


def test_injections_are_kept_and_need_no_sfts(store, moved_sfts, client):
    before = bwdask.open_results(store, "limits")
    lower = bwdask.upper_limits(store, client, confidence=0.5, injections=0)
    assert lower.h0[0] < before.h0[0] and lower.h0_analytic[0] < before.h0_analytic[0]
    assert bwdask.upper_limits(store, client, injections=0).remark[0] == "too few injections for this confidence"
    assert bwdask.upper_limits(store, client, confidence=0.8, injections=20, every=2).equals(before)

    with pytest.raises(bwdask.InputError, match=r"--sfts.*--injections 0"):
        bwdask.upper_limits(store, client, confidence=0.8, injections=22, every=2)
    more = bwdask.upper_limits(store, client, confidence=0.8, injections=22, every=2, sfts=moved_sfts)
    assert more.n_injections.values.tolist() == [22, 0]


def test_a_line_list_needs_no_sfts(store, moved_sfts, tmp_path, client):
    (tmp_path / "lines.txt").write_text("100.02\n")
    done = command("candidates", store, "--lines", tmp_path / "lines.txt")
    assert done.returncode == 0 and "known line at 100.0200 Hz" in done.stdout, done.stderr
    assert "known lines veto" in bwdask.upper_limits(store, client, injections=0).remark[1].item()
    assert bwdask.find_candidates(store, client).veto.values.tolist() == [""]
    for step in (bwdask.follow_up, bwdask.estimate, lambda *both: bwdask.find_candidates(*both, false_alarm=0.01)):
        with pytest.raises(bwdask.InputError, match="say where with --sfts"):
            step(store, client)


def test_the_limits_of_an_earlier_release_are_not_written_over(store, client):
    earlier = bwdask.open_results(store, "limits").drop_vars("n_injections")
    with holding(store):
        write_group(store, "limits", earlier)
    bwdask.upper_limits(store, client, injections=0)
    assert bwdask.open_results(store, "earlier_limits").h0[0] == earlier.h0[0]


def test_another_target_makes_the_limits_stale_and_beaten_ranges_are_named(searched, store, client, capfd):
    stored = bwdask.Search(**bwdask.open_results(store, "provenance").attrs["search"])
    bwdask.run(stored.replace(target={"flux": 3e-6, "inclination": "10 deg"}), store, client)
    assert "[target] has changed" in bwdask.open_results(store, "limits").attrs["stale"]
    limits = bwdask.upper_limits(store, client, confidence=0.8, injections=0)
    assert limits.h0_inclined[0].item() == pytest.approx(limits.h0_circular[0].item(), rel=0.02, abs=0)
    assert limits.h0_circular[0] < limits.torque_balance[0] < limits.h0[0]
    assert limits.attrs["torque_balance_beaten"]["torque_balance"]["h0_circular"] == [[99.95, 100.0]]
    assert "circular polarisation at 99.9500 to 100.0000 Hz" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("inclination", 44, "44 deg"),
        ("inclination", {"mean": "44 deg", "sigma": 6}, "44 deg"),
        ("psi", 234, "44 deg"),
        ("distance", 2800, "2800 pc"),
        ("distance", "2.8 kg", "2.8 kpc"),
        ("flux", 0, "above 0"),
    ],
)
def test_a_wrong_unit_for_the_star_is_refused(key, value, words):
    with pytest.raises(bwdask.InputError, match=f"target.{key}.*{words}"):
        small_search(target={key: value})
