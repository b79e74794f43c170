"""A search that runs in the background of a Python prompt or notebook."""

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future

import xarray as xr

from bwdask.cluster.pool import Stopped
from bwdask.console import warn
from bwdask.monitor.progress import Progress
from bwdask.monitor.watch import Watch
from bwdask.store.results import open_results


class RunHandle:
    """A search that runs in the background. `bwdask.start` makes it. In a notebook, it shows the dashboard's view.

    Parameters
    ----------
    work : callable
        Runs the search, and returns its toplist. An error before it has its store is raised here.
    watch : Watch
        Through which `work` shows its progress, and is stopped.
    on_exit : callable
        Called in the caller's thread once the run is known to be over.

    Examples
    --------
    >>> handle = bwdask.start(search, "out.zarr")
    >>> toplist = handle.result()
    """

    def __init__(self, work: Callable[[], xr.Dataset], watch: Watch, on_exit: Callable[[], None]) -> None:
        self._watch = watch
        self._on_exit = on_exit
        self._outcome: Future[xr.Dataset] = Future()
        # Python waits for other threads before it calls atexit, so only a daemon can be cancelled from there.
        self._thread = threading.Thread(target=self._execute, args=(work,), name="bwdask", daemon=True)
        atexit.register(self.cancel)
        self._thread.start()
        try:
            self._watch.started.wait()
        except KeyboardInterrupt:
            self._watch.stop.set()
            on_exit()
            raise
        if not self._watch.is_attached:
            self.result()

    def _execute(self, work: Callable[[], xr.Dataset]) -> None:
        try:
            self._outcome.set_result(work())
        except BaseException as error:
            try:
                self._watch.end(error)
            finally:
                self._outcome.set_exception(error)
            if self._watch.is_attached and not isinstance(error, Stopped):
                warn(f"The search in {self._watch.store} stopped: {error}")
        finally:
            self._watch.started.set()
            atexit.unregister(self.cancel)

    @property
    def dashboard_url(self) -> str | None:
        """The address of the search's page on the dashboard, or None if there is no dashboard."""
        return self._watch.dashboard_url

    def progress(self) -> Progress:
        """Give the totals so far.

        Returns
        -------
        Progress
            It has `fraction` (of the cost, from 0 to 1), `n_tiles`, `n_tiles_done`, `n_tiles_failed`, `n_templates`,
            `workers` and `seconds_left`.

        Examples
        --------
        >>> handle = bwdask.start(search, "out.zarr")
        >>> handle.progress().n_tiles_done
        """
        return self._watch.whole_progress()

    def toplist(self) -> xr.Dataset:
        """Read the overall toplist as stored so far, which is usually at most half a minute behind.

        Returns
        -------
        xarray.Dataset
            The loudest templates along `rank`, as `open_results` gives them.

        Examples
        --------
        >>> handle = bwdask.start(search, "out.zarr")
        >>> handle.toplist().freq
        """
        return open_results(self._watch.store)

    def done(self) -> bool:
        """Tell whether the run is over.

        Returns
        -------
        bool
            True once it has finished, failed or been cancelled.

        Examples
        --------
        >>> handle = bwdask.start(search, "out.zarr")
        >>> handle.done()
        """
        return self._outcome.done()

    def cancel(self) -> None:
        """Stop the run, store the finished tiles and remove any batch jobs. Starting the search again resumes it.

        Examples
        --------
        >>> handle = bwdask.start(search, "out.zarr")
        >>> handle.cancel()
        """
        self._watch.stop.set()
        self._thread.join()
        self._on_exit()

    def result(self, timeout: float | None = None) -> xr.Dataset:
        """Wait for the run, then return or raise what `bwdask.run` would.

        Parameters
        ----------
        timeout : float, optional
            The longest wait, in seconds. By default there is no limit.

        Returns
        -------
        xarray.Dataset
            The overall toplist.

        Raises
        ------
        TimeoutError
            If the time runs out. The run goes on.
        RunError
            If the run was cancelled, ended incomplete, or failed its check against LAL.

        Examples
        --------
        >>> handle = bwdask.start(search, "out.zarr")
        >>> toplist = handle.result(timeout=600)
        """
        self._outcome.exception(timeout)
        self._on_exit()
        return self._outcome.result()

    def _state(self) -> str:
        if not self.done():
            return "running"
        error = self._outcome.exception()
        if error is None:
            return "finished"
        return "cancelled" if isinstance(error, Stopped) else f"stopped: {error}"

    def __repr__(self) -> str:
        return f"<{self._watch.title}, {self._state()}; {self.progress()}>"

    def _repr_html_(self) -> str:
        return self._watch.html()
