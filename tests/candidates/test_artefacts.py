"""Signals beside lines, louder signals and unequal detectors, from the search to the limits."""

import shutil

import numpy as np
import pytest

import bwdask
from bwdask.candidates.detection import recover
from bwdask.job import prepare
from bwdask.tasks.injections import draw_signal, with_signal
from tests.disturbed import disturbed_sfts
from tests.helpers import (
    SIGNAL,
    START,
    command,
    file_search,
    make_fake_data,
    simulated,
    small_search,
    strip_to_format_1,
)
from workflows.simulation.artefacts import Line

BAND = {"freq": [100, 100.05], "asini": [1.8, 1.806]}
WEAK = SIGNAL | {"freq": 100.045, "h0": 6e-25}


def sifted(search, store, client):
    bwdask.run(search, store, client)
    found = bwdask.find_candidates(store, client)
    return found.freq[found.veto == ""].values, found.veto[found.veto != ""].values


@pytest.fixture(scope="module")
def with_line(tmp_path_factory):
    folder = disturbed_sfts(tmp_path_factory.mktemp("line"), [Line(99.995, 100)], days=3)
    return file_search(folder, space=BAND, injection=[WEAK])


@pytest.fixture(scope="module")
def uncleaned(tmp_path_factory, with_line, client):
    bwdask.run(with_line, store := tmp_path_factory.mktemp("uncleaned") / "out.zarr", client)
    return store


@pytest.mark.xdist_group("line")
def test_a_line_is_one_entry_and_hides_nothing_in_silence(tmp_path, with_line, uncleaned, client, capfd):
    store = shutil.copytree(uncleaned, tmp_path / "out.zarr")
    assert bwdask.open_results(store, "bands").freq.max() < 100.02, "the line fills the band's toplist"
    survivors, (veto,) = sifted(with_line, store, client)
    assert survivors == pytest.approx([WEAK["freq"]], abs=2e-5) and "the H1 line at 99.9950 Hz" in veto
    hidden = bwdask.open_results(store, "hidden")
    assert hidden.freq_low.min() == 100 and 100.005 < hidden.freq_high.max() < 100.04
    remark = "A signal may be hidden under a louder candidate at 100.0000 to"
    assert remark in capfd.readouterr().err and remark in bwdask.write_report(store).read_text()


@pytest.mark.xdist_group("line")
def test_a_store_without_peaks_says_that_the_whole_band_may_hide_a_signal(tmp_path, uncleaned, client):
    store = strip_to_format_1(shutil.copytree(uncleaned, tmp_path / "out.zarr"))
    assert "100.0000 to 100.0500 Hz" in bwdask.find_candidates(store, client).hidden


def test_cleaning_shows_a_signal_right_under_a_line_and_says_what_went(tmp_path, with_line, client):
    search = with_line.replace(data={"clean": True}, injection=[WEAK | {"freq": 100.002}])
    survivors, vetoes = sifted(search, store := tmp_path / "out.zarr", client)
    assert survivors == pytest.approx([100.002], abs=2e-5) and not vetoes.size
    assert bwdask.follow_up(store, client).grows.all() and not bwdask.open_results(store, "hidden").sizes["range"]
    removed = bwdask.open_results(store, "cleaning").isel(line=0)
    assert removed.detector == "H1" and removed.freq_low == pytest.approx(99.995, abs=1e-5)
    assert "1 line(s) were taken out" in bwdask.write_report(store).read_text()
    assert command("export", store, "cleaning").stdout.splitlines()[1].startswith("0,H1,99.99")


def test_a_line_in_the_only_detector_is_vetoed(tmp_path, client):
    folder = disturbed_sfts(tmp_path / "sfts", [Line(99.995, 30)], detectors=["H1"])
    survivors, (veto,) = sifted(file_search(folder, space=BAND), tmp_path / "out.zarr", client)
    assert not survivors.size and "it goes with the H1 line at 99.9950 Hz" in veto


@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_a_loud_signal_pushes_out_no_weak_one(tmp_path, client, rank_by):
    signals = [SIGNAL | {"h0": 1e-23}, WEAK]
    search = small_search(space=BAND, injection=signals, toplist={"rank_by": rank_by})
    assert sifted(search, tmp_path / "out.zarr", client)[0] == pytest.approx([100.0123, 100.045], abs=2e-5)
    assert bwdask.open_results(tmp_path / "out.zarr", "bands").freq.max() < 100.02


@pytest.mark.parametrize("overlap", [0, 120])
def test_a_loud_signal_in_hann_sfts_is_one_candidate(tmp_path, client, overlap):
    window = {"SFTWindowType": "hann", "SFToverlap": overlap}
    make_fake_data(tmp_path / "sfts", SIGNAL | {"h0": 5e-24}, days=2, fmin=99, Band=2, **window)
    search = file_search(tmp_path / "sfts", space=BAND | {"freq": [100, 100.025]}, toplist={"band_width": 0.003})
    survivors, vetoes = sifted(search, tmp_path / "out.zarr", client)
    assert survivors == pytest.approx([SIGNAL["freq"]], abs=1e-5) and not vetoes.size


@pytest.mark.parametrize(("line", "taper"), [(Line(100.15, 1000), 0), (Line(100.1513, 1e4), 1)])
def test_a_loud_line_beside_the_band_passes_the_self_check_with_a_warning(tmp_path, client, capfd, line, taper):
    folder = disturbed_sfts(tmp_path / "sfts", [line], taper=taper)
    assert bwdask.run(file_search(folder, space=BAND), tmp_path / "out.zarr", client).self_check == "passed"
    assert bwdask.open_results(tmp_path / "out.zarr", "self_check").clipped.any()
    assert "Set data.clean = true" in capfd.readouterr().err


def fresh_signals(search, h0, count):
    job = prepare(search)
    signals = (draw_signal(search, np.random.default_rng(seed), h0) for seed in range(count))
    return [recover(job, with_signal(job.band_data(0), signal), signal) for signal in signals]


@pytest.mark.slow
def test_a_limit_comes_from_the_searchs_own_ranking(tmp_path, client):
    data = {"simulate": simulated(4, tsft=480, sqrt_sn={"H1": 1e-23, "L1": 3e-23})}
    # BSGL differs from sum2F only above a false-alarm probability of 1e-6, so the bank must be large.
    limits, space = {}, {"freq": [100, 100.05], "asini": [1.8, 2.2], "tasc": [START - 200, START + 200]}
    for rank_by in ("sum2F", "log10BSGL"):
        search = small_search(data=data, space=space, toplist={"rank_by": rank_by})
        top = bwdask.run(search, tmp_path / rank_by, client)
        limits[rank_by] = bwdask.upper_limits(tmp_path / rank_by, client, confidence=0.8, injections=60).isel(band=0)
    robust = limits["log10BSGL"]
    found = [one.entry[-1] > top.log10BSGL[0] for one in fresh_signals(search, robust.h0.item(), 100)]
    assert np.mean(found) == pytest.approx(0.8, abs=0.1)
    # Both rankings get the same signals, so their ratio is known better than either limit.
    ratio, expected = (robust[name].item() / limits["sum2F"][name].item() for name in ("h0", "h0_analytic"))
    assert ratio > 1.1 and ratio == pytest.approx(expected, rel=0.1)


@pytest.mark.slow
def test_a_disturbed_band_gets_a_limit_and_a_vetoed_one_none(tmp_path, with_line, client):
    stores = {clean: tmp_path / f"{clean}.zarr" for clean in (False, True)}
    for clean, store in stores.items():
        bwdask.run(with_line.replace(injection=[], data={"clean": clean}), store, client)
    disturbed, cleaned = (bwdask.upper_limits(one, client, confidence=0.8, injections=30) for one in stores.values())
    assert disturbed.disturbed and disturbed.excluded == "" and np.isnan(disturbed.h0_analytic)
    assert disturbed.h0 > 1.5 * cleaned.h0 and cleaned.h0 == pytest.approx(cleaned.h0_analytic.item(), rel=0.25)
    (tmp_path / "lines.txt").write_text("100.02\n")
    bwdask.find_candidates(stores[True], client, lines=tmp_path / "lines.txt")
    assert "vetoed other known lines" in bwdask.write_report(stores[True]).read_text()
    vetoed = bwdask.upper_limits(stores[True], client, confidence=0.8, injections=30)
    assert vetoed.excluded == "known line" and np.isnan(vetoed.h0) and np.isnan(vetoed.h0_analytic)
