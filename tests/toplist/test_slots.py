import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bwdask.bank.templates import TEMPLATE_DTYPE
from bwdask.job import prepare
from bwdask.search.fields import Interval
from bwdask.tasks.tiles import search_tile
from bwdask.toplist.ranking import Ranking
from bwdask.toplist.slots import Slots
from tests.helpers import SIGNAL, small_search, tally_of


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_peaks_do_not_depend_on_the_order_or_grouping_of_entries(seed, parts):
    random, slots = np.random.default_rng(seed), Slots(Interval(0.1, 0.9), Interval(0.1, 0.9), 3)
    entries = Ranking(1).entries(random.random(7 * 600).round(2).view(TEMPLATE_DTYPE), random.random((600, 1)).round(2))
    whole, peaks = slots.merge(entries[:0], entries), entries[:0]
    for part in np.array_split(random.permutation(entries), parts):
        peaks = slots.merge(peaks, part)
    np.testing.assert_array_equal(peaks, whole)
    assert sorted(slots.of(whole)) == sorted(set(slots.of(entries)))
    assert np.all(entries["rank"] <= slots.heights(whole)[slots.of(entries)])


@pytest.mark.parametrize("rank_by", ["sum2F", "log10BSGL"])
def test_the_scan_misses_no_peak(rank_by):
    toplist = {"rank_by": rank_by, "size": 500}
    job = prepare(small_search(injection=[SIGNAL], toplist=toplist, space={"freq": [100.012, 100.0135]}))
    everything = tally_of(job, size=10**6).toplist
    wanted = job.slots(0).merge(everything[:0], everything[everything["score"] >= job.least_peak(0)])
    result = search_tile(job, 0, "fast")
    np.testing.assert_array_equal(result.peaks, wanted)
    assert np.count_nonzero(result.peaks["rank"] < result.toplist["rank"][-1]) > 20
