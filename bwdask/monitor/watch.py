"""What a run shows of itself while it works, and the switch that stops it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from bwdask.cluster.launch import Client
from bwdask.cluster.pages import Page, hosting
from bwdask.cluster.pool import Finished, Pool
from bwdask.console import say
from bwdask.monitor.dashboard import whole_page
from bwdask.monitor.progress import Progress, Speedometer
from bwdask.monitor.status import CHECKING_DATA, CHECKING_RESULTS, SEARCHING, WAITING, final_status, stored_self_check
from bwdask.monitor.terminal import showing_progress
from bwdask.monitor.view import CampaignPanel, View
from bwdask.store.writer import StoreWriter

# The pause (s) between two drawings of the page is chosen so that drawing takes this share of the driver's time.
_DRAWING_SHARE = 0.02
_SHORTEST_PAUSE = 0.9
_LONGEST_PAUSE = 10.0


class Watch:
    """Shows one run in the terminal, on the dashboard and in a notebook.

    The driver calls `attach`, then enters `dashboard`, and within that `tiles`. Any other thread may set `stop`.
    Once `is_attached`, it may also read `writer`, `progress` and `status`, and call `html`.

    Attributes
    ----------
    stop
        Set this to cancel the run.
    started
        Is set when the run is under way, and `dashboard_url` is known.
    running
        The numbers of the tiles that workers have now.
    """

    def __init__(self, quiet: bool = False) -> None:
        self.quiet = quiet
        self.stop = threading.Event()
        self.started = threading.Event()
        self.is_attached = False
        self.dashboard_url: str | None = None
        self.status = CHECKING_DATA
        self.running: list[int] = []
        self._next_drawing = 0.0

    def say(self, message: str) -> None:
        if not self.quiet:
            say(message)

    @property
    def store(self) -> Path:
        return self.writer.path

    @property
    def title(self) -> str:
        return self.view.title

    def whole_progress(self) -> Progress:
        """The progress of all that was asked for, which in a campaign is more than the present search."""
        return self.progress

    def attach(self, writer: StoreWriter) -> None:
        """Start from what the store already holds."""
        self.writer = writer
        self.view = View(writer)
        self._speedometer = Speedometer(writer.n_templates, writer.share_done)
        self.progress = self._measure(workers=0)
        self.is_attached = True
        # A search that was finished and checked before has nothing left to do.
        if stored_self_check(writer) != "pending":
            self.end(None)

    @contextmanager
    def dashboard(self, pool: Pool) -> Iterator[None]:
        """Serve the search's page, and set `started`. The page's last version says how the block ended."""
        writer = self.writer
        self._pool = pool
        with self._hosting(pool.client) as self._page:
            try:
                self._publish()
                if not self.started.is_set():
                    self.dashboard_url = self._page.url
                    self.say(f"Dashboard: {self.dashboard_url or 'this cluster has none'}")
                self.started.set()
                if writer.n_done:
                    self.say(f"Resuming: {writer.n_done:,} of {writer.status.size:,} tiles are done already.")
                yield
            except BaseException as error:
                # The scheduler may be the very thing that failed. The user must still get the run's own error.
                with suppress(Exception):
                    self.end(error)
                    self._publish()
                raise
            self.end(None)
            self._publish()

    @contextmanager
    def tiles(self) -> Iterator[Callable[[Finished | None], None]]:
        """Give a function to call with each tile once the writer has it, and with None as time passes."""
        with ExitStack() as stack:
            show_in_terminal = None if self.quiet else stack.enter_context(showing_progress())

            def show(finished: Finished | None) -> None:
                if finished is not None:
                    self._take_in(finished)
                    return
                self._refresh()
                if show_in_terminal:
                    show_in_terminal(self.progress)

            try:
                yield show
            finally:
                self.running = []
                self.progress = self._last_progress()
                if show_in_terminal:
                    show_in_terminal(self.progress)
        if self.writer.complete:
            self.status = CHECKING_RESULTS
            self._publish()

    def end(self, error: BaseException | None) -> None:
        """Record how the run ended, given the exception that ended it, if any."""
        if self.is_attached:
            self.running = []
            self.progress = self._last_progress()
            self.view.stop_clock()
            self.status = final_status(self.progress, stored_self_check(self.writer), error)

    def html(self) -> str:
        """Draw the run for a notebook, with a link to the dashboard while that is served."""
        status = self.status
        link = None if status.outcome else self.dashboard_url
        return self.view.html(self.progress, status, self.running, link, self._panel())

    def _hosting(self, client: Client) -> AbstractContextManager[Page]:
        return hosting(client, "search")

    def _panel(self) -> CampaignPanel | None:
        return None

    def _take_in(self, finished: Finished) -> None:
        if finished.failure:
            self.view.fail(finished.key)
        else:
            self.view.add(finished.result)
            self._speedometer.add_tile(self.writer.n_templates, self.writer.share_done, len(self._pool.workers))

    def _refresh(self) -> None:
        self.progress = self._measure(len(self._pool.workers))
        self.running = self._pool.running
        self.status = SEARCHING if self.progress.workers else WAITING
        self.view.history.add(self.progress)
        if time.monotonic() >= self._next_drawing:
            self._publish()

    def _publish(self) -> None:
        if not self._page.url:
            return
        began = time.thread_time()
        view_html = self.view.html(self.progress, self.status, self.running, campaign=self._panel())
        self._page.publish(whole_page(self.title, self.status, view_html))
        pause = (time.thread_time() - began) / _DRAWING_SHARE
        self._next_drawing = time.monotonic() + min(_LONGEST_PAUSE, max(_SHORTEST_PAUSE, pause))

    def _measure(self, workers: int) -> Progress:
        writer = self.writer
        rate, seconds_left = self._speedometer.read()
        return Progress(
            n_tiles=writer.status.size,
            n_tiles_done=writer.n_done,
            n_tiles_failed=writer.n_failed,
            n_templates=writer.n_templates,
            fraction=1.0 if writer.complete else writer.share_done,
            workers=workers,
            templates_per_second=rate,
            seconds_left=seconds_left if workers else None,
        )

    def _last_progress(self) -> Progress:
        """The progress when no more tiles will come."""
        progress = self._measure(self.progress.workers)
        return replace(progress, seconds_left=0.0 if self.writer.complete else None)
