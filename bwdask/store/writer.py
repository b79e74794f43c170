"""The reduction of tiles' results into the store."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.tasks import TileResult
from bwdask.job import Job
from bwdask.store import provenance
from bwdask.store.band_toplists import read_band_toplists, root_arrays
from bwdask.store.creation import create_store
from bwdask.store.holding import holding
from bwdask.store.journal import Change
from bwdask.store.manifest import listing_of
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.repair import repair_results
from bwdask.store.schema import TILE_RECORD, TileStatus, variable
from bwdask.toplist.ranking import merge

# Seconds between commits: as short as the cost of the last one allows, within these limits.
_COMMIT_INTERVAL = (2.0, 30.0)
_MOST_PENDING_BANDS = 1000
_MOST_FAILURE_MESSAGES = 50


class _BandNews(NamedTuple):
    """What a band's tiles have brought since the last commit."""

    toplist: NDArray
    peaks: NDArray
    histogram: NDArray | int
    n_tiles_done: int


class StoreWriter:
    """Gathers results in memory, and commits them every few seconds. It holds nothing that grows with the run."""

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job = path, job
        root, tiles = read_group(path), read_group(path, "tiles", ["status"])
        self.status: NDArray = tiles["status"].values
        tracks = root["track"].values if job.ranking.paths else None
        self.toplist: NDArray = job.ranking.stack(lambda name: root[name].values, tracks)
        self.n_templates: int = root.attrs["n_templates"]
        self.n_done: int = root.attrs["n_tiles_done"]
        self.n_failed: int = root.attrs["n_tiles_failed"]
        self.share_done: float = tiles.attrs["share_done"]
        self.failures: dict[str, str] = dict(tiles.attrs["failures"])
        self._generation: int = tiles.attrs["generation"]
        # Ctrl-C can strike half-way through taking in a tile. Committing that would count the tile twice.
        self._intact = True
        self._stored_toplist = self.toplist
        self._bands: dict[int, _BandNews] = {}
        self._records: dict[int, tuple[int, int, float, float]] = {}
        self._due = time.monotonic() + _COMMIT_INTERVAL[0]

    @property
    def complete(self) -> bool:
        return self.n_done == self.status.size

    def add(self, result: TileResult) -> None:
        """Take in a tile's result. A second result for the same tile is ignored."""
        if self.status[result.number] == TileStatus.DONE:
            return
        self._intact = False
        job, none = self.job, self.job.ranking.empty()
        before, size = self._bands.get(result.band, _BandNews(none, none, 0, 0)), job.band_toplist_size
        self._bands[result.band] = _BandNews(
            merge(before.toplist, result.toplist[:size], size),
            job.slots(result.band).merge(before.peaks, result.peaks),
            before.histogram + result.histogram,
            before.n_tiles_done + 1,
        )
        self.toplist = merge(self.toplist, result.toplist, self.job.search.toplist.size)
        self.n_templates += result.n_templates
        self.n_done += 1
        self.share_done += float(self.job.tiling.shares(np.array(result.number)))
        self.failures.pop(str(result.number), None)
        self._record(result.number, TileStatus.DONE, result.n_templates, result.loudest, result.seconds)

    def set_aside(self, number: int, reason: str) -> None:
        """Record a tile as failed. The next run tries it again."""
        if len(self.failures) < _MOST_FAILURE_MESSAGES:
            self.failures[str(number)] = reason[-2000:]
        self._record(number, TileStatus.FAILED, 0, np.nan, np.nan)

    def _record(self, number: int, status: TileStatus, n_templates: int, loudest: float, seconds: float) -> None:
        self._intact = False
        self.n_failed += int(status == TileStatus.FAILED) - int(self.status[number] == TileStatus.FAILED)
        self.status[number] = status
        self._records[number] = (status, n_templates, loudest, seconds)
        self._intact = True

    def commit_if_due(self) -> None:
        if self._records and (time.monotonic() >= self._due or len(self._bands) >= _MOST_PENDING_BANDS):
            self.commit()

    def commit(self) -> None:
        """Store what has been gathered. After a failure here the writer is spent: open another."""
        if not self._records or not self._intact:
            return
        began, records, bands = time.monotonic(), self._records, self._bands
        self._records, self._bands = {}, {}
        change = self._next_change()
        numbers = np.array(sorted(records))
        for name, values in zip(TILE_RECORD, zip(*(records[number] for number in numbers), strict=True), strict=True):
            change.rows[f"tiles/{name}"] = numbers, np.array(values, variable(name).dtype)
        if bands:
            change.rows |= self._band_rows(bands)
        if self.toplist is not self._stored_toplist:
            change.whole = root_arrays(self.job.ranking, self.toplist)
        counts = {"n_templates": self.n_templates, "n_tiles_done": self.n_done, "n_tiles_failed": self.n_failed}
        change.attrs["tiles"] = {"share_done": 1.0 if self.complete else self.share_done, "failures": self.failures}
        change.attrs[""] = counts | {"complete": int(self.complete)}
        change.commit(self.path)
        self._stored_toplist = self.toplist
        self._due = time.monotonic() + float(np.clip(20 * (time.monotonic() - began), *_COMMIT_INTERVAL))

    def _band_rows(self, news: dict[int, _BandNews]) -> dict[str, tuple[NDArray, NDArray]]:
        job, bands, size = self.job, np.array(sorted(news)), self.job.band_toplist_size
        rows = self._merged("bands", bands, size, lambda band, stored: merge(stored, news[band].toplist, size))
        # A store of format 1 has no peaks.
        if has_group(self.path, "peaks") and (loud := np.array([band for band in bands if len(news[band].peaks)])).size:
            rows |= self._merged(
                "peaks", loud, job.slots(0).size, lambda band, stored: job.slots(band).merge(stored, news[band].peaks)
            )
        for name in ("histogram", "n_tiles_done"):
            added = np.array([getattr(news[band], name) for band in bands])
            rows[f"bands/{name}"] = bands, listing_of(self.path, "bands").read(name, bands) + added
        return rows

    def _merged(
        self, group: str, bands: NDArray, size: int, with_news: Callable[[int, NDArray], NDArray]
    ) -> dict[str, tuple[NDArray, NDArray]]:
        """New rows for a group that holds a list of entries for each band, padded to `size`."""
        ranking = self.job.ranking
        lists = {name: np.full((bands.size, size), np.nan) for name in ranking.stored}
        for row, stored in enumerate(read_band_toplists(self.path, ranking, bands, group)):
            for name, values in ranking.named(with_news(bands[row], stored)).items():
                lists[name][row, : values.size] = values
        return {f"{group}/{name}": (bands, values) for name, values in lists.items()}

    def annotate(self, group: str, **attrs: Any) -> None:
        """Change attributes of a group."""
        change = self._next_change()
        change.attrs[group] = attrs
        change.commit(self.path)

    def _next_change(self) -> Change:
        self._generation += 1
        return Change(self._generation)


@contextmanager
def open_writer(store: StorePath, job: Job, engine: str) -> Iterator[StoreWriter]:
    """Create the store, or repair and resume it. Whatever happens, what was gathered is committed at the end."""
    create_store(Path(store).expanduser().absolute(), job, engine)
    with holding(store, mend=True) as path:
        provenance.require_same(path, job, engine)
        repair_results(path, job)
        writer = StoreWriter(path, job)
        stored = group_attrs(path, "provenance")
        # The search is stored again because its files may have moved.
        latest = {"search": job.search.to_dict(), "versions": stored["versions"]}
        if not writer.complete and provenance.this_environment() not in stored["versions"]:
            latest["versions"] = [*stored["versions"], provenance.this_environment()]
        if stored | latest != stored:
            writer.annotate("provenance", **latest)
        try:
            yield writer
        finally:
            writer.commit()
