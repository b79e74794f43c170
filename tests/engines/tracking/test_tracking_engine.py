"""The tracking engine against LAL's F-statistic and plain sums over paths, and its first pass against its second."""

import numpy as np
import pytest

from benchmarks.comparison import compare_engines
from bwdask.job import prepare
from bwdask.toplist.ranking import as_matrix
from tests.helpers import DAY, PERIOD, SIGNAL, START, simulated, small_search, tally_of


def case(days=4, freq=100, mismatch=0.4, max_fdot=1e-10, block=None, data=None, rank_by="sum2F", **space):
    return small_search(
        data={"simulate": simulated(days, **(data or {}))},
        space={"freq": [freq, freq + 0.004], "asini": [2.2, 2.4], "tasc": [START - 100, START + 100]} | space,
        wandering={"max_fdot": max_fdot, "block": block},
        bank={"max_mismatch": mismatch},
        toplist={"rank_by": rank_by},
    )


UNEQUAL = {"detectors": ["H1", "L1", "V1"], "duty_cycle": 0.5, "sqrt_sn": {"H1": 1e-23, "L1": 2e-23, "V1": 5e-23}}
CASES = {
    "a range of periods, and a held fdot": case(freq=300, period=[PERIOD - 5, PERIOD + 5], fdot=3e-9),
    "gaps, blocks and unequal detectors": case(7, max_fdot=2e-11, block=3 * DAY, data=UNEQUAL, rank_by="log10BSGL"),
    "eccentric and coarse": case(mismatch=2.5, kappa=0.07, eta=-0.07),
    "one orbit": case(asini=2.3, tasc=START),
    "Cyg X-2": case(asini=[12.8, 13.2], period=9.84 * DAY, tasc=[START - 2000, START + 2000]),
    "42 minutes": case(
        freq=300, data={"tsft": 120}, asini=[0.005, 0.015], period=2520, tasc=[START - 300, START + 300]
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_fast_agrees_with_lal(name):
    job = prepare(CASES[name])
    errors = compare_engines(job, 0, max(job.tiling.cell(0, 0).sheets(), key=len))
    assert len(errors) > 200
    assert np.sqrt(np.mean(errors**2, axis=0)).max() < 0.15
    assert np.abs(errors.mean(axis=0)).max() < 0.05


@pytest.mark.parametrize("h0", [0, 1e-24, 1e-21], ids=["noise", "signal", "beyond float32"])
@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_the_first_pass_loses_nothing(rank_by, h0):
    search = case(6, max_fdot=5e-11, rank_by=rank_by, asini=[1.8, 1.81]).replace(space={"freq": [100.009, 100.019]})
    job = prepare(search.replace(injection=[SIGNAL | {"h0": h0, "max_fdot": 5e-11}]))
    everything = tally_of(job, size=10**6)
    short = tally_of(job, size=40)
    assert short.histogram.sum() == len(everything.toplist) == job.tiling.cell(0, 0).count() > 20_000
    np.testing.assert_allclose(as_matrix(short.toplist), as_matrix(everything.toplist[:40]), rtol=1e-6)
    counted, _ = np.histogram(everything.toplist["score"], [-np.inf, *job.statistic.histogram_edges[1:-1], np.inf])
    assert np.abs(np.cumsum(counted - short.histogram)).max() < 0.003 * counted.sum()

    top = short.toplist[0]
    (alone,) = job.statistic.evaluate(job.band_data(0), short.toplist[:1])
    assert alone.scores[0] == pytest.approx(top["score"], rel=0.02)
    if h0:
        np.testing.assert_allclose(alone.track, job.statistic.tracks(top[None])[0], rtol=0, atol=1e-9)


def test_data_of_zeros_gives_zeros():
    search = case(asini=2.3).replace(data={"simulate": simulated(4, sqrt_sn=0), "assume_sqrt_sn": 1})
    np.testing.assert_allclose(tally_of(prepare(search), size=20).toplist["score"], 0, atol=0.01)
