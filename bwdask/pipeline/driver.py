"""The life of a run: check the files, search the tiles that are left, reduce them into the store, check the result."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from pathlib import Path

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import Finished, Pool, pool_on
from bwdask.console import say, warn
from bwdask.data.sft_index import SftFiles
from bwdask.engines.tasks import TileResult, search_tile, validate_files
from bwdask.errors import RunError
from bwdask.job import Job
from bwdask.monitor.dashboard import Dashboard, search_page
from bwdask.monitor.progress import Progress, Speedometer, TileMap
from bwdask.monitor.terminal import showing_progress
from bwdask.pipeline.self_check import check_against_lal, disagreement
from bwdask.store.reading import StorePath, group_attrs, read_group
from bwdask.store.schema import TileStatus
from bwdask.store.writer import open_writer

SHOWN_ENTRIES = 10
_VALIDATION_TASKS = 256
_MOST_FAILURES_IN_A_ROW = 200


class Run:
    """Opening a run locks its store; `execute` does the work and lets go. The attributes may be read meanwhile."""

    def __init__(
        self,
        job: Job,
        store: StorePath,
        engine: str,
        resources: Resources,
        quiet: bool = False,
        tile_function: Callable[[Job, int, str], TileResult] = search_tile,
    ) -> None:
        self.job, self._engine, self._resources = job, engine, resources
        self._quiet, self._tile_function = quiet, tile_function
        self.stop = threading.Event()
        self.started = threading.Event()
        self.dashboard_url: str | None = None
        self._failures_in_a_row = 0
        self._held = ExitStack()
        self.writer = self._held.enter_context(open_writer(store, job, engine))
        self._speed = Speedometer(self.writer.n_templates, self.writer.share_done)
        self.progress = self._measure(0)

    @property
    def path(self) -> Path:
        return self.writer.path

    @property
    def title(self) -> str:
        return f"{self.job.search.target.name or 'Search'}: {self.path.name}"

    def execute(self) -> xr.Dataset:
        """Finish the search, and return its toplist. Raises `RunError` if it stays incomplete or fails its check."""
        with self._held:
            if not self.writer.complete or group_attrs(self.path)["self_check"] == "pending":
                self._work()
            else:
                self._say(f"{self.path} is complete already.")
        results = read_group(self.path)
        if not self.writer.complete:
            number, reason = next(iter(self.writer.failures.items()), ("?", "unknown"))
            raise RunError(
                f"The search is incomplete: {self.writer.n_failed:,} of {self.job.tiling.n_tiles:,} tiles failed, and "
                f"the rest are stored. Running it again retries them. Tile {number}: {reason}"
            )
        if results.attrs["self_check"] == "failed":
            raise RunError(disagreement(read_group(self.path, "self_check")))
        return results

    def _say(self, message: str) -> None:
        if not self._quiet:
            say(message)

    def _work(self) -> None:
        with (
            self._resources.connect(self.path) as connection,
            pool_on(connection, self.job, self.job.sample_files, self.stop) as pool,
            search_page(connection.client) as dashboard,
        ):
            self.dashboard_url = dashboard.url
            self._say(f"Dashboard: {dashboard.url or 'this cluster has none'}")
            self.started.set()
            if self.writer.n_done:
                self._say(f"Resuming: {self.writer.n_done:,} of {self.job.tiling.n_tiles:,} tiles are done already.")
            self._search(pool, dashboard)
            self.writer.commit()
            if self.writer.complete:
                self._say("Checking the loudest templates with LAL.")
                check_against_lal(pool, self.writer)

    def _validate(self, pool: Pool) -> None:
        """Verify the checksums, unless that was done and no file has been touched since."""
        source = self.job.dataset.source
        if not isinstance(source, SftFiles):
            return
        if (stamp := source.file_stamp()) != group_attrs(self.path, "provenance")["validated_files"]:
            paths = source.paths
            self._say(f"Verifying the checksums of {len(paths):,} SFT file(s).")
            count = min(_VALIDATION_TASKS, len(paths))
            tasks = ([Task(first, validate_files, (paths[first::count],))] for first in range(count))
            list(pool.map(tasks, reserve=self.job.tiling.n_tiles - self.writer.n_done))
            self.writer.annotate("provenance", validated_files=stamp)

    def _tiles_left(self, band: int) -> Iterator[Task]:
        first, stop = self.job.tiling.first_tiles[band : band + 2]
        for number in first + np.flatnonzero(self.writer.status[first:stop] != TileStatus.DONE):
            yield Task(int(number), self._tile_function, (int(number), self._engine))

    def _search(self, pool: Pool, dashboard: Dashboard) -> None:
        tiling, writer = self.job.tiling, self.writer
        records = read_group(self.path, "tiles", ["loudest", "n_templates"])
        tile_map = TileMap(tiling, writer.status, records["loudest"].values, records["n_templates"].values)
        del records

        def publish() -> Progress:
            self.progress = self._measure(len(pool.workers))
            picture = tile_map.picture(pool.running)
            dashboard.publish(
                self.title, self.progress, self.job.ranking.columns, writer.toplist[:SHOWN_ENTRIES], picture
            )
            return self.progress

        publish()
        self._validate(pool)
        backlog = Backlog(map(self._tiles_left, range(tiling.n_bands)), tiling.n_tiles - writer.n_done)
        with nullcontext(lambda _: None) if self._quiet else showing_progress() as show:
            for finished in pool.stream(backlog):
                if finished is None:
                    show(publish())
                else:
                    self._take_in(finished, tile_map)
                writer.commit_if_due()
            show(publish())

    def _take_in(self, finished: Finished, tile_map: TileMap) -> None:
        if finished.failure is None:
            result = finished.result
            self.writer.add(result)
            tile_map.add(result.number, result.loudest, result.n_templates)
            self._failures_in_a_row = 0
            return
        cause = finished.failure.strip().splitlines()[-1]
        warn(f"Tile {finished.key} keeps failing, and is set aside: {cause}")
        self.writer.set_aside(finished.key, finished.failure)
        tile_map.fail(finished.key)
        self._failures_in_a_row += 1
        if self._failures_in_a_row >= _MOST_FAILURES_IN_A_ROW:
            raise RunError(
                f"{self._failures_in_a_row} tiles in a row failed, so the run was stopped. The last: {cause}"
            )

    def _measure(self, workers: int) -> Progress:
        writer = self.writer
        fraction = 1.0 if writer.complete else writer.share_done
        speed, left = self._speed.read(writer.n_templates, fraction)
        return Progress(
            writer.status.size, writer.n_done, writer.n_failed, writer.n_templates, fraction, workers, speed, left
        )
