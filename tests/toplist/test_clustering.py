import numpy as np
import pytest

from bwdask.job import prepare
from bwdask.tasks.injections import draw_signal
from bwdask.toplist.clustering import cluster, signal_images
from tests.helpers import DAY, SIGNAL, START, simulated, small_search, tally_of

SPACE = {"freq": [100.01, 100.011], "asini": [1.8, 1.84], "tasc": [START - 150, START + 150]}


def centres(search):
    job = prepare(search.replace(toplist={"size": 20_000}))
    tally = tally_of(job)
    level = 1.02 * job.noise_law.loudest(tally.histogram.sum(), 0.01)
    entries = tally.toplist[tally.toplist["score"] > level]
    span = search.data.simulate.duration
    owners = cluster(job.tiling.region, span, signal_images(240, 0), entries, np.full(len(entries), level))
    return entries[np.unique(owners)]


@pytest.mark.parametrize(("days", "segment", "mismatch"), [(4, 0.5, 0.1), (10, 1, 0.5), (6, 3, 0.2)])
def test_a_very_loud_signal_and_its_sidebands_are_one_cluster(days, segment, mismatch):
    tables = {"segments": {"duration": segment * DAY}, "bank": {"max_mismatch": mismatch}}
    search = small_search(data={"simulate": simulated(days)}, space=SPACE, **tables)
    for seed in range(4):
        signal = draw_signal(search, np.random.default_rng(seed), 3e-24)
        assert len(centres(search.replace(injection=[dict(signal)]))) == 1


def test_two_signals_at_one_frequency_on_different_orbits_stay_apart():
    signals = [SIGNAL | {"freq": 100.0105, "asini": asini, "h0": 1e-24} for asini in (1.805, 1.835)]
    found = centres(small_search(space=SPACE, injection=signals))
    assert sorted(found["asini"][:2]) == pytest.approx([1.805, 1.835], abs=1e-3)
