"""The second half of a repair: chunks. What follows from the job is made again, and lost results are searched again.

The unit of loss is a band, since its tiles are merged as they come. The steps can be cut short and repeated: the
lost bands are first emptied in all sound chunks, in one change, and only then are the damaged chunks replaced.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.console import warn
from bwdask.job import Job
from bwdask.store.band_toplists import read_band_toplists
from bwdask.store.creation import fixed_values, root_attrs
from bwdask.store.files import remove_file, writing
from bwdask.store.journal import Change
from bwdask.store.manifest import Manifest
from bwdask.store.schema import TILE_RECORD, TileStatus, variable
from bwdask.toplist.ranking import lowest_rank, merge

_BANDS_AT_ONCE, _TILES_AT_ONCE = 256, 200_000
# These follow from the other records of the tiles.
_DERIVED = ("tiles/status", "bands/n_tiles_done")


class _Survey:
    """A store's `damaged` chunks, by array and file; its tiles' records; and whether each band is `lost`."""

    def __init__(self, manifest: Manifest, job: Job) -> None:
        self.manifest, self.job = manifest, job
        self.damaged = {
            f"{group}/{name}".lstrip("/"): bad
            for group, listing in manifest.groups.items()
            for name in listing.arrays
            if (bad := listing.bad_chunks(name))
        }
        tiling = job.tiling
        self.lost = np.zeros(tiling.n_bands, bool)
        for path in filter(self.holds_results, self.damaged):
            rows = ~self.sound(path)
            self.lost |= self.by_band(rows) > 0 if path.startswith("tiles/") else rows
        is_done, self.n_templates = np.isfinite(self.values("tiles/seconds")), self.values("tiles/n_templates")
        self.status = np.where(self.sound("tiles/status"), self.values("tiles/status"), is_done).astype(np.int8)
        # Files of different times can each be sound, if the manifest had to be made again.
        self.n_counted = self.values("bands/histogram").sum(axis=1)
        self.lost |= self.by_band(is_done != (self.status == TileStatus.DONE)) > 0
        self.lost |= self.n_counted != self.by_band(self.n_templates)
        self.lost |= self.sound("bands/n_tiles_done") & (self.values("bands/n_tiles_done") != self.by_band(is_done))

    def holds_results(self, path: str) -> bool:
        return "/" in path and path not in _DERIVED and fixed_values(self.job, path, range(1)) is None

    def by_band(self, values: NDArray) -> NDArray:
        """Sums over each band's tiles."""
        return np.diff(np.append(0, np.cumsum(values, dtype=np.int64))[self.job.tiling.first_tiles])

    def sound(self, path: str) -> NDArray:
        """Whether each row of an array can be read."""
        group, _, name = path.rpartition("/")
        sound = np.ones(self.manifest.groups[group].nodes[name]["shape"][0], bool)
        for rows in self.damaged.get(path, {}).values():
            sound[rows.start : rows.stop] = False
        return sound

    def values(self, path: str) -> NDArray:
        """An array, with nothing in its damaged rows."""
        group, _, name = path.rpartition("/")
        listing = self.manifest.groups[group]
        if path not in self.damaged:
            return listing.read(name)
        values = np.full(listing.nodes[name]["shape"], variable(name).fill, variable(name).dtype)
        if (rows := np.flatnonzero(self.sound(path))).size:
            values[rows] = listing.read(name, rows)
        return values

    def kept_toplists(self) -> Iterator[tuple[int, NDArray]]:
        kept = np.flatnonzero(~self.lost & (self.n_counted > 0))
        for first in range(0, kept.size, _BANDS_AT_ONCE):
            bands = kept[first : first + _BANDS_AT_ONCE]
            yield from zip(bands, read_band_toplists(self.manifest.folder, self.job.statistic, bands), strict=True)

    def root_toplist(self) -> NDArray | None:
        """None if it is damaged, or is of another time than the bands."""
        root, ranking = self.manifest.groups[""], self.job.statistic
        counts = (self.n_counted.sum(), self.n_templates.sum())
        if any("/" not in path for path in self.damaged) or root.attrs.get("n_templates") not in counts:
            return None
        return ranking.from_overall(root.read)


def _toplist_of_kept_bands(survey: _Survey, before: NDArray | None) -> NDArray:
    """What the bands that are not lost give to the overall toplist. One that cannot say is lost too.

    A band's toplist may be too short for that. It also has no tracks, which only the overall one `before` can supply.
    """
    job, size = survey.job, survey.job.search.toplist.size
    ranking, toplist = job.statistic, job.statistic.empty()
    for _, entries in survey.kept_toplists():
        toplist = merge(toplist, entries, size)
    # When the lost bands are back, nothing below this is in the toplist.
    floor = max(lowest_rank(one, size) for one in (toplist, before) if one is not None)

    def identity(entry: NDArray) -> tuple:
        return tuple(ranking.stored_columns(entry).values())

    tracked = {} if before is None else {identity(entry): entry for entry in before}
    toplist = ranking.empty()
    for band, entries in survey.kept_toplists():
        wanted = entries[entries["rank"] >= floor]
        is_short = len(wanted) == job.band_toplist_size < size
        if is_short or (ranking.track_names and any(identity(entry) not in tracked for entry in wanted)):
            survey.lost[band] = True
        elif len(wanted):
            wanted = np.array([tracked[identity(entry)] for entry in wanted]) if ranking.track_names else wanted
            toplist = merge(toplist, wanted, size)
    return toplist


def _emptying(survey: _Survey, lost_tiles: NDArray) -> dict[str, tuple[NDArray, NDArray]]:
    """The lost bands' rows, in every sound chunk."""
    arrays = [f"{group}/{name}" for group in ("bands", "peaks") for name in survey.manifest.groups[group].arrays]
    wanted = {path: survey.lost for path in arrays if path in _DERIVED or survey.holds_results(path)}
    wanted |= {f"tiles/{name}": lost_tiles for name in TILE_RECORD}
    rows = {path: np.flatnonzero(lost & survey.sound(path)) for path, lost in wanted.items()}
    return {path: (rows[path], np.array(variable(path.partition("/")[2]).fill)) for path in rows if rows[path].size}


def _replace_chunks(survey: _Survey, store: Path) -> None:
    manifest = Manifest.read(store)
    derived = dict(zip(_DERIVED, (survey.status, survey.by_band(survey.status == TileStatus.DONE)), strict=True))
    with writing(store) as target:
        for path in (path for path in survey.damaged if "/" in path):
            group, _, name = path.rpartition("/")
            for rows in survey.damaged[path].values():
                part = slice(rows.start, rows.stop)
                values = derived[path][part] if path in derived else fixed_values(survey.job, path, rows)
                manifest.groups[group].array(name, target)[part] = variable(name).fill if values is None else values
        manifest.save(target)


def repair_results(store: Path, job: Job) -> None:
    """For a caller that holds a mended store. A whole one, and one of format 1, is left as it is."""
    if (manifest := Manifest.of(store)) is None:
        return
    survey, root = _Survey(manifest, job), manifest.groups[""]
    change = Change(manifest.groups["tiles"].attrs["generation"] + 1)
    if (before := survey.root_toplist()) is None or survey.lost.any():
        change.whole = job.statistic.overall_columns(_toplist_of_kept_bands(survey, before))
    lost_tiles = np.repeat(survey.lost, job.tiling.tiles)
    n_redone = int(np.sum(lost_tiles & (survey.status == TileStatus.DONE)))
    survey.status[lost_tiles] = TileStatus.WAITING
    done = np.flatnonzero(survey.status == TileStatus.DONE)
    attrs = root_attrs(job) | {
        "complete": int(done.size == survey.status.size),
        "n_templates": int(survey.n_templates[done].sum()),
        "n_tiles_done": done.size,
        "n_tiles_failed": int(np.sum(survey.status == TileStatus.FAILED)),
        "self_check": "pending" if survey.lost.any() else root.attrs["self_check"],
    }
    if not survey.damaged and not change.whole and root.attrs | attrs == root.attrs:
        return
    files = [store / path.rpartition("/")[0] / key for path, bad in survey.damaged.items() for key in bad]
    more = f" and {len(files) - 1:,} more file(s) are" if len(files) > 1 else " is"
    what = f"{files[0]}{more} missing or damaged" if files else f"The records in {store} disagree"
    warn(f"{what}. Repairing the store: {n_redone:,} of {survey.status.size:,} tiles must be searched again.")
    parts = (done[first : first + _TILES_AT_ONCE] for first in range(0, done.size, _TILES_AT_ONCE))
    share = 1.0 if attrs["complete"] else float(sum(job.tiling.shares(part).sum() for part in parts))
    change.rows, change.attrs = _emptying(survey, lost_tiles), {"": attrs, "tiles": {"share_done": share}}
    with writing(store):
        for file in filter(Path.exists, files):
            remove_file(file)
    change.commit(store)
    _replace_chunks(survey, store)
