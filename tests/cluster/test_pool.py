import os
import signal
import socket
import time
from collections import Counter
from itertools import islice, repeat
from types import SimpleNamespace

import dask
import psutil
import pytest
from distributed import Client, get_task_stream

from bwdask import InputError, RunError
from bwdask.cluster import supplies, walltime
from bwdask.cluster.asking import ask
from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from tests.helpers import wait_for


@pytest.fixture
def as_if_remote(monkeypatch):
    """Workers that are threads of this process get their data through the scheduler, as all others do."""

    class Hidden(dict):
        def get(self, topic):
            return None

    monkeypatch.setattr(supplies, "open_supplies", Hidden())


def held_up(folder):
    """A task that leaves its process id in a file of a folder, and ends once the file `open` is there."""

    def wait(_, name):
        (folder / name).write_text(str(os.getpid()))
        while not (folder / "open").exists():
            time.sleep(0.05)
        return "done"

    return wait


def until_started(stream, file):
    while not (file.exists() and file.read_text()):
        next(stream)
    return psutil.Process(int(file.read_text()))


def test_tasks_are_dasks_own_under_their_kinds_name_and_leave_nothing_behind(own_client):
    client = own_client(1)
    scheduler = client.cluster.scheduler
    before = (set(scheduler.handlers), set(scheduler.stream_handlers))
    with get_task_stream(client) as stream, pool_on(Connection(client), None) as pool:
        assert len(dict(pool.map([[Task(number, repr, ()) for number in (7, 8, 9)]], kind="tile"))) == 3
        assert len(dict(pool.map([[Task("a", repr, ())]]))) == 1
        assert (set(scheduler.handlers), set(scheduler.stream_handlers)) == before
    assert [task["key"].rpartition("-")[0] for task in stream.data] == ["tile-7", "tile-8", "tile-9", "repr-3"]
    wait_for(lambda: not scheduler.tasks, 10)
    assert not [name for name in scheduler.plugins if "bwdask" in name]


def test_dask_is_given_a_window_of_a_long_stream_and_short_tasks_in_bundles(own_client):
    client = own_client(1)
    with pool_on(Connection(client), None) as pool:
        stream = filter(None, pool.stream(Backlog([repeat(Task(0, repr, ()))], 10**9)))
        assert max(len(client.cluster.scheduler.tasks) for _ in islice(stream, 1500)) < 50
    assert client.cluster.scheduler.n_tasks < 300


def test_a_task_whose_worker_left_when_no_other_was_there_goes_to_the_next(own_client, tmp_path):
    client = own_client(1)
    with pool_on(Connection(client), None) as pool:
        stream = pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1))
        until_started(stream, tmp_path / "started")
        client.cluster.scale(0)
        wait_for(lambda: not client.nthreads())
        (tmp_path / "open").touch()
        client.cluster.scale(1)
        assert [*filter(None, islice(stream, 120))] == [(0, "done", None)]


def test_a_withdrawn_task_is_stopped(own_client, tmp_path):
    with pool_on(Connection(own_client(1)), None) as pool:
        stream = pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1))
        sandbox = until_started(stream, tmp_path / "started")
    wait_for(lambda: not sandbox.is_running(), 20)


def test_more_than_five_workers_are_seen_and_each_keeps_to_a_group(own_client):
    with dask.config.set({"distributed.scheduler.work-stealing": False}):
        client = own_client(6)
    groups = ([Task(group, repr, ())] * 10**5 for group in range(6))
    workers_of = {group: set() for group in range(6)}
    with get_task_stream(client) as stream, pool_on(Connection(client), None) as pool:
        seen = Counter()
        for finished in filter(None, pool.stream(Backlog(groups, 10**5))):
            seen[finished.key] += 1
            if len(seen) == 6 and min(seen.values()) > 5:
                break
    for task in stream.data:
        workers_of[int(task["key"].split("-")[1])].add(task["worker"])
    assert sorted(map(len, workers_of.values())) == [1] * 6 and len(set.union(*workers_of.values())) == 6


def test_an_idle_worker_steals_a_task_that_waits_behind_a_long_one(own_client, tmp_path):
    groups = [[Task(0, held_up(tmp_path), ("started",)), Task(1, repr, ())], [Task(2, repr, ())] * 2]
    with pool_on(Connection(own_client(2)), None) as pool:
        done = islice(filter(None, islice(pool.stream(Backlog(groups, 4)), 120)), 3)
        assert sorted(finished.key for finished in done) == [1, 2, 2]


def test_two_open_pools_do_not_take_each_others_sandbox(own_client):
    connection = Connection(own_client(1))
    tasks = [[Task(0, lambda _: os.getpid(), ())]]
    with pool_on(connection, None) as first, pool_on(connection, None) as second:
        processes = [dict(pool.map(tasks))[0] for pool in (first, second, first, second)]
    assert processes[0] == processes[2] != processes[1] == processes[3]


def test_batch_jobs_are_told_how_much_work_is_left(own_client, tmp_path):
    told = []
    jobs = SimpleNamespace(tend=lambda *counts: told.append(counts))
    with pool_on(Connection(own_client(2), jobs), None) as pool:
        stream = islice(pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1), reserve=5), 120)
        until_started(stream, tmp_path / "started")
        next(stream)
    assert (told[0], told[-1]) == ((6, 0), (6, 1))


def test_workers_that_cannot_be_called_do_their_share(own_client, as_if_remote):
    """As behind NAT: the address that the worker gives has nobody listening."""
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        client = own_client(1, contact_address=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        assert [*client.nthreads()] == [f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]
        with pool_on(Connection(client), "shared") as pool:
            done = [*filter(None, islice(pool.stream(Backlog([[Task(0, str.upper, ())] * 5], 5)), 60))]
    assert [finished.result for finished in done] == ["SHARED"] * 5


def test_a_silent_worker_costs_only_its_running_task(own_client, tmp_path):
    client = own_client(2, scheduler_kwargs={"worker_ttl": "1s"})
    attempts = tmp_path / "attempts"

    def stuck_once(_, number):
        first = number == 0 and not attempts.exists()
        with open(attempts if number == 0 else os.devnull, "a") as file:
            print(number, file=file)
        time.sleep(600 * first)

    with pool_on(Connection(client), None) as pool:
        stream = islice(pool.stream(Backlog([[Task(number, stuck_once, (number,)) for number in range(9)]], 9)), 200)
        done = [*islice(filter(None, stream), 8)]
        (silent,) = (worker for worker, keys in client.processing().items() if keys)
        client.run(lambda dask_worker: dask_worker.periodic_callbacks.pop("heartbeat").stop(), workers=[silent])
        done += filter(None, stream)
    assert sorted(finished.key for finished in done) == [*range(9)] and attempts.read_text() == "0\n0\n"


def test_one_failing_task_of_a_bundle_is_set_aside_alone(own_client):
    def fail_once_in_a_while(_, number):
        return 1 / (number - 100)

    tasks = [Task(number, fail_once_in_a_while, (number,)) for number in range(1000)]
    with pool_on(Connection(own_client(1)), None) as pool:
        done = [*filter(None, pool.stream(Backlog([tasks], 1000)))]
    assert sorted(finished.key for finished in done) == [*range(1000)]
    assert [(task.key, "ZeroDivisionError" in task.failure) for task in done if task.failure] == [(100, True)]


def test_a_task_whose_process_is_killed_is_tried_more_often_than_one_that_fails(own_client, tmp_path):
    def killed_at_first(_):
        with open(tmp_path / "attempts", "a") as file:
            print(file=file)
        if len((tmp_path / "attempts").read_text()) <= 3:
            os.kill(os.getpid(), signal.SIGKILL)

    with pool_on(Connection(own_client(1)), None) as pool:
        assert dict(pool.map([[Task(0, killed_at_first, ())]])) == {0: None}


def test_a_lost_scheduler_is_named(own_client, tmp_path):
    client = own_client(1)
    with pytest.raises(RunError, match="scheduler was lost"), pool_on(Connection(client), None) as pool:
        stream = pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1))
        until_started(stream, tmp_path / "started")
        client.close()
        list(islice(stream, 20))


def test_an_adaptive_cluster_grows_from_nothing_and_its_own_tasks_get_a_turn(own_client):
    client = own_client(0)
    client.cluster.adapt(maximum=2, interval="100ms")
    backlog = Backlog([repeat(Task(0, lambda _: time.sleep(0.1), ()))], 10**6)
    own = None
    with pool_on(Connection(client), None) as pool:
        for finished in islice(pool.stream(backlog), 600):
            own = own or (finished and client.submit(sum, [1, 2]))
            if own and own.done() and len(pool.workers) == 2:
                break
    assert own.result(1) == 3 and len(pool.workers) == 2


@pytest.mark.parametrize(
    ("variable", "age", "fits"),
    [(walltime.START_VARIABLE, 700, True), (walltime.START_VARIABLE, 800, False), ("SLURM_JOB_START_TIME", 800, False),
     ("_CONDOR_JOB_AD", 800, False)],
)  # fmt: skip
def test_wall_time_counts_from_the_start_of_the_job(monkeypatch, tmp_path, variable, age, fits):
    began = int(time.time()) - age
    (tmp_path / "ad").write_text(f"JobStartDate = 1\nJobCurrentStartDate = {began}\n")
    monkeypatch.setenv(walltime.WALLTIME_VARIABLE, "1000")
    monkeypatch.setenv(walltime.START_VARIABLE, str(int(time.time())))
    monkeypatch.setenv(variable, str(tmp_path / "ad" if "CONDOR" in variable else began))
    assert walltime.has_time_for(100) == fits and walltime.has_time_for(0)


ASKED = []


def supplier(keys):
    ASKED.extend(keys)
    if "bad" in keys:
        raise InputError("no such key")
    return [key.encode() * 1000 for key in keys]


@pytest.mark.parametrize(("room", "asked"), [(1e6, "abc"), (2500, "abca")])
def test_data_are_sent_once_while_the_worker_has_room(own_client, as_if_remote, room, asked):
    def task(_, keys):
        return b"".join(data[:1] for data in ask(supplier, keys)).decode()

    ASKED.clear()
    cluster = own_client(1).cluster
    # By its address, as for a scheduler on another machine.
    client = Client(cluster.scheduler_address, set_as_default=False)
    with client, pool_on(Connection(client, room=room), None) as pool:
        assert all(keys == got for keys, got in pool.map([[Task(keys, task, (keys,)) for keys in ("ab", "bc", "ca")]]))
        assert "".join(ASKED) == asked
        with pytest.raises(InputError, match="no such key"):
            list(pool.map([[Task(0, task, (["bad"],))]]))
        wait_for(lambda: not cluster.scheduler.extensions["queues"].queues, 10)
