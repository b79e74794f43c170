"""What a run shows of itself while it works, and the switch that stops it."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

from bwdask.cluster.pages import hosting
from bwdask.cluster.pool import Finished, Pool
from bwdask.console import say
from bwdask.monitor.dashboard import SearchPage
from bwdask.monitor.progress import Progress, Speedometer, TileMap
from bwdask.monitor.terminal import showing_progress
from bwdask.store.reading import read_group
from bwdask.store.writer import StoreWriter

SHOWN_ENTRIES = 10


class Watch:
    """Other threads may set `stop` at any time, and read `writer`, `progress` and `title` once it is `following`."""

    def __init__(self, quiet: bool = False) -> None:
        self.quiet, self.following = quiet, False
        self.stop, self.started = threading.Event(), threading.Event()
        self.dashboard_url: str | None = None

    def say(self, message: str) -> None:
        if not self.quiet:
            say(message)

    def follow(self, writer: StoreWriter) -> None:
        self.writer, self._speed = writer, Speedometer(writer.n_templates, writer.share_done)
        self.title = f"{writer.job.search.target.name or 'Search'}: {writer.path.name}"
        self.progress, self.following = self._measure(0), True

    @contextmanager
    def dashboard(self, pool: Pool) -> Iterator[None]:
        """Serve the search's page, and set `started`."""
        writer, self._pool = self.writer, pool
        with hosting(pool.client, "search", SearchPage) as self._page:
            self.dashboard_url = self._page.url
            self.say(f"Dashboard: {self.dashboard_url or 'this cluster has none'}")
            self.started.set()
            if writer.n_done:
                self.say(f"Resuming: {writer.n_done:,} of {writer.status.size:,} tiles are done already.")
            records = read_group(writer.path, "tiles", ["loudest", "n_templates"])
            self._map = TileMap(writer.job.tiling, writer.status, records.loudest.values, records.n_templates.values)
            del records
            self._publish()
            yield

    @contextmanager
    def tiles(self) -> Iterator[Callable[[Finished | None], None]]:
        """A function to call with each tile once it is reduced, and with None to redraw. Use it inside `dashboard`."""
        with nullcontext(lambda _: None) if self.quiet else showing_progress() as in_terminal:

            def show(finished: Finished | None) -> None:
                if finished is None:
                    in_terminal(self._publish())
                elif finished.failure:
                    self._map.fail(finished.key)
                else:
                    self._map.add(finished.key, finished.result.loudest, finished.result.n_templates)

            yield show
            show(None)

    def _publish(self) -> Progress:
        self.progress = self._measure(len(self._pool.workers))
        columns, toplist = self.writer.job.ranking.columns, self.writer.toplist[:SHOWN_ENTRIES]
        self._page.publish(self.title, self.progress, columns, toplist, self._map.picture(self._pool.running))
        return self.progress

    def _measure(self, workers: int) -> Progress:
        writer = self.writer
        fraction = 1.0 if writer.complete else writer.share_done
        speed, left = self._speed.read(writer.n_templates, fraction)
        return Progress(
            writer.status.size, writer.n_done, writer.n_failed, writer.n_templates, fraction, workers, speed, left
        )
