"""Which chunks of a store are damaged, and which bands' results are lost with them."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.creation import fixed_values
from bwdask.store.manifest import Manifest
from bwdask.store.metadata import join_path, split_path
from bwdask.store.schema import TileStatus, variable

# These arrays can be worked out again from the other records of the tiles.
DERIVED = ("tiles/status", "bands/n_tiles_done")
# This limits the memory in use. It is a choice, not tuned.
_BANDS_AT_ONCE = 256


class Inspection:
    """The state of the groups that a search writes, after a check of every chunk.

    Attributes
    ----------
    damaged
        For each array with damage, by path: the rows of each damaged chunk, by key.
    is_lost
        Whether each band must be searched again; shape (bands,).
    status, n_templates
        The records of the tiles, as far as they can be read; shape (tiles,).
    n_counted
        The number of templates in each band's histogram; shape (bands,).
    """

    def __init__(self, manifest: Manifest, job: Job) -> None:
        self.manifest = manifest
        self.job = job
        self.damaged: dict[str, dict[str, range]] = {}
        for group, listing in manifest.groups.items():
            for name in listing.arrays:
                bad_chunks = listing.bad_chunks(name)
                if bad_chunks:
                    self.damaged[join_path(group, name)] = bad_chunks

        # Only a tile that is done has a time.
        is_done = np.isfinite(self._read("tiles/seconds"))
        self.status = np.where(self.sound_rows("tiles/status"), self._read("tiles/status"), is_done).astype(np.int8)
        self.n_templates = self._read("tiles/n_templates")
        self.n_counted = self._read("bands/histogram").sum(axis=1)
        self.is_lost = self._bands_with_damage() | self._bands_that_disagree(is_done)

    def _bands_with_damage(self) -> NDArray:
        has_damage = np.zeros(self.job.tiling.n_bands, bool)
        for path in filter(self.holds_results, self.damaged):
            is_damaged = ~self.sound_rows(path)
            if path.startswith("tiles/"):
                is_damaged = self.sum_by_band(is_damaged) > 0
            has_damage |= is_damaged
        return has_damage

    def _bands_that_disagree(self, is_done: NDArray) -> NDArray:
        """Files of different times can each pass as sound, if the manifest had to be made again."""
        wrong_status = self.sum_by_band(is_done != (self.status == TileStatus.DONE)) > 0
        wrong_histogram = self.n_counted != self.sum_by_band(self.n_templates)
        wrong_count = self._read("bands/n_tiles_done") != self.sum_by_band(is_done)
        return wrong_status | wrong_histogram | (wrong_count & self.sound_rows("bands/n_tiles_done"))

    def holds_results(self, path: str) -> bool:
        """Return whether only searching again can restore an array."""
        group, _ = split_path(path)
        return group != "" and path not in DERIVED and fixed_values(self.job, path, range(1)) is None

    def sum_by_band(self, tile_values: NDArray) -> NDArray:
        """Add up whole numbers over each band's tiles."""
        running_sum = np.append(0, np.cumsum(tile_values, dtype=np.int64))
        return np.diff(running_sum[self.job.tiling.first_tiles])

    def sound_rows(self, path: str) -> NDArray:
        """Return whether each row of an array can be read."""
        group, name = split_path(path)
        is_sound = np.ones(self.manifest.groups[group].shape(name)[0], bool)
        for rows in self.damaged.get(path, {}).values():
            is_sound[rows.start : rows.stop] = False
        return is_sound

    def _read(self, path: str) -> NDArray:
        """Read an array. Its damaged rows get the value that they had in the empty store."""
        group, name = split_path(path)
        listing = self.manifest.groups[group]
        if path not in self.damaged:
            return listing.read(name)
        values = np.full(listing.shape(name), variable(name).fill, variable(name).dtype)
        rows = np.flatnonzero(self.sound_rows(path))
        if rows.size:
            values[rows] = listing.read(name, rows)
        return values

    def kept_toplists(self) -> Iterator[tuple[int, NDArray]]:
        """Yield the number and the toplist of each band that has results and is not lost."""
        kept = np.flatnonzero(~self.is_lost & (self.n_counted > 0))
        for first in range(0, kept.size, _BANDS_AT_ONCE):
            bands = kept[first : first + _BANDS_AT_ONCE]
            yield from zip(bands, read_band_toplists(self.manifest.folder, self.job.statistic, bands), strict=True)

    def overall_toplist(self) -> NDArray | None:
        """Read the overall toplist. Returns None if it is damaged, or is of another time than the bands."""
        root = self.manifest.groups[""]
        is_damaged = any(name in self.damaged for name in root.arrays)
        is_current = root.attrs.get("n_templates") in (self.n_counted.sum(), self.n_templates.sum())
        if is_damaged or not is_current:
            return None
        return self.job.statistic.from_overall(root.read)
