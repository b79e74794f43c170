"""What bwdask relies on in Dask and dask-jobqueue that they do not promise. A test for each use in insides.py."""

import pickle
import subprocess
import sys
import threading
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest
from distributed import get_worker

from bwdask.cluster import insides
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pages import hosting
from bwdask.cluster.pool import pool_on
from bwdask.cluster.tls import new_identity
from tests.helpers import wait_for

STARTED = threading.Event()
ENDED = threading.Event()


def test_importing_dask_jobqueue_still_takes_over_ctrl_c():
    """The reason for the way it is loaded. test_config.py checks the remedy."""
    code = "import signal; before = signal.getsignal(2); import dask_jobqueue; print(signal.getsignal(2) is before)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def while_wanted():
    worker = get_worker()
    assert insides.is_wanted(worker, "mine")
    STARTED.set()
    wait_for(lambda: not insides.is_wanted(worker, "mine"))
    ENDED.set()


def test_a_task_can_tell_that_its_future_was_released(own_client):
    future = own_client(1).submit(while_wanted, key="mine")
    assert STARTED.wait(60) and not ENDED.wait(0.2)
    future.release()
    assert ENDED.wait(60)


def test_a_workers_client_needs_only_the_workers_key(own_client):
    identity = new_identity("test")
    security = identity.security(identity.certificate, "client", "scheduler", "worker")
    (worker,) = own_client(1, protocol="tls://", security=security).cluster.workers.values()
    worker.security = identity.security(identity.certificate, "worker")
    with insides.client_of(worker) as client:
        assert [*client.nthreads()] == [worker.address]


def test_the_scheduler_does_not_keep_results(own_client):
    client = own_client(1)
    with pool_on(Connection(client), None) as pool:
        assert dict(pool.map([[Task(0, lambda _: bytes(10**6), ())]])) == {0: bytes(10**6)}
        wait_for(lambda: not client.cluster.scheduler.tasks)
        assert len(pickle.dumps(client.get_events())) < 10**5


def test_pages_come_and_go_on_a_running_scheduler(own_client):
    client = own_client(0, scheduler_kwargs={"http_prefix": "/under"})
    port = client.scheduler_info()["services"]["dashboard"]
    with hosting(client, "mine") as first, hosting(client, "mine") as second:
        assert (first.url, second.url) == (f"http://127.0.0.1:{port}/under/mine", f"{first.url}-2")
        first.publish("Hello")
        assert b"Hello" in urlopen(first.url).read()
    with pytest.raises(HTTPError, match="404"):
        urlopen(first.url)
