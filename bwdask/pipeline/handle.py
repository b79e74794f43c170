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
from bwdask.store.reading import read_group


class RunHandle:
    """A search that runs in the background. Made by `bwdask.start`."""

    def __init__(self, work: Callable[[Watch], xr.Dataset], on_exit: Callable[[], None]) -> None:
        """Start the work, and wait until it is under way. Whatever stops it before it has its store is raised here."""
        self._watch, self._on_exit = Watch(quiet=True), on_exit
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

    def _execute(self, work: Callable[[Watch], xr.Dataset]) -> None:
        try:
            self._outcome.set_result(work(self._watch))
        except BaseException as error:
            try:
                self._watch.end(error)
            finally:
                self._outcome.set_exception(error)
            if self._watch.is_attached and not isinstance(error, Stopped):
                warn(f"The search in {self._watch.writer.path} stopped: {error}")
        finally:
            self._watch.started.set()
            atexit.unregister(self.cancel)

    @property
    def dashboard_url(self) -> str | None:
        return self._watch.dashboard_url

    def progress(self) -> Progress:
        """The totals: `fraction`, `n_tiles`, `n_tiles_done`, `n_tiles_failed`, `n_templates`, `seconds_left`..."""
        return self._watch.progress

    def toplist(self) -> xr.Dataset:
        """The overall toplist as stored so far, which is at most half a minute behind."""
        return read_group(self._watch.writer.path)

    def done(self) -> bool:
        return self._outcome.done()

    def cancel(self) -> None:
        """Stop, store what is finished and remove any jobs. Starting the search again resumes it."""
        self._watch.stop.set()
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
        return f"<{self._watch.view.title}, {self._state()}; {self.progress()}>"

    def _repr_html_(self) -> str:
        return self._watch.html()
