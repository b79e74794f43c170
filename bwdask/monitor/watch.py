"""What a run shows of itself while it works, and the switch that stops it."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from bwdask.cluster.pages import hosting
from bwdask.cluster.pool import Finished, Pool
from bwdask.console import say
from bwdask.monitor.dashboard import draw_page
from bwdask.monitor.progress import Progress, Speedometer
from bwdask.monitor.terminal import showing_progress
from bwdask.monitor.view import View
from bwdask.store.writer import StoreWriter

# The page is drawn at most once a second, and takes at most this share of the driver's time.
_DRAWING_SHARE = 0.02


class Watch:
    """Other threads may set `stop`, and read `writer`, `progress`, `running` and `view` once `following`."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet, self.is_attached = quiet, False
        self.stop, self.started = threading.Event(), threading.Event()
        self.dashboard_url: str | None = None
        self.running: list[int] = []
        self._due = 0.0

    def say(self, message: str) -> None:
        if not self.quiet:
            say(message)

    def attach(self, writer: StoreWriter) -> None:
        self.writer, self._speed = writer, Speedometer(writer.n_templates, writer.share_done)
        self.view, self.progress = View(writer), self._measure(0)
        self.is_attached = True

    @contextmanager
    def dashboard(self, pool: Pool) -> Iterator[None]:
        """Serve the search's page, and set `started`."""
        writer, self._pool = self.writer, pool
        with hosting(pool.client, "search", draw_page) as self._page:
            self._publish("checking the data")
            self.dashboard_url = self._page.url
            self.say(f"Dashboard: {self.dashboard_url or 'this cluster has none'}")
            self.started.set()
            if writer.n_done:
                self.say(f"Resuming: {writer.n_done:,} of {writer.status.size:,} tiles are done already.")
            yield

    @contextmanager
    def tiles(self) -> Iterator[Callable[[Finished | None], None]]:
        """A function to call with each tile once it is reduced, and with None to redraw. Use it inside `dashboard`."""
        with nullcontext(lambda _: None) if self.quiet else showing_progress() as in_terminal:

            def show(finished: Finished | None) -> None:
                if finished is None:
                    self.progress, self.running = self._measure(len(self._pool.workers)), self._pool.running
                    self.view.history.add(self.progress)
                    in_terminal(self.progress)
                    if time.monotonic() >= self._due:
                        self._publish("searching" if self.progress.workers else "waiting for workers")
                elif finished.failure:
                    self.view.fail(finished.key)
                else:
                    self.view.add(finished.result)

            yield show
            show(None)
            self._publish("all tiles are done" if self.writer.complete else "incomplete")

    def _publish(self, state: str) -> None:
        if self._page.url:
            began = time.thread_time()
            self._page.publish(self.view.title, self.view.html(self.progress, state, self.running))
            self._due = time.monotonic() + min(10, max(0.9, (time.thread_time() - began) / _DRAWING_SHARE))

    def _measure(self, workers: int) -> Progress:
        writer = self.writer
        fraction = 1.0 if writer.complete else writer.share_done
        speed, left = self._speed.read(writer.n_templates, fraction)
        return Progress(
            writer.status.size, writer.n_done, writer.n_failed, writer.n_templates, fraction, workers, speed, left
        )
