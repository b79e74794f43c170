import os
import time
from collections import Counter
from itertools import islice
from types import SimpleNamespace

import dask

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import _workers_of, pool_on


def held_up(folder):
    """A task that marks its start in a folder, and ends once the file `open` is there."""

    def wait(_, name):
        (folder / name).touch()
        while not (folder / "open").exists():
            time.sleep(0.05)
        return "done"

    return wait


def test_a_task_whose_worker_left_when_no_other_was_there_goes_to_the_next(own_client, tmp_path):
    client = own_client(1)
    with pool_on(Connection(client), None) as pool:
        stream = pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1))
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


def test_a_worker_that_dask_moved_a_task_to_is_not_spare(own_client, tmp_path):
    client, wait, told = own_client(1), held_up(tmp_path), []
    jobs = SimpleNamespace(tend=lambda workers, tasks_left: told.append(workers))
    backlog = Backlog([[Task(0, wait, ("first",)), Task(1, wait, ("second",))]], 3)
    with pool_on(Connection(client, jobs), None) as pool:
        stream = islice(pool.stream(backlog), 120)
        while not (tmp_path / "first").exists():
            next(stream)
        # As a third task seemed to be left, the first worker was given both. The pool has none for the next.
        backlog.size = 0
        client.cluster.scale(2)
        while not (tmp_path / "second").exists():
            next(stream)
        list(islice(stream, 3))
        (tmp_path / "open").touch()
    assert told[-1] == {"0": True, "1": True}


def test_a_part_of_the_workers_is_never_taken_for_all(own_client):
    with dask.config.set({"distributed.client.scheduler-info-interval": "1ms"}):
        client = own_client(6)
    assert {len(workers) for _ in range(100) if (workers := _workers_of(client)) is not None} == {6}
