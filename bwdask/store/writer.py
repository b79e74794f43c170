"""The reduction of tiles' results into the store."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store import provenance
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.creation import create_store
from bwdask.store.holding import holding
from bwdask.store.journal import Change
from bwdask.store.manifest import listing_of
from bwdask.store.reading import StorePath, group_attrs, has_group, read_group
from bwdask.store.repair import repair_results
from bwdask.store.schema import TILE_RECORD, TileStatus, variable
from bwdask.tasks.tiles import TileResult
from bwdask.toplist.ranking import HISTOGRAM_BINS, lowest_rank, merge

# Seconds between rounds of commits: as short as the cost of the last round allows, within these limits.
_COMMIT_INTERVAL = (2.0, 30.0)
# A commit rewrites about this many bytes of chunks. Within a round, a rest of so many times its cost follows.
_BYTES_A_COMMIT, _REST = 48e6, 4
_MOST_WAITING_BYTES = 400e6
_MOST_FAILURE_MESSAGES = 50
_COUNTS = ("n_templates", "n_tiles_done", "n_tiles_failed")


@dataclass
class _BandNews:
    """What a band's tiles have brought since its last commit. `overall` has the entries for the root's toplist."""

    toplist: NDArray
    overall: NDArray
    peaks: NDArray
    histogram: NDArray
    records: dict[int, tuple[int, int, float, float]] = field(default_factory=dict)
    n_templates: int = 0
    n_tiles_done: int = 0
    n_tiles_failed: int = 0
    share_done: float = 0.0

    @property
    def n_bytes(self) -> int:
        return sum(part.nbytes for part in (self.toplist, self.overall, self.peaks, self.histogram))


class StoreWriter:
    """Gathers results in memory, and commits them every few seconds. It holds nothing that grows with the run.

    A large pool works on bands all over the store, and to rewrite it all would stall the driver. So each commit takes
    the bands of a few chunks, in rounds from the lowest to the highest, and leaves the store consistent.
    """

    def __init__(self, path: Path, job: Job) -> None:
        self.path, self.job = path, job
        root, tiles = read_group(path), read_group(path, "tiles", ["status"])
        self.status: NDArray = tiles["status"].values
        self.toplist: NDArray = job.statistic.from_overall(lambda name: root[name].values)
        self.n_templates: int = root.attrs["n_templates"]
        self.n_done: int = root.attrs["n_tiles_done"]
        self.n_failed: int = root.attrs["n_tiles_failed"]
        self.share_done: float = tiles.attrs["share_done"]
        self.failures: dict[str, str] = dict(tiles.attrs["failures"])
        self._generation: int = tiles.attrs["generation"]
        # Ctrl-C can strike half-way through taking in a tile. Committing that would count the tile twice.
        self._intact = True
        self._stored = {name: root.attrs[name] for name in _COUNTS} | {"share_done": self.share_done}
        self._stored_toplist, self._floors = self.toplist, np.full(job.tiling.n_bands, -np.inf)
        self._news: dict[int, _BandNews] = {}
        self._waiting_bytes, self._next_band, self._round_cost = 0, 0, 0.0
        _, self._chunk_rows = next(listing_of(path, "bands").chunks_of("freq"))
        self._due = time.monotonic() + _COMMIT_INTERVAL[0]

    @property
    def complete(self) -> bool:
        return self.n_done == self.status.size

    def add(self, result: TileResult) -> None:
        """Take in a tile's result. A second result for the same tile is ignored."""
        if self.status[result.number] == TileStatus.DONE:
            return
        job, entries, size = self.job, result.toplist, self.job.search.toplist.size
        with self._taking_in(result.band, result.number, TileStatus.DONE) as news:
            news.records[result.number] = (TileStatus.DONE, result.n_templates, result.loudest, result.seconds)
            self._gather(news, result)
            overall = entries[entries["rank"] >= lowest_rank(self._stored_toplist, size)]
            news.overall, self.toplist = merge(news.overall, overall, size), merge(self.toplist, overall, size)
            news.histogram += result.histogram
            share = float(job.tiling.shares(np.array(result.number)))
            news.n_templates, self.n_templates = (one.n_templates + result.n_templates for one in (news, self))
            news.share_done, self.share_done = news.share_done + share, self.share_done + share
            news.n_tiles_done, self.n_done = news.n_tiles_done + 1, self.n_done + 1
            self.failures.pop(str(result.number), None)

    def _gather(self, news: _BandNews, result: TileResult) -> None:
        """Sorting can wait for the commit."""
        band, size, entries = result.band, self.job.band_toplist_size, np.concatenate([news.toplist, result.toplist])
        if len(entries) >= size:
            self._floors[band] = max(self._floors[band], np.partition(entries["rank"], -size)[-size])
        news.toplist = entries[entries["rank"] >= self._floors[band]]
        news.peaks = np.concatenate([news.peaks, result.peaks])
        if len(news.peaks) > size:
            news.peaks = self.job.slots(band).merge(news.peaks[:0], news.peaks)

    def floor(self, band: int) -> float:
        """The ranking statistic below which an entry from this band can join no toplist."""
        return float(min(self._floors[band], lowest_rank(self._stored_toplist, self.job.search.toplist.size)))

    def set_aside(self, number: int, reason: str) -> None:
        """Record a tile as failed. The next run tries it again."""
        if len(self.failures) < _MOST_FAILURE_MESSAGES:
            self.failures[str(number)] = reason[-2000:]
        with self._taking_in(int(self.job.tiling.locate(np.array(number))[0]), number, TileStatus.FAILED) as news:
            news.records[number] = (TileStatus.FAILED, 0, np.nan, np.nan)

    @contextmanager
    def _taking_in(self, band: int, number: int, status: TileStatus) -> Iterator[_BandNews]:
        self._intact = False
        if (news := self._news.get(band)) is None:
            none = self.job.statistic.empty()
            news = self._news[band] = _BandNews(none, none, none, np.zeros(HISTOGRAM_BINS, np.int64))
        else:
            self._waiting_bytes -= news.n_bytes
        yield news
        failed = int(status == TileStatus.FAILED) - int(self.status[number] == TileStatus.FAILED)
        news.n_tiles_failed, self.n_failed = news.n_tiles_failed + failed, self.n_failed + failed
        self.status[number] = status
        self._waiting_bytes += news.n_bytes
        self._intact = True

    def commit_if_due(self) -> None:
        if self._news and self._intact and (time.monotonic() >= self._due or self._waiting_bytes > _MOST_WAITING_BYTES):
            self._commit_some()

    def commit(self) -> None:
        """Store all that has been gathered. After a failure here the writer is spent: open another."""
        while self._news and self._intact:
            self._commit_some()

    def _next_bands(self) -> NDArray:
        waiting, job = np.array(sorted(self._news)), self.job
        waiting = waiting[waiting >= self._next_band] if waiting[-1] >= self._next_band else waiting
        chunks = waiting // len(self._chunk_rows)
        chunk_bytes = (
            8 * len(job.statistic.stored_names) * len(self._chunk_rows) * (job.band_toplist_size + job.slots(0).size)
        )
        bands = waiting[chunks <= np.unique(chunks)[: max(1, int(_BYTES_A_COMMIT / chunk_bytes))][-1]]
        self._next_band = bands[-1] + 1 if bands.size < waiting.size else 0
        return bands

    def _commit_some(self) -> None:
        began, change, self._intact = time.monotonic(), self._next_change(), False
        news = {band: self._news.pop(band) for band in self._next_bands().tolist()}
        self._waiting_bytes -= sum(one.n_bytes for one in news.values())
        records = {number: record for one in news.values() for number, record in one.records.items()}
        for name, values in zip(TILE_RECORD, zip(*records.values(), strict=True), strict=True):
            change.rows[f"tiles/{name}"] = np.array(list(records)), np.array(values, variable(name).dtype)
        change.rows |= self._band_rows(news)
        entries, before = np.concatenate([one.overall for one in news.values()]), self._stored_toplist
        self._stored_toplist = merge(before, entries, self.job.search.toplist.size)
        if self._stored_toplist is not before:
            change.whole = self.job.statistic.overall_columns(self._stored_toplist)
        for name in self._stored:
            self._stored[name] += sum(getattr(one, name) for one in news.values())
        complete = self._stored["n_tiles_done"] == self.status.size
        change.attrs[""] = {name: self._stored[name] for name in _COUNTS} | {"complete": int(complete)}
        change.attrs["tiles"] = {
            "share_done": 1.0 if complete else self._stored["share_done"],
            "failures": self.failures,
        }
        change.commit(self.path)
        cost, self._intact = time.monotonic() - began, True
        self._round_cost += cost
        if self._next_band:
            self._due = time.monotonic() + _REST * cost
        else:
            self._due, self._round_cost = time.monotonic() + np.clip(20 * self._round_cost, *_COMMIT_INTERVAL), 0.0

    def _with_news(self, band: int, stored: NDArray, news: _BandNews) -> NDArray:
        toplist = merge(stored, news.toplist, self.job.band_toplist_size)
        self._floors[band] = lowest_rank(toplist, self.job.band_toplist_size)
        return toplist

    def _band_rows(self, news: dict[int, _BandNews]) -> dict[str, tuple[NDArray, NDArray]]:
        job, bands, size = self.job, np.array(list(news)), self.job.band_toplist_size
        rows = self._merged("bands", bands, size, lambda band, stored: self._with_news(band, stored, news[band]))
        # A store of format 1 has no peaks.
        if has_group(self.path, "peaks") and (loud := np.array([band for band in bands if len(news[band].peaks)])).size:
            rows |= self._merged(
                "peaks", loud, job.slots(0).size, lambda band, stored: job.slots(band).merge(stored, news[band].peaks)
            )
        listing = listing_of(self.path, "bands")
        for name in ("histogram", "n_tiles_done"):
            added = np.array([getattr(news[band], name) for band in bands])
            rows[f"bands/{name}"] = bands, listing.read(name, bands) + added
        return rows

    def _merged(
        self, group: str, bands: NDArray, size: int, with_news: Callable[[int, NDArray], NDArray]
    ) -> dict[str, tuple[NDArray, NDArray]]:
        """New rows for a group that holds a list of entries for each band, padded to `size`."""
        ranking = self.job.statistic
        lists = {name: np.full((bands.size, size), np.nan) for name in ranking.stored_names}
        for row, stored in enumerate(read_band_toplists(self.path, ranking, bands, group)):
            for name, values in ranking.stored_columns(with_news(bands[row], stored)).items():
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
        latest = {"search": job.search.to_dict()}
        if not writer.complete:
            latest |= provenance.join_search(stored)
        if stored | latest != stored:
            writer.annotate("provenance", **latest)
        try:
            yield writer
        finally:
            writer.commit()
