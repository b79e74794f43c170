"""Each thread searches in memory of its own, and no result is a view of that memory."""

import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest

from bwdask.engines.fast.workspace import thread_workspace
from bwdask.job import prepare
from tests.helpers import SIGNAL, simulated, small_search, tally_of

KINDS = {"sum2F": {}, "log10BSGL": {"toplist": {"rank_by": "log10BSGL"}}, "track2F": {"wandering": {"max_fdot": 6e-11}}}


def results_of(job):
    """What a search returns, and what the evaluation of its two best templates does."""
    tally = tally_of(job, size=50)
    evaluations = job.statistic.evaluate(job.band_data(0), tally.toplist[:2])
    return [tally.toplist, tally.histogram, *(evaluation.values for evaluation in evaluations)]


def as_bytes(results):
    return [array.tobytes() for array in results]


@pytest.fixture(scope="module", params=KINDS)
def jobs(request):
    """Two searches of one shape, and so of one use of the buffers, in different data."""
    search = small_search(**KINDS[request.param])
    other = search.replace(data={"simulate": simulated(seed=7)}, injection=[SIGNAL | {"h0": 3e-25}])
    return prepare(search), prepare(other)


def test_a_later_search_leaves_a_result_alone(jobs):
    results = results_of(jobs[0])
    series = thread_workspace().series.get(jobs[0].band_data(0), 0)
    results += [detector.samples for detector in series]
    before = as_bytes(results)
    assert not np.array_equal(results_of(jobs[1])[0], results[0])
    assert as_bytes(results) == before


def test_two_threads_search_at_once(jobs):
    expected = [as_bytes(results_of(job)) for job in jobs]
    both_ready = Barrier(2)

    def search(job):
        both_ready.wait(timeout=60)
        return as_bytes(results_of(job))

    # The threads take turns far more often than usual, so that any shared buffer is overwritten while it is in use.
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(2) as threads:
            found = list(threads.map(search, jobs))
    finally:
        sys.setswitchinterval(interval)
    assert found == expected
