import os
import socket
import time
from collections import Counter
from itertools import islice, repeat
from types import SimpleNamespace

import pytest
from distributed import Client

from bwdask import InputError
from bwdask.cluster import relay
from bwdask.cluster.asking import ask
from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on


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


def process(_):
    return os.getpid()


def test_more_than_five_workers_are_seen_and_each_keeps_to_a_group(own_client):
    client = own_client(6)
    groups, seen = ([Task(group, process, ())] * 1000 for group in range(6)), Counter()
    with pool_on(Connection(client), None) as pool:
        for finished in filter(None, pool.stream(Backlog(groups, 99))):
            seen[finished.key, finished.result] += 1
    assert len(seen) == len({group for group, _ in seen}) == len({process for _, process in seen}) == 6
    assert seen.total() == 99


def test_a_worker_is_spare_only_while_it_has_no_task(own_client, tmp_path):
    client, told = own_client(2), []
    jobs = SimpleNamespace(tend=lambda workers, tasks_left: told.append((sorted(workers.values()), tasks_left)))
    with pool_on(Connection(client, jobs), None) as pool:
        stream = islice(pool.stream(Backlog([[Task(0, held_up(tmp_path), ("started",))]], 1), reserve=5), 120)
        while not (tmp_path / "started").exists():
            next(stream)
        next(stream)
        (tmp_path / "open").touch()
    assert (told[0], told[-1]) == (([False, False], 6), ([False, True], 6))


def test_workers_that_cannot_be_called_do_their_share(own_client):
    """As behind NAT: the address that the worker gives has nobody listening."""
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        client = own_client(1, contact_address=f"tcp://127.0.0.1:{deaf.getsockname()[1]}")
        assert [*client.nthreads()] == [f"tcp://127.0.0.1:{deaf.getsockname()[1]}"]
        with pool_on(Connection(client), None) as pool:
            done = [*filter(None, islice(pool.stream(Backlog([[Task(0, process, ())] * 5], 5)), 60))]
    assert [finished.failure for finished in done] == [None] * 5


def test_a_silent_worker_costs_only_its_running_task(own_client, tmp_path, monkeypatch):
    monkeypatch.setattr(relay, "SILENCE", 2)
    client, attempts = own_client(2), tmp_path / "attempts"

    def stuck_once(_, number):
        first = number == 0 and not attempts.exists()
        with open(attempts if number == 0 else os.devnull, "a") as file:
            print(number, file=file)
        time.sleep(600 * first)

    with pool_on(Connection(client), None) as pool:
        stream = islice(pool.stream(Backlog([[Task(number, stuck_once, (number,)) for number in range(9)]], 9)), 200)
        done = []
        while len(done) < 8:
            done += filter(None, [next(stream)])
        (silent,) = (shift.worker for shift in pool._shifts.values() if shift.tasks)
        client.run(lambda dask_worker: dask_worker.periodic_callbacks.pop("heartbeat").stop(), workers=[silent])
        done += filter(None, stream)
    assert sorted(finished.key for finished in done) == [*range(9)] and attempts.read_text() == "0\n0\n"


def test_an_adaptive_cluster_grows_from_nothing_and_its_own_tasks_get_a_turn(own_client, monkeypatch):
    monkeypatch.setattr("bwdask.cluster.pool._SHIFT", 0.5)
    client = own_client(0)
    client.cluster.adapt(maximum=2, interval="100ms", target_duration="100ms")
    backlog, own = Backlog([repeat(Task(0, lambda _: time.sleep(0.1), ()))], 10**6), None
    with pool_on(Connection(client), None) as pool:
        for finished in islice(pool.stream(backlog), 600):
            own = own or (finished and client.submit(sum, [1, 2], priority=1))
            if own and own.done() and len(pool.workers) == 2:
                break
    assert own.result(1) == 3 and len(pool.workers) == 2


ASKED = []


def supplier(keys):
    ASKED.extend(keys)
    if "bad" in keys:
        raise InputError("no such parcel")
    return [key.encode() * 1000 for key in keys]


@pytest.mark.parametrize(("room", "asked"), [(1e6, "abc"), (2500, "abca")])
def test_a_parcel_is_sent_once_while_the_worker_has_room(own_client, room, asked):
    def task(_, keys):
        return b"".join(parcel[:1] for parcel in ask(supplier, keys)).decode()

    ASKED.clear()
    # By its address, as for a scheduler on another machine.
    client = Client(own_client(1).scheduler.address, set_as_default=False)
    with client, pool_on(Connection(client, room=room), None) as pool:
        assert all(keys == got for keys, got in pool.map([[Task(keys, task, (keys,)) for keys in ("ab", "bc", "ca")]]))
        assert "".join(ASKED) == asked
        with pytest.raises(InputError, match="no such parcel"):
            list(pool.map([[Task(0, task, (["bad"],))]]))
