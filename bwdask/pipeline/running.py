"""The Python entry points that run a search: `run`, which blocks, and `start`, which does not."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from os import PathLike
from pathlib import Path

import xarray as xr

from bwdask.cluster.launch import Client, Resources
from bwdask.cluster.termination import exit_on_termination
from bwdask.formats.arguments import UserPath
from bwdask.monitor.campaign_watch import CampaignWatch
from bwdask.monitor.watch import Watch
from bwdask.pipeline.campaign import run_campaign
from bwdask.pipeline.driver import run_search
from bwdask.pipeline.handle import RunHandle
from bwdask.pipeline.preflight import require_search
from bwdask.search.campaign import Campaign
from bwdask.search.model import Search
from bwdask.store.reading import StorePath


def _work(
    search: Search | Campaign | UserPath, store: StorePath, engine: str, resources: Resources, quiet: bool
) -> tuple[Callable[[], xr.Dataset], Watch]:
    """The call that runs a search or a campaign, and the watch that shows it."""
    if isinstance(search, str | PathLike) and Path(search).is_dir():
        search = Campaign.from_folder(search)
    if isinstance(search, Campaign):
        campaign_watch = CampaignWatch(quiet)
        return partial(run_campaign, search, store, engine, resources, campaign_watch), campaign_watch
    watch = Watch(quiet)
    return partial(run_search, require_search(search), store, engine, resources, watch), watch


def run(
    search: Search | Campaign | UserPath,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: UserPath | None = None,
    dashboard_address: str | None = None,
) -> xr.Dataset:
    """Run a search, or resume it, and return its overall toplist.

    It runs on `client`, or on the batch system that the `cluster` file describes, or else on this machine.

    Parameters
    ----------
    search : Search, Campaign or path
        The search to run. A campaign may be given as its folder of search files.
    store : str or path
        The Zarr store for the results. If it holds part of this search, the run resumes from there.
    client : distributed.Client, optional
        A Dask client of your own to run on. It is left open. Leave out the last three arguments with it.
    engine : {"fast", "lal"}
        What computes the statistic. "lal" is the slow reference.
    workers : int, optional
        The number of local processes (by default, one for each core), or of batch jobs (by default, 1).
    cluster : str or path, optional
        A cluster file, in dask-jobqueue's form. Give "FILE:SCHEDULER" if it describes several batch systems.
    dashboard_address : str, optional
        Where the dashboard listens: "HOST:PORT", "PORT" for loopback, or "off". By default, 127.0.0.1:8787 if free.

    Returns
    -------
    xarray.Dataset
        The loudest templates of the whole search along `rank`, as `open_results` gives them. Each variable has its
        unit as an attribute: Hz for `freq`, light seconds for `asini`, s for `period`, and GPS s for `tasc`.

    Raises
    ------
    InputError
        If an argument or the data are bad, or the store belongs to another search.
    RunError
        If the search ends incomplete, or fails its check against LAL.

    Examples
    --------
    >>> toplist = bwdask.run(search, "first.zarr", workers=1)
    >>> float(toplist.freq[0])
    >>> bwdask.run(search, "large.zarr", cluster="cluster.yaml", workers=100)  # doctest: +SKIP
    """
    resources = Resources(client, cluster, workers, dashboard_address)
    work, _ = _work(search, store, engine, resources, quiet=False)
    with exit_on_termination():
        return work()


def start(
    search: Search | Campaign | UserPath,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: UserPath | None = None,
    dashboard_address: str | None = None,
) -> RunHandle:
    """Run a search in the background, or resume it. Returns as soon as the search is checked and under way.

    Parameters
    ----------
    search : Search, Campaign or path
        The search to run. A campaign may be given as its folder of search files.
    store : str or path
        The Zarr store for the results. If it holds part of this search, the run resumes from there.
    client : distributed.Client, optional
        A Dask client of your own to run on. It is left open. Leave out the last three arguments with it.
    engine : {"fast", "lal"}
        What computes the statistic. "lal" is the slow reference.
    workers : int, optional
        The number of local processes (by default, one for each core), or of batch jobs (by default, 1).
    cluster : str or path, optional
        A cluster file, in dask-jobqueue's form. Give "FILE:SCHEDULER" if it describes several batch systems.
    dashboard_address : str, optional
        Where the dashboard listens: "HOST:PORT", "PORT" for loopback, or "off". By default, 127.0.0.1:8787 if free.

    Returns
    -------
    RunHandle
        For watching the search, waiting for it, or cancelling it.

    Raises
    ------
    InputError
        If an argument or the data are bad, or the store belongs to another search.

    Examples
    --------
    >>> handle = bwdask.start(search, "background.zarr", workers=1)
    >>> handle.progress().fraction
    >>> handle.cancel()
    """
    resources = Resources(client, cluster, workers, dashboard_address)
    work, watch = _work(search, store, engine, resources, quiet=True)
    # Batch jobs must be removed even if Python is terminated; a local run simply dies with it.
    signals = ExitStack()
    if cluster:
        signals.enter_context(exit_on_termination())
    return RunHandle(work, watch, signals.close)
