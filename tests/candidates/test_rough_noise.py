"""Candidates on and beside bumps and loud signals: each is judged against the noise about it."""

from dataclasses import replace

import numpy as np
import pytest

import bwdask
from bwdask.candidates.off_source import measure_off_source
from bwdask.data.subtraction import FoundSignal
from bwdask.job import prepare
from bwdask.store.writer import open_writer
from bwdask.tasks.tiles import search_tile
from tests.helpers import DAY, SIGNAL, START, file_search, simulated, small_search, template_from
from workflows.simulation.rough import Bump, Roughness, write_rough_sfts


def rough_search(folder, roughness, clean, **tables):
    write_rough_sfts(folder / "sfts", roughness, (99.4, 100.7), START, days=6, seed=2)
    return file_search(folder / "sfts", **tables).replace(data={"clean": clean})


def candidates_of(search, folder, client):
    bwdask.run(search, folder / "out.zarr", client)
    return bwdask.find_candidates(folder / "out.zarr", client, false_alarm=0.01)


def survivors_of(found):
    return found.freq.values[found.veto.values == ""].tolist()


@pytest.mark.parametrize("clean", [False, True])
def test_only_the_signal_beside_a_bump_survives(tmp_path, client, clean):
    bump = Roughness([Bump(100.092, 0.04, 5)])
    space = {"freq": [100, 100.06]}
    search = rough_search(tmp_path, {"H1": bump, "L1": bump}, clean, space=space, injection=[SIGNAL | {"h0": 6e-25}])
    found = candidates_of(search.replace(toplist={"size": 1000, "band_width": 0.03}), tmp_path, client)
    assert survivors_of(found) == pytest.approx([SIGNAL["freq"]], abs=2e-5)


def test_with_no_candidate_the_loudest_outliers_probability_is_given(tmp_path, client, capfd):
    bump = Roughness([Bump(100.04, 0.05, 2)])
    found = candidates_of(rough_search(tmp_path, {"H1": bump, "L1": bump}, clean=False), tmp_path, client)
    assert not found.sizes["candidate"] and found.attrs["least_false_alarm"] > 0.01
    said = capfd.readouterr().err
    assert "There is no candidate." in said and f"probability of {found.attrs['least_false_alarm']:.2g}" in said


def test_where_no_law_fits_there_is_one_entry_and_no_limit(tmp_path, client):
    bump = Roughness([Bump(100.012, 0.04, 10)])
    found = candidates_of(rough_search(tmp_path, {"H1": bump, "L1": bump}, clean=False), tmp_path, client)
    (unreliable,) = np.flatnonzero([veto.startswith("unreliable") for veto in found.veto.values])
    assert not survivors_of(found) and found.false_alarm[unreliable] == 1
    ((low, high),) = found.attrs["unreliable"]
    assert low <= found.freq[unreliable] <= high
    limits = bwdask.upper_limits(tmp_path / "out.zarr", client, injections=0)
    assert limits.excluded.item() == "unreliable" and np.isnan(limits.h0_analytic.item())


@pytest.mark.parametrize("h0", [3e-23, 1e-21])
def test_a_loud_signal_in_a_few_hours_of_data_is_the_only_survivor(tmp_path, client, h0):
    search = small_search(
        data={"simulate": simulated(0.25)},
        space={"freq": [100, 100.05], "asini": [1.5, 2.2]},
        toplist={"size": 1000},
        injection=[SIGNAL | {"h0": h0}],
    )
    assert len(survivors_of(candidates_of(search, tmp_path, client))) == 1


@pytest.mark.parametrize("tracked", [False, True])
def test_the_noise_is_measured_under_a_loud_signal(tracked):
    """The signal is subtracted at a template that is a little off, as a bank's is."""
    signal = SIGNAL | {"h0": 1e-23}
    search = small_search(injection=[signal], wandering={"max_fdot": 5e-11} if tracked else None)
    quiet, loud = prepare(search.replace(injection=[])), prepare(search)
    template = template_from(signal | {"asini": signal["asini"] + 5e-4, "freq": signal["freq"] + 1e-6})
    times = [START + (day + 0.5) * DAY for day in range(3)]
    found = FoundSignal.of(template, times, [signal["freq"] + 1e-6] * 3)
    without = replace(loud.band_data(0), subtracted=(found,))
    truth, raised, measured = (
        measure_off_source(job, 0, data, template)
        for job, data in ((quiet, quiet.band_data(0)), (loud, loud.band_data(0)), (loud, without))
    )
    assert raised.scale > 1.3 * truth.scale
    assert measured.scale == pytest.approx(truth.scale, rel=0.03)


def test_a_store_of_the_release_finishes_with_the_noise_estimate_that_it_began_with(tmp_path, client, capfd):
    search = rough_search(
        tmp_path, {"H1": Roughness([Bump(100.03, 0.03, 3)])}, clean=True, toplist={"band_width": 0.0025}
    )
    job = prepare(search)
    released = replace(job, dataset=replace(job.dataset, cleaner=replace(job.dataset.cleaner, space=None)))
    assert released.dataset.identity().keys() < job.dataset.identity().keys()
    with open_writer(tmp_path / "out.zarr", released, "fast") as writer:
        writer.add(search_tile(released, 0, "fast"))

    bwdask.run(search, tmp_path / "out.zarr", client)
    assert "running median as its only estimate" in capfd.readouterr().err
    finished = bwdask.open_results(tmp_path / "out.zarr", "bands").sum2F.values[1]
    np.testing.assert_array_equal(finished, search_tile(released, 1, "fast").toplist["score"])
    assert finished[0] > 1.1 * search_tile(job, 1, "fast").loudest
    assert bwdask.find_candidates(tmp_path / "out.zarr", client).attrs["n_tiles_done"] == 2
