import os
import time
from collections import Counter
from itertools import islice

import dask

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on


def test_a_task_whose_worker_left_when_no_other_was_there_goes_to_the_next(own_client, tmp_path):
    def wait(_):
        (tmp_path / "started").touch()
        while not (tmp_path / "open").exists():
            time.sleep(0.05)
        return "done"

    client = own_client(1)
    with pool_on(Connection(client), None) as pool:
        stream = pool.stream(Backlog([[Task(0, wait, ())]], 1))
        while not (tmp_path / "started").exists():
            next(stream)
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        (tmp_path / "open").touch()
        client.cluster.scale(1)
        assert [*filter(None, islice(stream, 120))] == [(0, "done", None)]


def test_more_than_five_workers_are_seen_and_each_keeps_to_a_group(own_client):
    def process(_):
        return os.getpid()

    # Dask may move a task to an idle worker, and with tasks this short one often is.
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        client = own_client(6)
    groups, seen = ([Task(group, process, ())] * 1000 for group in range(6)), Counter()
    with pool_on(Connection(client), None) as pool:
        for finished in filter(None, pool.stream(Backlog(groups, 99))):
            seen[finished.key, finished.result] += 1
    assert len(seen) == len({group for group, _ in seen}) == len({process for _, process in seen}) == 6
    assert seen.total() == 99
