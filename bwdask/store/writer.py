"""Merging the results of tiles into the store."""

import time
from collections.abc import Iterator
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
from bwdask.store.format_versions import format_of
from bwdask.store.holding import holding
from bwdask.store.journal import Change, Rows
from bwdask.store.reading import StorePath, group_attrs, read_group
from bwdask.store.repair import repair_results
from bwdask.store.schema import TILE_RECORD, TileRecord, TileStatus, variable
from bwdask.tasks.tiles import TileResult
from bwdask.toplist.ranking import HISTOGRAM_BINS, lowest_rank, merge

# All of these are choices, not tuned.
# After a round of commits, the writer waits this many times as long as the round took, within these limits (s).
_REST_AFTER_ROUND = 20
_COMMIT_INTERVAL = (2.0, 30.0)
# Within a round, it waits this many times as long as the last commit took.
_REST_AFTER_COMMIT = 4
# A commit rewrites about this many bytes of chunks.
_BYTES_A_COMMIT = 48e6
# With more than this many bytes of results in memory, the writer commits without waiting.
_MOST_WAITING_BYTES = 400e6
# The most failed tiles whose error message is stored, and the characters that are kept from the end of each message.
_MOST_FAILURE_MESSAGES = 50
_FAILURE_MESSAGE_LENGTH = 2000

_ROOT_COUNTS = ("n_templates", "n_tiles_done", "n_tiles_failed")


@dataclass
class _WaitingBand:
    """What a band's tiles have brought since the band's last commit.

    `toplist` and `peaks` have entries for the band's own lists, in any order, and `overall` for the overall toplist.
    `records` has each tile's record, by its number. The histogram and the counts are to be added to the store's.
    """

    toplist: NDArray
    overall: NDArray
    peaks: NDArray
    histogram: NDArray = field(default_factory=lambda: np.zeros(HISTOGRAM_BINS, np.int64))
    records: dict[int, TileRecord] = field(default_factory=dict)
    n_templates: int = 0
    n_tiles_done: int = 0
    n_tiles_failed: int = 0
    share_done: float = 0.0

    @property
    def n_bytes(self) -> int:
        return self.toplist.nbytes + self.overall.nbytes + self.peaks.nbytes + self.histogram.nbytes


class StoreWriter:
    """Gathers results in memory, and commits them every few seconds. It holds nothing that grows with the run.

    A large pool works on bands all over the store, and to rewrite it all at once would stall the driver. So a commit
    takes the bands of only a few chunks, and a round of commits goes from the lowest band to the highest. Every commit
    leaves the store consistent.

    Attributes
    ----------
    status
        Each tile's `TileStatus`. Like the attributes below, it includes the results that are not yet committed.
    toplist
        The overall toplist.
    n_templates, n_done, n_failed
        The numbers of templates searched, of tiles done, and of tiles set aside.
    share_done
        The share of the search's cost that is done.
    failures
        Why tiles were set aside, by the tile's number as text.
    """

    def __init__(self, path: Path, job: Job) -> None:
        self.path = path
        self.job = job
        root = read_group(path)
        tiles = read_group(path, "tiles", ["status"])
        self.status: NDArray = tiles["status"].values
        self.toplist: NDArray = job.statistic.from_overall(lambda name: root[name].values)
        self.n_templates: int = root.attrs["n_templates"]
        self.n_done: int = root.attrs["n_tiles_done"]
        self.n_failed: int = root.attrs["n_tiles_failed"]
        self.share_done: float = tiles.attrs["share_done"]
        self.failures: dict[str, str] = dict(tiles.attrs["failures"])

        # What is on the disk.
        self._generation: int = tiles.attrs["generation"]
        self._stored_counts = {name: root.attrs[name] for name in _ROOT_COUNTS}
        self._stored_share = self.share_done
        self._stored_toplist = self.toplist
        self._bands_per_chunk = format_of(path).listing("bands").rows_per_chunk("freq")

        # What is waiting for a commit.
        self._waiting: dict[int, _WaitingBand] = {}
        self._waiting_bytes = 0
        # An entry below this rank cannot join its band's toplist.
        self._band_floors = np.full(job.tiling.n_bands, -np.inf)
        # Ctrl-C can strike half way through taking in a tile. To commit after that would count the tile twice.
        self._is_consistent = True

        # When the next commit is, and at which band it starts.
        self._due = time.monotonic() + _COMMIT_INTERVAL[0]
        self._next_band = 0
        self._round_seconds = 0.0

    @property
    def complete(self) -> bool:
        return self.n_done == self.status.size

    def floor(self, band: int) -> float:
        """Return the rank below which an entry from this band can join no toplist."""
        overall_floor = lowest_rank(self._stored_toplist, self.job.search.toplist.size)
        return float(min(self._band_floors[band], overall_floor))

    def add(self, result: TileResult) -> None:
        """Take in a tile's result. A second result for the same tile is ignored."""
        if self.status[result.number] == TileStatus.DONE:
            return
        record = TileRecord(TileStatus.DONE, result.n_templates, result.loudest, result.seconds)
        with self._taking_in(result.band, result.number, record) as waiting:
            self._add_band_entries(waiting, result)
            self._add_overall_entries(waiting, result.toplist)
            share = float(self.job.tiling.shares(np.array(result.number)))
            waiting.histogram += result.histogram
            waiting.n_templates += result.n_templates
            waiting.n_tiles_done += 1
            waiting.share_done += share
            self.n_templates += result.n_templates
            self.n_done += 1
            self.share_done += share
            self.failures.pop(str(result.number), None)

    def set_aside(self, number: int, reason: str) -> None:
        """Record a tile as failed. The next run tries it again."""
        if len(self.failures) < _MOST_FAILURE_MESSAGES:
            self.failures[str(number)] = reason[-_FAILURE_MESSAGE_LENGTH:]
        band = int(self.job.tiling.locate(np.array(number))[0])
        with self._taking_in(band, number, TileRecord(TileStatus.FAILED, 0, np.nan, np.nan)):
            pass

    @contextmanager
    def _taking_in(self, band: int, number: int, record: TileRecord) -> Iterator[_WaitingBand]:
        """Record a tile, and yield what is waiting for its band. If the block fails, nothing more is committed."""
        self._is_consistent = False
        if band in self._waiting:
            self._waiting_bytes -= self._waiting[band].n_bytes
        else:
            no_entries = self.job.statistic.empty()
            self._waiting[band] = _WaitingBand(toplist=no_entries, overall=no_entries, peaks=no_entries)
        waiting = self._waiting[band]
        waiting.records[number] = record

        yield waiting

        change_in_failed = int(record.status == TileStatus.FAILED) - int(self.status[number] == TileStatus.FAILED)
        waiting.n_tiles_failed += change_in_failed
        self.n_failed += change_in_failed
        self.status[number] = record.status
        self._waiting_bytes += waiting.n_bytes
        self._is_consistent = True

    def _add_band_entries(self, waiting: _WaitingBand, result: TileResult) -> None:
        """Keep the entries that may join the band's toplist or its peaks. Sorting can wait for the commit."""
        band = result.band
        size = self.job.band_toplist_size
        entries = np.concatenate([waiting.toplist, result.toplist])
        if len(entries) >= size:
            self._band_floors[band] = max(self._band_floors[band], np.partition(entries["rank"], -size)[-size])
        waiting.toplist = entries[entries["rank"] >= self._band_floors[band]]

        waiting.peaks = np.concatenate([waiting.peaks, result.peaks])
        if len(waiting.peaks) > size:
            waiting.peaks = self.job.slots(band).merge(self.job.statistic.empty(), waiting.peaks)

    def _add_overall_entries(self, waiting: _WaitingBand, entries: NDArray) -> None:
        size = self.job.search.toplist.size
        entries = entries[entries["rank"] >= lowest_rank(self._stored_toplist, size)]
        waiting.overall = merge(waiting.overall, entries, size)
        self.toplist = merge(self.toplist, entries, size)

    def commit_if_due(self) -> None:
        """Make one commit, if it is time for one."""
        is_due = time.monotonic() >= self._due or self._waiting_bytes > _MOST_WAITING_BYTES
        if is_due and self._waiting and self._is_consistent:
            self._commit_next_bands()

    def commit(self) -> None:
        """Store all that has been gathered. After a failure here the writer is of no more use: open another."""
        while self._waiting and self._is_consistent:
            self._commit_next_bands()

    def annotate(self, group: str, **attrs: Any) -> None:
        """Change attributes of a group."""
        change = self._next_change()
        change.attrs[group] = attrs
        change.commit(self.path)

    def _next_change(self) -> Change:
        self._generation += 1
        return Change(self._generation)

    def _commit_next_bands(self) -> None:
        began = time.monotonic()
        self._is_consistent = False
        batch = {band: self._waiting.pop(band) for band in self._choose_bands().tolist()}
        self._waiting_bytes -= sum(waiting.n_bytes for waiting in batch.values())

        change = self._next_change()
        change.rows = _tile_rows(batch) | self._toplist_rows(batch) | self._peak_rows(batch) | self._count_rows(batch)
        change.whole = self._overall_arrays(batch)
        change.attrs = self._progress_attrs(batch)
        change.commit(self.path)
        self._is_consistent = True
        self._schedule_next_commit(time.monotonic() - began)

    def _choose_bands(self) -> NDArray:
        """Choose the next waiting bands of this round, as many as `_BYTES_A_COMMIT` allows."""
        bands = np.array(sorted(self._waiting))
        if bands[-1] >= self._next_band:
            bands = bands[bands >= self._next_band]

        entries_per_band = self.job.band_toplist_size + self.job.slots(0).size
        chunk_bytes = 8 * len(self.job.statistic.stored_names) * entries_per_band * self._bands_per_chunk
        n_chunks = max(1, int(_BYTES_A_COMMIT / chunk_bytes))
        chunks = bands // self._bands_per_chunk
        chosen = bands[np.isin(chunks, np.unique(chunks)[:n_chunks])]
        self._next_band = chosen[-1] + 1 if chosen.size < bands.size else 0
        return chosen

    def _schedule_next_commit(self, commit_seconds: float) -> None:
        self._round_seconds += commit_seconds
        if self._next_band:
            rest = _REST_AFTER_COMMIT * commit_seconds
        else:
            rest = np.clip(_REST_AFTER_ROUND * self._round_seconds, *_COMMIT_INTERVAL)
            self._round_seconds = 0.0
        self._due = time.monotonic() + rest

    def _toplist_rows(self, batch: dict[int, _WaitingBand]) -> dict[str, Rows]:
        size = self.job.band_toplist_size
        bands = np.array(list(batch))
        toplists = []
        for band, stored in zip(bands, read_band_toplists(self.path, self.job.statistic, bands), strict=True):
            toplists.append(merge(stored, batch[band].toplist, size))
            self._band_floors[band] = lowest_rank(toplists[-1], size)
        return self._padded_rows("bands", bands, toplists, size)

    def _peak_rows(self, batch: dict[int, _WaitingBand]) -> dict[str, Rows]:
        bands = np.array([band for band, waiting in batch.items() if len(waiting.peaks)])
        if not bands.size or not format_of(self.path).keeps_peaks:
            return {}
        peaks = []
        for band, stored in zip(bands, read_band_toplists(self.path, self.job.statistic, bands, "peaks"), strict=True):
            peaks.append(self.job.slots(band).merge(stored, batch[band].peaks))
        return self._padded_rows("peaks", bands, peaks, self.job.slots(0).size)

    def _padded_rows(self, group: str, bands: NDArray, entry_lists: list[NDArray], size: int) -> dict[str, Rows]:
        """Turn a list of entries for each band into rows of a group's arrays, padded with NaN to `size`."""
        statistic = self.job.statistic
        arrays = {name: np.full((bands.size, size), np.nan) for name in statistic.stored_names}
        for row, entries in enumerate(entry_lists):
            for name, values in statistic.stored_columns(entries).items():
                arrays[name][row, : values.size] = values
        return {f"{group}/{name}": (bands, values) for name, values in arrays.items()}

    def _count_rows(self, batch: dict[int, _WaitingBand]) -> dict[str, Rows]:
        bands = np.array(list(batch))
        listing = format_of(self.path).listing("bands")
        histograms = listing.read("histogram", bands) + [waiting.histogram for waiting in batch.values()]
        n_tiles_done = listing.read("n_tiles_done", bands) + [waiting.n_tiles_done for waiting in batch.values()]
        return {"bands/histogram": (bands, histograms), "bands/n_tiles_done": (bands, n_tiles_done)}

    def _overall_arrays(self, batch: dict[int, _WaitingBand]) -> dict[str, NDArray]:
        """Merge these bands into the stored overall toplist. Returns its arrays, or nothing if it has not changed."""
        old_toplist = self._stored_toplist
        entries = np.concatenate([waiting.overall for waiting in batch.values()])
        self._stored_toplist = merge(old_toplist, entries, self.job.search.toplist.size)
        if self._stored_toplist is old_toplist:
            return {}
        return self.job.statistic.overall_columns(self._stored_toplist)

    def _progress_attrs(self, batch: dict[int, _WaitingBand]) -> dict[str, dict[str, Any]]:
        """Add these bands to the stored counts. Returns the new attributes, by group."""
        for name in _ROOT_COUNTS:
            self._stored_counts[name] += sum(getattr(waiting, name) for waiting in batch.values())
        self._stored_share += sum(waiting.share_done for waiting in batch.values())
        is_complete = self._stored_counts["n_tiles_done"] == self.status.size
        return {
            "": self._stored_counts | {"complete": int(is_complete)},
            "tiles": {"share_done": 1.0 if is_complete else self._stored_share, "failures": self.failures},
        }


def _tile_rows(batch: dict[int, _WaitingBand]) -> dict[str, Rows]:
    records: dict[int, TileRecord] = {}
    for waiting in batch.values():
        records |= waiting.records
    numbers = np.array(list(records))
    rows = {}
    for name in TILE_RECORD:
        values = [getattr(record, name) for record in records.values()]
        rows[f"tiles/{name}"] = (numbers, np.array(values, variable(name).dtype))
    return rows


@contextmanager
def open_writer(store: StorePath, job: Job, engine: str) -> Iterator[StoreWriter]:
    """Create the store, or repair and resume it. Whatever happens, what was gathered is committed at the end."""
    create_store(Path(store).expanduser().absolute(), job, engine)
    with holding(store, mend=True) as path:
        job = provenance.with_stored_noise_estimate(path, job)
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
