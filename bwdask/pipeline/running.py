"""The Python entry points that run a search: `run`, which blocks, and `start`, which does not."""

from contextlib import ExitStack
from functools import partial

import xarray as xr

from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.termination import exit_on_termination
from bwdask.formats.arguments import UserPath
from bwdask.monitor.watch import Watch
from bwdask.pipeline.driver import run_search
from bwdask.pipeline.handle import RunHandle
from bwdask.search.model import Search
from bwdask.store.reading import StorePath


def run(
    search: Search,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: UserPath | None = None,
    dashboard_address: str | None = None,
) -> xr.Dataset:
    """Run a search, or resume it, and return its overall toplist.

    It runs on `client`, or on `workers` jobs of the batch system that the `cluster` file describes, or on
    this machine. Raises `InputError` for bad input, and `RunError` if the search ends incomplete.
    """
    resources = Resources(client, cluster, workers, dashboard_address)
    with exit_on_termination():
        return run_search(search, store, engine, resources, Watch())


def start(
    search: Search,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: UserPath | None = None,
    dashboard_address: str | None = None,
) -> RunHandle:
    """Like `run`, but return a handle as soon as the search is checked and under way."""
    resources = Resources(client, cluster, workers, dashboard_address)
    # Batch jobs must be removed even if Python is terminated; a local run simply dies with it.
    signals = ExitStack()
    if cluster:
        signals.enter_context(exit_on_termination())
    return RunHandle(partial(run_search, search, store, engine, resources), signals.close)
