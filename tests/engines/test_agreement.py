"""The fast engine against LAL, at the corners of its patches, in the tiles either side of a seam."""

import lalpulsar
import numpy as np
import pytest
from scipy.stats import chi2

from benchmarks.comparison import compare_engines
from bwdask.bank.templates import templates_of
from bwdask.engines.fast.points import segment_values
from bwdask.job import prepare
from bwdask.statistics.bsgl import log10_bsgl, transition_scale
from bwdask.tasks.checking import recompute_with_lal
from bwdask.toplist.ranking import best, channel_scores, distinct
from tests.helpers import DAY, PERIOD, SIGNAL, START, file_search, simulated, small_search, tally_of
from workflows.simulation.artefacts import Line, sft_bins, write_sfts


def case(days=4, freq=100, mismatch=0.1, length=1, data=None, rank_by="sum2F", **space):
    ranges = {"freq": [freq, freq + 0.008 / length], "asini": [2.2, 2.4], "tasc": [START - 50, START + 50]}
    return small_search(
        data={"simulate": simulated(days, **(data or {}))},
        segments={"duration": length * DAY},
        space=ranges | space,
        bank={"max_mismatch": mismatch},
        toplist={"band_width": 0.004 / length, "rank_by": rank_by},
    )


CASES = {
    "4D": case(period=[PERIOD - 5, PERIOD + 5]),
    "frequency alone": case(asini=2.3, tasc=START),
    "no asini": case(asini=2.3),
    "no tasc": case(tasc=START),
    "gaps, three unequal detectors": case(
        8, data={"detectors": ["H1", "L1", "V1"], "duty_cycle": 0.5, "sqrt_sn": {"H1": 1e-23, "L1": 2e-23, "V1": 5e-23}}
    ),
    "one detector": case(data={"detectors": ["L1"]}),
    "20 Hz, fine": case(freq=20, mismatch=0.01),
    "1500 Hz, coarse": case(freq=1500, mismatch=2.5, data={"tsft": 150}),
    "6D to e = 0.1": case(freq=300, kappa=[0.069, 0.07], eta=[-0.07, -0.069], period=[PERIOD - 1, PERIOD + 1]),
    "Cyg X-2": case(12, asini=[12.8, 13.2], period=9.84 * DAY, tasc=[START - 2000, START + 2000]),
    "42 minutes": case(
        freq=300, data={"tsft": 120}, asini=[0.005, 0.015], period=2520, tasc=[START - 300, START + 300]
    ),
    "10 day segments": case(20, length=10),
    "wide period and tasc": case(freq=30, mismatch=0.5, period=[60000, 76000], tasc=[START - 3e4, START + 3e4]),
    "fdot, a month from its reference time": case(fdot=[-1e-9, -0.9e-9], ref_time=START - 30 * DAY),
    "each detector": case(data={"duty_cycle": 0.6}, rank_by="log10BSGL"),
    "many segments": case(60, asini=2.3, tasc=START).replace(data={"assume_sqrt_sn": 1e-23}),
}


@pytest.mark.parametrize("name", CASES)
def test_fast_agrees_with_lal(name):
    job = prepare(CASES[name])
    for band in (0, 1):
        errors = compare_engines(job, band, next(job.tiling.cell(band, 0).sheets()))
        assert len(errors) > 200
        assert np.sqrt(np.mean(errors**2, axis=0)).max() < 0.15
        assert np.abs(errors.mean(axis=0)).max() < 0.05


@pytest.mark.parametrize("freq", [[100.0122, 100.0124], 100.0123], ids=["searched", "fixed"])
def test_whole_searches_agree_on_a_loud_signal(freq):
    job = prepare(small_search(space={"freq": freq, "asini": [1.802, 1.805]}, injection=[SIGNAL | {"h0": 1e-22}]))
    fast, lal = (tally_of(job, name) for name in ("fast", "lal"))
    assert fast.histogram.sum() == lal.histogram.sum()
    assert templates_of(fast.toplist[0]) == templates_of(lal.toplist[0])
    np.testing.assert_allclose(fast.toplist["score"][:10], lal.toplist["score"][:10], rtol=0.01)


@pytest.mark.parametrize("orbits", [0.6, 0.9, 1.07, 2.1])
def test_whole_searches_agree_on_a_loud_line(orbits, tmp_path):
    """Among its sidebands, sum2F ripples as fast as it can along every axis, which is the hardest to interpolate."""
    length = 240 * round(orbits * PERIOD / 240)
    bins = range(99 * 240, 101 * 240)
    times = np.arange(0, 2 * length, 240)
    data = 1e-22 * sft_bins(times, bins, 240, 0, [Line(100.006, 300.0)])
    write_sfts(tmp_path / "H1.sft", "H1", START + times, bins, 240, data)
    space = {"freq": [100.0, 100.001], "asini": [1.8, 1.82], "tasc": [START - 80, START + 80]}
    job = prepare(file_search(tmp_path, segments={"duration": length}, space=space))
    top = tally_of(job).toplist
    assert top["score"][-1] > 1000
    np.testing.assert_allclose(top["score"], segment_values(job.band_data(0), top)[..., 0].sum(axis=1), rtol=0.01)
    np.testing.assert_allclose(top["score"], recompute_with_lal(job, 0, top, range(2), False), rtol=0.02)


def test_the_histogram_follows_chi_squared():
    # This much data fixes the mean to 0.008 sigma, and so the cumulative distribution to 0.003.
    search = case(10, data={"duty_cycle": 0.7}, asini=[2.3, 2.31]).replace(space={"freq": [100, 100.3]})
    job = prepare(search.replace(data={"assume_sqrt_sn": 1e-23}, toplist={"band_width": None}))
    counts = tally_of(job).histogram
    law = chi2(4 * job.statistic.n_segments)
    cumulative = np.cumsum(counts) / counts.sum()
    # LAL's resampling loses 0.8% of the power.
    edges = job.statistic.histogram_edges[1:] / 0.992
    assert np.abs(cumulative - law.cdf(edges)).max() < 0.01
    tail = np.searchsorted(cumulative, 1 - 1e-4)
    assert 1 - cumulative[tail] == pytest.approx(law.sf(edges[tail]), rel=0.25)


@pytest.mark.parametrize("mismatch", [0.02, 0.2, 2.5])
@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_the_toplist_and_histogram_are_those_of_every_value(rank_by, mismatch, monkeypatch):
    # A short toplist would get the detectors' sums by another route, which rounds differently and has its own test.
    monkeypatch.setattr("bwdask.engines.fast.engine.network_first_pays", lambda *_, **__: False)
    tables = {
        "bank": {"max_mismatch": mismatch},
        "toplist": {"rank_by": rank_by},
        "space": {"freq": [100.012, 100.0125]},
    }
    job = prepare(small_search(injection=[SIGNAL], **tables))
    everything = tally_of(job, size=10**6)
    short = tally_of(job, size=40)
    assert short.histogram.sum() == len(everything.toplist) == job.tiling.cell(0, 0).count()
    np.testing.assert_array_equal(short.toplist, everything.toplist[:40])
    counted, _ = np.histogram(everything.toplist["score"], [-np.inf, *job.statistic.histogram_edges[1:-1], np.inf])
    # Single precision may put a value that lies on an edge on either side.
    assert np.abs(counted - short.histogram).max() <= 3


def test_ties_go_to_the_lowest_template():
    job = prepare(small_search(data={"simulate": simulated(sqrt_sn=0), "assume_sqrt_sn": 1}))
    everything = tally_of(job, size=10**6).toplist
    assert not everything["score"].any()
    np.testing.assert_array_equal(tally_of(job, size=20).toplist, distinct(everything)[:20])
    np.testing.assert_array_equal(best(np.random.default_rng(0).permutation(everything), 20), everything[:20])


def test_single_templates_agree_with_lal():
    space = {name: SIGNAL[name] for name in ("freq", "asini", "tasc")}
    job = prepare(small_search(space=space, injection=[SIGNAL], toplist={"rank_by": "log10BSGL"}))
    entry = tally_of(job, "lal").toplist
    np.testing.assert_allclose(segment_values(job.band_data(0), entry).sum(axis=1), channel_scores(entry), rtol=0.005)


@pytest.mark.parametrize("n_detectors", [2, 3])
def test_bsgl_is_lalpulsars(n_detectors):
    sums = np.random.default_rng(0).uniform(100, 400, (50, 1 + n_detectors)).astype(np.float32)
    unused = (0, lalpulsar.PULSAR_MAX_DETECTORS - n_detectors)
    odds = np.pad(np.full(n_detectors, 1 / n_detectors, np.float32), unused)
    setup = lalpulsar.CreateBSGLSetup(n_detectors, transition_scale(30), odds, True, 30)
    theirs = [lalpulsar.ComputeBSGL(float(row[0]), np.pad(row[1:], unused), setup) for row in sums]
    np.testing.assert_allclose(log10_bsgl(sums[:, 0], sums[:, 1:], 30), theirs, atol=1e-4)
