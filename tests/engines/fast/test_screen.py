"""Screening against the same engine when it gives every template a value."""

import numpy as np
import pytest

from bwdask.engines.fast import engine, frames
from bwdask.engines.fast.engine import search_sheets
from bwdask.engines.fast.scan import SAMPLED_VOXELS
from bwdask.job import prepare
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.ranking import as_matrix
from bwdask.toplist.tally import Tally
from tests.disturbed import disturbed_sfts
from tests.helpers import SIGNAL, START, file_search, simulated, small_search
from workflows.simulation.artefacts import Line

SPACE = {"freq": [100.005, 100.02], "asini": [1.77, 1.85], "tasc": [START - 120, START + 120]}
SEARCHES = {
    "noise, with gaps": {"data": {"simulate": simulated(6, duty_cycle=0.6)}, "bank": {"max_mismatch": 0.5}},
    "a loud signal": {"injection": [SIGNAL | {"h0": 2e-23}], "toplist": {"rank_by": "log10BSGL"}},
    "no noise": {"data": {"simulate": simulated(sqrt_sn=0), "assume_sqrt_sn": 1e-22}, "injection": [SIGNAL]},
    "one tasc, and short segments": {
        "space": {"freq": [100, 100.05], "asini": [1.5, 2.1], "tasc": START},
        "segments": {"duration": "8 h"},
    },
}


def tally_of(job, sampled):
    tally = Tally(job.statistic, 300, job.slots(0), job.least_peak(0))
    sheets = (
        sheet for tile in map(job.tiling.tile, range(job.tiling.n_tiles)) for sheet in tile.sheets(job.tiling.region)
    )
    search_sheets(job.band_data(0), sheets, tally, sampled)
    return tally


def assert_nothing_is_lost(search):
    screened, whole = (tally_of(prepare(search), sampled) for sampled in (1, np.inf))
    np.testing.assert_array_equal(screened.toplist, whole.toplist)
    np.testing.assert_array_equal(screened.peaks, whole.peaks)
    assert screened.histogram.sum() == whole.histogram.sum()
    return np.abs(np.cumsum(screened.histogram - whole.histogram)).max() / whole.histogram.sum()


@pytest.mark.parametrize("name", SEARCHES)
def test_the_toplist_and_peaks_are_the_same_and_the_histogram_is_a_fair_sample(name):
    assert assert_nothing_is_lost(small_search(space=SPACE).replace(**SEARCHES[name])) < 0.02


@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_the_same_among_lines_and_glitches(tmp_path, rank_by):
    lines = [Line(100.002, 3), Line(100.03, 0.5, 2e-3)]
    sfts = disturbed_sfts(tmp_path, lines, glitches=0.02, levels=(1, 2))
    search = file_search(sfts, space=SPACE, injection=[SIGNAL], toplist={"rank_by": rank_by})
    assert 0 < assert_nothing_is_lost(search) < 0.02


def test_a_band_too_wide_for_a_frame_gives_the_same_values(monkeypatch):
    job = prepare(small_search(injection=[SIGNAL]))
    framed = tally_of(job, 1).toplist
    monkeypatch.setattr(frames, "MOST_BYTES", 0)
    direct = tally_of(job, 1).toplist
    assert not np.array_equal(framed, direct)
    np.testing.assert_allclose(framed["score"], direct["score"], rtol=0.01)


def record_verdicts(monkeypatch, name):
    """Watch one of the engine's functions. Returns the set that collects what it answers."""
    verdicts = set()
    function = getattr(engine, name)

    def watched(*arguments):
        verdict = function(*arguments)
        verdicts.add(verdict)
        return verdict

    monkeypatch.setattr(engine, name, watched)
    return verdicts


@pytest.mark.parametrize("hours", [8, 72])
@pytest.mark.parametrize("amplitude", [0, 30])
def test_only_a_loud_line_pays_for_dense_nodes(tmp_path, monkeypatch, amplitude, hours):
    sfts = disturbed_sfts(tmp_path, [Line(100.01, amplitude)], levels=(1, 2))
    verdicts = record_verdicts(monkeypatch, "anchor_is_loud")
    tally_of(prepare(file_search(sfts, space={"freq": SPACE["freq"]}, segments={"duration": hours * 3600})), 1)
    assert verdicts == {amplitude > 0}


def values_by_template(entries):
    return {tuple(row[:7]): row[7:] for row in as_matrix(entries)}


@pytest.mark.parametrize(("amplitude", "is_enough"), [(0, True), (3, False)], ids=["quiet", "a line"])
def test_the_network_first_pass_agrees_with_a_cube_for_each_detector(tmp_path, monkeypatch, amplitude, is_enough):
    sfts = disturbed_sfts(tmp_path, [Line(100.01, amplitude)], levels=(1, 2))
    job = prepare(file_search(sfts, space=SPACE, toplist={"rank_by": "log10BSGL"}))
    verdicts = record_verdicts(monkeypatch, "offer_with_detectors")
    # Otherwise this line would end the pass before it has anything to offer.
    monkeypatch.setattr(engine, "anchor_is_loud", lambda *_: False)
    network_first = tally_of(job, 1)
    monkeypatch.setattr(engine, "network_first_pays", lambda *_, **__: False)
    whole = tally_of(job, 1)
    assert verdicts == {is_enough}
    np.testing.assert_array_equal(network_first.histogram, whole.histogram)
    for name in ("toplist", "peaks"):
        ours = values_by_template(getattr(network_first, name))
        theirs = values_by_template(getattr(whole, name))
        errors = np.array([ours[template] - theirs[template] for template in ours.keys() & theirs.keys()])
        assert len(errors) >= 0.98 * len(theirs)
        assert np.sqrt(np.mean(errors**2, axis=0)).max() < 0.05 * job.statistic.sigma


@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_a_screened_tile_does_not_depend_on_what_its_worker_did_before(rank_by):
    space = SPACE | {"freq": [100, 100.04], "asini": [1.77, 2.2]}
    search = small_search(space=space, bank={"max_mismatch": 0.05, "tile_templates": 2e7}, toplist={"rank_by": rank_by})
    job = prepare(search)
    other = prepare(search.replace(segments={"duration": "1.5 d"}, injection=[SIGNAL]))
    first = search_tile(job, 1, "fast")
    assert first.n_templates > 100 * SAMPLED_VOXELS
    search_tile(other, 0, "fast")
    search_tile(job, 0, "fast")
    again = search_tile(job, 1, "fast")
    for name in ("toplist", "peaks", "histogram"):
        np.testing.assert_array_equal(getattr(again, name), getattr(first, name))
