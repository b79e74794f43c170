from hypothesis import given
from hypothesis import strategies as st

from bwdask.cluster.backlog import Backlog


@given(st.lists(st.integers(0, 5), max_size=8), st.randoms())
def test_the_backlog_hands_out_each_task_once(sizes, random):
    groups = [[(group, task) for task in range(size)] for group, size in enumerate(sizes)]
    backlog, taken = Backlog(groups, sum(sizes)), []
    while backlog.size:
        live = random.sample("abcd", random.randint(1, 4))
        backlog.keep_only(live)
        taken.append(backlog.take(live[0]))
    assert sorted(taken) == [task for group in groups for task in group]


def test_a_worker_stays_with_its_band():
    backlog = Backlog(([band] * 3 for band in range(10**9)), 3 * 10**9)
    assert [backlog.take(worker) for worker in "abababab"] == [0, 1, 0, 1, 0, 1, 2, 3]
