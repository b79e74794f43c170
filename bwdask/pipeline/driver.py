"""The whole search, in `run_search`. `cluster/pool.py` follows one task to its worker and back."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, nullcontext
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import Finished, pool_on
from bwdask.console import warn
from bwdask.data.loading import load_dataset
from bwdask.data.sft_files import SftFiles
from bwdask.engines import check_engine
from bwdask.errors import RunError
from bwdask.job import prepare
from bwdask.monitor.watch import Watch
from bwdask.pipeline.preflight import announce, require_runnable
from bwdask.pipeline.self_check import check_against_lal, disagreement
from bwdask.pipeline.sensitivity import note_band_level, stored_sensitivity
from bwdask.pipeline.sft_checks import index_on_workers, verify_checksums
from bwdask.pipeline.survey import survey
from bwdask.search.model import Search
from bwdask.store.provenance import joins_sfts
from bwdask.store.reading import StorePath, group_attrs, read_group
from bwdask.store.schema import TileStatus
from bwdask.store.writer import StoreWriter, open_writer
from bwdask.tasks.tiles import TileFunction, TileResult, search_tile, trimmed

# Both are choices, not tuned.
_MOST_BANDS_IN_A_GROUP = 32
_MOST_FAILURES_IN_A_ROW = 200


class UnsoundResults(RunError):
    """A search ended with tiles that failed, or failed its check against LAL."""


def run_search(
    search: Search, store: StorePath, engine: str, resources: Resources, watch: Watch, tile: TileFunction = search_tile
) -> xr.Dataset:
    """Run or resume a search, and return its toplist. Raises `RunError` if it stays incomplete or fails its check."""
    check_engine(engine)
    require_runnable(search)
    with resources.kept(Path(store).expanduser().absolute()) as resources, ExitStack() as stack:
        connect = resources.kept_connection
        # Data and tiles: index the SFTs into segments, then lay the template bank over them and cut it up.
        joined = joins_sfts(store)
        index_on_workers(search, lambda: pool_on(connect(), None, stop=watch.stop))
        job = prepare(search, load_dataset(search, joined))
        announce(job, engine, resources, watch.quiet)
        # Store: make it, or take it up where the last run stopped.
        writer = stack.enter_context(open_writer(store, job, engine))
        # A store keeps the estimate of the noise that it was begun with.
        job = writer.job
        watch.attach(writer)
        if writer.complete and group_attrs(writer.path)["self_check"] != "pending":
            watch.say(f"{writer.path} is complete already.")
            return _sound_results(writer)
        with pool_on(connect(), job, stop=watch.stop) as pool, watch.dashboard(pool):
            verify_checksums(pool, writer, watch.say)
            survey(pool, writer)
            # Engine: on a worker, `tile` loads its band and gives the toplist and histogram of its templates.
            tiles = pool.stream(_tiles_left(writer, tile, engine, resources), kind="tile")
            with watch.tiles() as show:
                for finished in _until_hopeless(tiles):
                    # Reduction: merge a tile's results into its band's and the search's.
                    # `finished` is None when time has passed and no tile has ended.
                    if finished and finished.failure:
                        writer.set_aside(finished.key, finished.failure)
                    elif finished:
                        _take_in(writer, finished.result)
                    show(finished)
                    writer.commit_if_due()
            writer.commit()
            if writer.complete:
                stored_sensitivity(writer.path, job, lambda: nullcontext(pool))
                watch.say("Checking the loudest templates with LAL.")
                check_against_lal(pool, writer)
            return _sound_results(writer)


def _take_in(writer: StoreWriter, result: TileResult) -> None:
    writer.add(result)
    if result.level:
        note_band_level(writer.path, result.band, result.level)


def _tiles_left(writer: StoreWriter, tile: TileFunction, engine: str, resources: Resources) -> Backlog:
    """A task for each tile that is not stored yet, in a group for each band.

    Where workers may have to be sent their SFT bins, a group has several bands, as neighbours share most of theirs.
    """
    tiling = writer.job.tiling
    function = partial(trimmed, tile)
    bands_per_group = 1
    if isinstance(writer.job.dataset.source, SftFiles) and not resources.local_workers:
        # Each worker should have at least two groups.
        bands_per_group = int(np.clip(tiling.n_bands // (2 * (resources.workers or 1)), 1, _MOST_BANDS_IN_A_GROUP))

    def group(first_band: int) -> Iterator[Task]:
        for band in range(first_band, min(first_band + bands_per_group, tiling.n_bands)):
            first, stop = tiling.first_tiles[[band, band + 1]]
            for number in first + np.flatnonzero(writer.status[first:stop] != TileStatus.DONE):
                yield Task(int(number), function, (int(number), engine, writer.floor(band)))

    return Backlog(map(group, range(0, tiling.n_bands, bands_per_group)), tiling.n_tiles - writer.n_done)


def _until_hopeless(tiles: Iterable[Finished | None]) -> Iterator[Finished | None]:
    """Pass the tiles on. Warn of each that failed, and stop the run if only failures come."""
    in_a_row = 0
    for finished in tiles:
        yield finished
        if finished and finished.failure:
            in_a_row += 1
            cause = finished.failure.strip().splitlines()[-1]
            warn(f"Tile {finished.key} keeps failing, and is set aside: {cause}")
            if in_a_row >= _MOST_FAILURES_IN_A_ROW:
                raise RunError(f"{in_a_row} tiles in a row failed, so the run was stopped. The last: {cause}")
        elif finished:
            in_a_row = 0


def _sound_results(writer: StoreWriter) -> xr.Dataset:
    """The stored toplist, if every tile is in it and LAL agrees."""
    if not writer.complete:
        number, reason = next(iter(writer.failures.items()), ("?", "unknown"))
        raise UnsoundResults(
            f"The search is incomplete: {writer.n_failed:,} of {writer.status.size:,} tiles failed, and "
            f"the rest are stored. Running it again retries them. Tile {number}: {reason}"
        )
    results = read_group(writer.path)
    if results.attrs["self_check"] == "failed":
        raise UnsoundResults(disagreement(read_group(writer.path, "self_check")))
    return results
