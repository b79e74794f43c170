import os
import shutil
from contextlib import ExitStack

import pytest
from distributed import Client, LocalCluster

from tests.cluster.schedulers import CANCEL, PRIVATE, jobs
from tests.helpers import require, wait_for


@pytest.fixture(params=["slurm", "htcondor"])
def kind(request):
    require(os.environ.get(PRIVATE[request.param]) and shutil.which(CANCEL[request.param]), f"a test {request.param}")
    yield request.param
    wait_for(lambda: not jobs(request.param), 60)


@pytest.fixture
def own_client():
    """A function that makes a user's client, on workers that are threads of this process."""
    with ExitStack() as stack:

        def make(workers, **options):
            addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
            options = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False} | addresses | options
            cluster = stack.enter_context(LocalCluster(n_workers=workers, threads_per_worker=1, **options))
            return stack.enter_context(Client(cluster, set_as_default=False))

        yield make
