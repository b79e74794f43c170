"""What bwdask relies on in Dask and dask-jobqueue that they do not promise. A test for each use in insides.py."""

import shlex
import subprocess
import sys
import threading
from urllib.error import HTTPError
from urllib.request import urlopen

import pytest

from bwdask.cluster import insides
from tests.helpers import wait_for

STARTED, RELEASED = threading.Event(), threading.Event()


def test_importing_dask_jobqueue_still_takes_over_ctrl_c():
    """The reason for the way it is loaded. test_config.py checks the remedy."""
    code = "import signal; before = signal.getsignal(2); import dask_jobqueue; print(signal.getsignal(2) is before)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


@pytest.mark.parametrize("contact", [None, "tls://127.0.0.1:9"])
def test_a_job_has_its_name_and_the_schedulers_address(contact):
    scheduler = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "contact_address": contact}
    options = {"cores": 2, "memory": "1 GB"}
    with insides.jobqueue_cluster("slurm")(scheduler_options=scheduler, **options) as cluster:
        job = insides.job_maker(cluster, options)(name="mine")
        words = shlex.split(job.job_script().splitlines()[-1])
        assert (contact or cluster.scheduler_address) in words and words[words.index("--name") + 1] == "mine"
        assert (job.submit_command, job.cancel_command, job.job_id) == ("sbatch", "scancel", None)


def test_an_htcondor_job_can_start_with_bash():
    job = insides.jobqueue_cluster("htcondor").job_cls("SCHEDULER", cores=1, memory="1 GB", disk="1 GB")
    assert "Executable = /bin/sh\n" in job.job_script()
    insides.start_with_bash(job)
    assert "Executable = /bin/bash\n" in job.job_script()


def held_up():
    STARTED.set()
    return RELEASED.wait(60)


def test_a_worker_that_stops_accepting_finishes_its_task_and_starts_no_other(own_client):
    client = own_client(1)
    running = client.submit(held_up)
    STARTED.wait(60)
    waiting = client.submit(sum, [1, 2])
    wait_for(lambda: sum(map(len, client.processing().values())) == 2)
    client.run(lambda dask_worker: insides.stop_accepting(dask_worker))
    wait_for(lambda: [one["status"] for one in client.scheduler_info()["workers"].values()] == ["closing_gracefully"])
    RELEASED.set()
    assert running.result(60)
    with pytest.raises(TimeoutError):
        waiting.result(0.5)


def test_pages_come_and_go_on_a_running_scheduler(own_client):
    client = own_client(0, scheduler_kwargs={"http_prefix": "/under"})
    first, second = (insides.Served(*client.run_on_scheduler(insides.add_page, "mine")) for _ in range(2))
    assert (first.host, first.scheduler) == ("127.0.0.1", client.scheduler.address)
    assert (first.prefix, first.route, second.route) == ("/under", "/mine", "/mine-2")
    url = f"http://127.0.0.1:{first.port}/under/mine"
    client.run_on_scheduler(insides.leave_snapshot, "/mine", "<title>Hello</title>")
    assert b"<title>Hello</title>" in urlopen(url).read()
    client.run_on_scheduler(insides.remove_page, "/mine")
    with pytest.raises(HTTPError, match="404"):
        urlopen(url)


def test_a_worker_can_come_and_go_without_work_for_every_other(own_client, monkeypatch):
    client, told = own_client(3), []
    for worker in client.cluster.workers.values():
        worker.stream_handlers["remove-worker"] = lambda worker, **_: told.append(worker)
    client.cluster.scale(2)
    wait_for(lambda: len(told) == 2)
    compared = []
    monkeypatch.setattr(insides, "islice", lambda items, _: compared.append(items) or [])
    with insides.fit_for_many_workers(client.cluster.scheduler):
        for count in (1, 2):
            client.cluster.scale(count)
            wait_for(lambda count=count: len(client.nthreads()) == count)
        assert client.submit(sum, [1, 2]).result(10) == 3 and len(told) == 2 and compared
