"""Whole searches for a frequency that rises or wanders."""

import re

import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.cluster.launch import Resources
from bwdask.job import prepare
from tests.disturbed import disturbed_sfts
from tests.helpers import (
    DAY,
    DEC,
    RA,
    SIGNAL,
    START,
    assert_same_results,
    file_search,
    gated,
    in_background,
    lal_orbit,
    lal_program,
    make_fake_data,
    simulated,
    small_search,
    template_from,
    wait_for,
)
from workflows.simulation.artefacts import Line
from workflows.validation.settings import Settings
from workflows.validation.wandering.depths import depths
from workflows.validation.wandering.lines import among_lines, track_error
from workflows.validation.wandering.noise import false_alarms


def tracked(max_fdot=6e-11, days=8, **tables):
    data = {"simulate": simulated(days, tsft=600, duty_cycle=0.7, sqrt_sn={"H1": 1e-23, "L1": 2e-23})}
    return small_search(data=data, wandering={"max_fdot": max_fdot}).replace(**tables)


def test_a_spin_up_that_lal_made_is_found_with_lals_2f(tmp_path, client):
    fdot, ref_time = 3.3e-10, START - 2 * DAY
    source = {"Alpha": RA, "Delta": DEC, "Freq": SIGNAL["freq"], "f1dot": fdot, "refTime": ref_time} | lal_orbit(SIGNAL)
    text = ";".join(f"{key}={value}" for key, value in (source | {"h0": 3e-24, "cosi": 0.5}).items())
    make_fake_data(tmp_path / "sfts", injectionSources="{" + text + "}")
    space = {"freq": [100.012, 100.0126], "asini": [1.8, 1.805], "fdot": [2e-10, 4e-10], "ref_time": ref_time}
    search = file_search(tmp_path / "sfts", space=space, bank={"max_mismatch": 0.1})
    results = bwdask.run(search, store := tmp_path / "out.zarr", client)
    top = results.isel(rank=0)
    assert results.attrs["ref_time"] == ref_time and "fdot" in search.plan().resolved

    found = {name: top[name].item() for name in ("freq", "asini", "period", "tasc", "kappa", "eta", "fdot")}
    truth = template_from(SIGNAL | {"fdot": fdot})
    assert prepare(search).tiling.region.mismatch(truth, template_from(found)) <= 0.1
    total = 0.0
    for start in range(START, START + 3 * DAY, DAY):
        options = {"DataFiles": tmp_path / "sfts" / "*.sft", "minStartTime": start, "maxStartTime": start + DAY}
        options |= {"Alpha": RA, "Delta": DEC, "Freq": found["freq"], "f1dot": found["fdot"], "refTime": ref_time}
        lal_program("lalpulsar_ComputeFstatistic_v2", outputFstat=tmp_path / "2F", **options, **lal_orbit(found))
        total += np.loadtxt(tmp_path / "2F", comments="%")[6]
    assert top.sum2F.item() == pytest.approx(total, rel=0.03)

    assert bwdask.find_candidates(store, client).veto.values.tolist() == [""]
    followed = bwdask.follow_up(store, client)
    assert followed.grows.item() and followed.fdot[0, -1].item() == pytest.approx(fdot, rel=0.02)


@pytest.mark.parametrize(
    "tables",
    [{"space": {"fdot": [-3e-10, 1e-10]}}, {"wandering": {"max_fdot": 5e-11}, "space": {"fdot": 1e-9}}],
    ids=["fdot", "tracked"],
)
def test_injections_stay_within_the_mismatch(client, tables):
    search = small_search(data={"simulate": simulated(5, duty_cycle=0.7)}, space={"freq": [50, 150], "asini": [1, 3]})
    study = bwdask.mismatch_study(search.replace(**tables), client=client, injections=20)
    assert (study.mismatch <= 0.2 + study.fstat_loss).all() and 0.02 < study.mismatch.mean() < 0.12
    assert np.ptp(study.fdot.values) > 2e-10 if "wandering" not in tables else (study.fdot == 1e-9).all()


def test_a_tracked_search_resumes_to_the_bit_and_keeps_the_track(tmp_path, client):
    signal = SIGNAL | {"max_fdot": 6e-11, "h0": 3e-24}
    search = tracked(space={"freq": [100.01, 100.016]}, toplist={"band_width": 0.001}, injection=[signal])
    bwdask.run(search, whole := tmp_path / "whole.zarr", client)
    gate = tmp_path / "gate"
    with in_background(search, tmp_path / "cut.zarr", Resources(client), gated(gate, 3)) as (watch, _):
        wait_for(lambda: watch.writer.n_done == 3)
    gate.write_text("99")
    assert not bwdask.open_results(tmp_path / "cut.zarr").attrs["complete"]
    bwdask.run(search, tmp_path / "cut.zarr", client)
    assert_same_results(tmp_path / "cut.zarr", whole)

    results = xr.open_zarr(whole).load()
    assert results.track.dims == ("rank", "segment") and results.attrs["self_check"] == "passed"
    np.testing.assert_allclose(results.track.mean("segment"), results.freq, rtol=0, atol=1e-10)
    assert (np.diff(results.track2F) <= 0).all() and np.ptp(results.track[0].values) > 1 / DAY
    assert track_error(whole, search.injection[0], results.isel(rank=0)) < 0.25
    assert bwdask.find_candidates(whole, client).veto.values.tolist() == [""]
    assert bwdask.upper_limits(whole, client, injections=0).attrs["max_fdot"] == 6e-11


@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_an_uncleaned_line_is_vetoed_and_a_wandering_signal_is_not(tmp_path, client, rank_by):
    sfts = disturbed_sfts(tmp_path / "sfts", [Line(100.06, 1.5)], days=6, levels=(1, 1.3))
    space = {"freq": [100.01, 100.04], "asini": [1.8, 1.805], "tasc": [START, START + 20]}
    search = file_search(sfts, space=space, wandering={"max_fdot": 6e-11}, toplist={"rank_by": rank_by})
    search = search.replace(injection=[SIGNAL | {"max_fdot": 6e-11, "h0": 8e-25}])
    top = bwdask.run(search, tmp_path / "out.zarr", client).freq[0].item()
    found = bwdask.find_candidates(tmp_path / "out.zarr", client)
    assert found.freq[found.veto == ""].values == pytest.approx([SIGNAL["freq"]], abs=3e-5)
    assert "H1" in "".join(found.veto.values) if rank_by == "sum2F" else top == pytest.approx(SIGNAL["freq"], abs=3e-5)


def test_follow_up_keeps_a_loud_signal_that_wanders_as_much_as_its_search_tolerated(tmp_path, client):
    search = small_search(data={"simulate": simulated(27, tsft=600)}, space={"freq": [100.012, 100.0126]})
    signal = SIGNAL | {"max_fdot": search.plan().tolerated_fdot}
    bwdask.run(search.replace(injection=[signal]), store := tmp_path / "out.zarr", client)
    bwdask.find_candidates(store, client)
    followed = bwdask.follow_up(store, client)
    assert followed.grows.values.tolist() == [True] and followed.max_fdot[0, -1] >= signal["max_fdot"]


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"wandering": {"max_fdot": 2e-9}}, r"crosses \d+ bins within a segment.*Use segments of about 6\.2 h"),
        ({"space": {"fdot": [0, 2e-11]}}, "Set fdot = 1e-11 and max_fdot = 7e-11"),
        ({"space": {"fdot": 1e-8, "ref_time": START - 1e8}}, "ref_time within the data"),
    ],
)
def test_what_cannot_be_tracked_is_refused_with_what_would_serve(tables, message):
    with pytest.raises(bwdask.InputError, match=message):
        prepare(tracked(**tables))


@pytest.mark.parametrize(
    ("wandering", "note"),
    [
        ({"max_fdot": 1e-13}, "makes no difference.*Tracking pays from about"),
        ({"max_fdot": 4.5e-10}, "loses much of a signal. Segments of about 13.1 h"),
        ({"block": "6 d"}, "Leave wandering.block out"),
        ({}, "^$"),
    ],
)
def test_a_poor_setup_gets_a_note(wandering, note):
    assert re.search(note, "".join(one for one in prepare(tracked(wandering=wandering)).dataset.notes if "bin" in one))


@pytest.mark.slow
def test_a_wandering_signal_among_lines_is_the_only_survivor(tmp_path, client):
    ((freqs, error, grows),) = among_lines(Settings(tmp_path, True, client)).values()
    assert freqs == pytest.approx([80.0712], abs=5e-5) and error < 0.7 and grows


@pytest.mark.slow
def test_the_studies_of_tracking(tmp_path, client):
    settings = Settings(tmp_path, True, client)
    assert depths(settings)["torque"][1] == pytest.approx(1, abs=0.15)
    assert false_alarms(settings)[0] > 0.001
