from contextlib import ExitStack

import pytest
from distributed import Client, LocalCluster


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
