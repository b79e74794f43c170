"""The Python entry points that run a search: `run`, which blocks, and `start`, which does not."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack
from html import escape
from os import PathLike

import xarray as xr
from distributed import Client

from bwdask.cluster.driver import SHOWN_ENTRIES, Run
from bwdask.cluster.launch import Resources, exit_on_termination
from bwdask.cluster.pool import Stopped
from bwdask.cluster.progress import Progress
from bwdask.cluster.summary import STYLE, toplist_html, totals_html
from bwdask.console import readable_time, say, warn
from bwdask.data.dataset import sft_length_problem
from bwdask.engines import check_engine
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost, require_fits_memory
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.store.reading import StorePath, read_group

_LONG_RUN = 7 * 86400


def runnable_job(search: Search) -> Job:
    """Prepare a search, and refuse what a plan only warns about."""
    if not isinstance(search, Search):
        raise InputError(f"Found {search!r}, but a bwdask.Search is wanted: use bwdask.Search.from_file(path).")
    if search.data.simulate and (problem := sft_length_problem(search, search.data.simulate.tsft)):
        raise InputError(problem)
    return prepare(search)


def _announce(job: Job, engine: str, resources: Resources, quiet: bool) -> None:
    cost = estimate_cost(job, quick=True)
    require_fits_memory(cost)
    seconds = cost.seconds[engine]
    for note in job.dataset.notes:
        say(f"Note: {note}")
    if not quiet:
        say(
            f"Searching about {cost.n_templates:.2g} templates in {job.tiling.n_tiles:,} tiles, over "
            f"{job.ranking.n_segments} segments: roughly {readable_time(seconds)} of one core."
        )
    if resources.local_workers and seconds / resources.local_workers > _LONG_RUN:
        warn(
            f"This search would run for about {readable_time(seconds / resources.local_workers)} on this machine's "
            f"{resources.local_workers} worker(s). Stop it with Ctrl-C and use --cluster, or see `bwdask plan`."
        )
    walltime = resources.config.walltime
    if walltime and 3 * seconds / job.tiling.n_tiles > walltime:
        warn(
            f"A tile takes about {readable_time(seconds / job.tiling.n_tiles)}, which leaves little of a job's "
            f"{readable_time(walltime)}. Raise walltime, or lower bank.tile_templates."
        )


def _open_run(search: Search, store: StorePath, engine: str, resources: Resources, quiet: bool) -> Run:
    check_engine(engine)
    job = runnable_job(search)
    _announce(job, engine, resources, quiet)
    return Run(job, store, engine, resources, quiet)


def run(
    search: Search,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
    dashboard_address: str | None = None,
) -> xr.Dataset:
    """Run a search, or resume it, and return its overall toplist.

    It runs on `client`, or on `workers` jobs of the batch system that the `cluster` file describes, or on
    this machine. Raises `InputError` for bad input, and `RunError` if the search ends incomplete.
    """
    resources = Resources(client, cluster, workers, dashboard_address)
    with exit_on_termination():
        return _open_run(search, store, engine, resources, quiet=False).execute()


class RunHandle:
    """A search that runs in the background. Made by `bwdask.start`."""

    def __init__(self, opened: Run, on_exit: Callable[[], None]) -> None:
        self._run, self._on_exit = opened, on_exit
        self._outcome: Future[xr.Dataset] = Future()
        # Python waits for other threads before it calls atexit, so only a daemon can be cancelled from there.
        self._thread = threading.Thread(target=self._execute, name="bwdask", daemon=True)
        atexit.register(self.cancel)
        self._thread.start()
        opened.started.wait()

    def _execute(self) -> None:
        try:
            self._outcome.set_result(self._run.execute())
        except BaseException as error:
            self._outcome.set_exception(error)
            if not isinstance(error, Stopped):
                warn(f"The search in {self._run.path} stopped: {error}")
        finally:
            self._run.started.set()
            atexit.unregister(self.cancel)

    @property
    def dashboard_url(self) -> str | None:
        return self._run.dashboard_url

    def progress(self) -> Progress:
        """The totals: `fraction`, `n_tiles`, `n_tiles_done`, `n_tiles_failed`, `n_templates`, `seconds_left`..."""
        return self._run.progress

    def toplist(self) -> xr.Dataset:
        """The overall toplist as stored so far, which is at most half a minute behind."""
        return read_group(self._run.path)

    def done(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> None:
        """Stop, store what is finished and remove any jobs. Starting the search again resumes it."""
        self._run.stop.set()
        self._thread.join()
        self._on_exit()

    def result(self, timeout: float | None = None) -> xr.Dataset:
        """Wait, then return or raise what `bwdask.run` would. Raises `TimeoutError` after `timeout` seconds."""
        self._outcome.exception(timeout)
        self._on_exit()
        return self._outcome.result()

    def _state(self) -> str:
        if not self.done():
            return "running"
        error = self._outcome.exception()
        return "finished" if error is None else "cancelled" if isinstance(error, Stopped) else f"stopped: {error}"

    def __repr__(self) -> str:
        return f"<{self._run.title}, {self._state()}; {self.progress()}>"

    def _repr_html_(self) -> str:
        url = None if self.done() else self.dashboard_url
        link = f' &middot; <a href="{escape(url)}" target="_blank">dashboard</a>' if url else ""
        top = toplist_html(self._run.job.ranking.columns, self._run.writer.toplist[: SHOWN_ENTRIES // 2])
        heading = f"<b>{escape(self._run.title)}</b> &middot; {escape(self._state())}{link}"
        return f"{STYLE}{heading}{totals_html(self.progress())}{top}"


def start(
    search: Search,
    store: StorePath,
    client: Client | None = None,
    *,
    engine: str = "fast",
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
    dashboard_address: str | None = None,
) -> RunHandle:
    """Like `run`, but return a handle as soon as the search is checked and under way."""
    opened = _open_run(search, store, engine, Resources(client, cluster, workers, dashboard_address), quiet=True)
    # Batch jobs must be removed even if the session is terminated; a local run simply dies with it.
    signals = ExitStack()
    if cluster:
        signals.enter_context(exit_on_termination())
    return RunHandle(opened, signals.close)
