"""The whole search, in `run_search`. `cluster/pool.py` follows one task to its worker and back."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Backlog, Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import Finished, Pool, pool_on
from bwdask.console import warn
from bwdask.data.loading import load_dataset
from bwdask.data.sft_index import SftFiles
from bwdask.engines import check_engine
from bwdask.engines.tasks import TileResult, search_tile, validate_files
from bwdask.errors import RunError
from bwdask.job import Job, prepare
from bwdask.monitor.watch import Watch
from bwdask.pipeline.preflight import announce, require_runnable
from bwdask.pipeline.self_check import check_against_lal, disagreement
from bwdask.pipeline.survey import survey
from bwdask.search.model import Search
from bwdask.store.provenance import joins_sfts
from bwdask.store.reading import StorePath, group_attrs, read_group
from bwdask.store.schema import TileStatus
from bwdask.store.writer import StoreWriter, open_writer

TileFunction = Callable[[Job, int, str], TileResult]
_VALIDATION_TASKS = 256
_MOST_FAILURES_IN_A_ROW = 200


def run_search(
    search: Search, store: StorePath, engine: str, resources: Resources, watch: Watch, tile: TileFunction = search_tile
) -> xr.Dataset:
    """Run or resume a search, and return its toplist. Raises `RunError` if it stays incomplete or fails its check."""
    check_engine(engine)
    require_runnable(search)
    # Data and tiles: index the SFTs into segments, then lay the template bank over them and cut it up.
    dataset = load_dataset(search, joins_sfts(store))
    job = prepare(search, dataset)
    announce(job, engine, resources, watch.quiet)
    # Store: make it, or take it up where the last run stopped.
    with open_writer(store, job, engine) as writer:
        watch.follow(writer)
        if writer.complete and group_attrs(writer.path)["self_check"] != "pending":
            watch.say(f"{writer.path} is complete already.")
            return _sound_results(writer)
        with (
            resources.connect(writer.path) as connection,
            pool_on(connection, job, job.sample_files, watch.stop) as pool,
            watch.dashboard(pool),
        ):
            _verify_checksums(pool, writer, watch)
            survey(pool, writer)
            # Engine: on a worker, `tile` loads its band and gives the toplist and histogram of its templates.
            with watch.tiles() as show:
                for finished in _until_hopeless(pool.stream(_tiles_left(writer, tile, engine))):
                    # Reduction: merge those into the band's and the search's. None only marks the passing of time.
                    if finished and finished.failure:
                        writer.set_aside(finished.key, finished.failure)
                    elif finished:
                        writer.add(finished.result)
                    show(finished)
                    writer.commit_if_due()
            writer.commit()
            if writer.complete:
                watch.say("Checking the loudest templates with LAL.")
                check_against_lal(pool, writer)
    return _sound_results(writer)


def _verify_checksums(pool: Pool, writer: StoreWriter, watch: Watch) -> None:
    """Unless that was done, and no file has been touched since."""
    source = writer.job.dataset.source
    if not isinstance(source, SftFiles):
        return
    if (stamp := source.file_stamp()) != group_attrs(writer.path, "provenance")["validated_files"]:
        paths = source.paths
        watch.say(f"Verifying the checksums of {len(paths):,} SFT file(s).")
        count = min(_VALIDATION_TASKS, len(paths))
        tasks = ([Task(first, validate_files, (paths[first::count],))] for first in range(count))
        list(pool.map(tasks, reserve=writer.status.size - writer.n_done))
        writer.annotate("provenance", validated_files=stamp)


def _tiles_left(writer: StoreWriter, tile: TileFunction, engine: str) -> Backlog:
    """A task for each tile that is not stored yet, in a group for each band."""
    tiling = writer.job.tiling

    def of_band(band: int) -> Iterator[Task]:
        first, stop = tiling.first_tiles[band : band + 2]
        for number in first + np.flatnonzero(writer.status[first:stop] != TileStatus.DONE):
            yield Task(int(number), tile, (int(number), engine))

    return Backlog(map(of_band, range(tiling.n_bands)), tiling.n_tiles - writer.n_done)


def _until_hopeless(tiles: Iterable[Finished | None]) -> Iterator[Finished | None]:
    """Pass the tiles on. Warn of each that failed, and stop the run if nothing else comes."""
    in_a_row = 0
    for finished in tiles:
        yield finished
        if finished and finished.failure:
            in_a_row, cause = in_a_row + 1, finished.failure.strip().splitlines()[-1]
            warn(f"Tile {finished.key} keeps failing, and is set aside: {cause}")
            if in_a_row >= _MOST_FAILURES_IN_A_ROW:
                raise RunError(f"{in_a_row} tiles in a row failed, so the run was stopped. The last: {cause}")
        elif finished:
            in_a_row = 0


def _sound_results(writer: StoreWriter) -> xr.Dataset:
    """The stored toplist, if every tile is in it and LAL agrees."""
    if not writer.complete:
        number, reason = next(iter(writer.failures.items()), ("?", "unknown"))
        raise RunError(
            f"The search is incomplete: {writer.n_failed:,} of {writer.status.size:,} tiles failed, and "
            f"the rest are stored. Running it again retries them. Tile {number}: {reason}"
        )
    results = read_group(writer.path)
    if results.attrs["self_check"] == "failed":
        raise RunError(disagreement(read_group(writer.path, "self_check")))
    return results
