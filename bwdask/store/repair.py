"""The second half of a repair, after `mending.py`: the chunks.

What follows from the job is computed again, and lost results are marked to be searched again. The unit of loss is a
band, since its tiles are merged as they come.

A repair can be cut short and repeated. That is because the lost bands are first emptied in all sound chunks, in one
change, and only then are the damaged chunks replaced.
"""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.console import warn
from bwdask.job import Job
from bwdask.statistics.base import Statistic
from bwdask.store.creation import fixed_root_attrs, fixed_values
from bwdask.store.files import remove_file, writing
from bwdask.store.format_versions import format_of
from bwdask.store.inspection import DERIVED, Inspection
from bwdask.store.journal import Change, Rows
from bwdask.store.manifest import Manifest
from bwdask.store.metadata import join_path, split_path
from bwdask.store.schema import TILE_RECORD, TileStatus, variable
from bwdask.toplist.ranking import lowest_rank, merge

# This limits the memory in use. It is a choice, not tuned.
_TILES_AT_ONCE = 200_000


def _identities(statistic: Statistic, entries: NDArray) -> list[bytes]:
    """Give each entry a key that is the same in its band's toplist and in the overall one."""
    table = np.column_stack(list(statistic.stored_columns(entries).values()))
    return [row.tobytes() for row in table]


def _toplist_of_kept_bands(inspection: Inspection, old_toplist: NDArray | None) -> NDArray:
    """Merge the overall toplist again, from the bands that are not lost.

    A band that cannot supply its part is marked as lost too. Its own toplist may be too short. Or its entries may need
    tracks, which only the `old_toplist` has.
    """
    job = inspection.job
    statistic = job.statistic
    size = job.search.toplist.size
    if old_toplist is None:
        old_toplist = statistic.empty()

    # When the lost bands are back, nothing below this rank is in the overall toplist.
    trial_toplist = statistic.empty()
    for _, entries in inspection.kept_toplists():
        trial_toplist = merge(trial_toplist, entries, size)
    floor = max(lowest_rank(trial_toplist, size), lowest_rank(old_toplist, size))

    old_rows = {identity: row for row, identity in enumerate(_identities(statistic, old_toplist))}
    toplist = statistic.empty()
    for band, entries in inspection.kept_toplists():
        needed = entries[entries["rank"] >= floor]
        is_too_short = len(needed) == job.band_toplist_size < size
        lacks_tracks = False
        if statistic.track_names:
            identities = _identities(statistic, needed)
            lacks_tracks = any(identity not in old_rows for identity in identities)
            needed = old_toplist[[old_rows[identity] for identity in identities if identity in old_rows]]
        if is_too_short or lacks_tracks:
            inspection.is_lost[band] = True
        else:
            toplist = merge(toplist, needed, size)
    return toplist


def _emptied_rows(inspection: Inspection, tile_is_lost: NDArray) -> dict[str, Rows]:
    """Make the new rows that empty the lost bands and their tiles, in every sound chunk."""
    row_is_lost = {}
    for group in ("bands", "peaks"):
        for name in inspection.manifest.groups[group].arrays:
            path = join_path(group, name)
            if path in DERIVED or inspection.holds_results(path):
                row_is_lost[path] = inspection.is_lost
    for name in TILE_RECORD:
        row_is_lost[f"tiles/{name}"] = tile_is_lost

    emptied = {}
    for path, is_lost in row_is_lost.items():
        _, name = split_path(path)
        numbers = np.flatnonzero(is_lost & inspection.sound_rows(path))
        if numbers.size:
            emptied[path] = (numbers, np.array(variable(name).fill))
    return emptied


def _root_attrs(inspection: Inspection) -> dict[str, Any]:
    """Work out the root's attributes from the records of the tiles."""
    is_done = inspection.status == TileStatus.DONE
    old_self_check = inspection.manifest.groups[""].attrs["self_check"]
    return fixed_root_attrs(inspection.job) | {
        "complete": int(is_done.all()),
        "n_templates": int(inspection.n_templates[is_done].sum()),
        "n_tiles_done": int(is_done.sum()),
        "n_tiles_failed": int(np.sum(inspection.status == TileStatus.FAILED)),
        "self_check": "pending" if inspection.is_lost.any() else old_self_check,
    }


def _share_done(inspection: Inspection) -> float:
    """Return the share of the search's cost that lies in the tiles which are done."""
    done = np.flatnonzero(inspection.status == TileStatus.DONE)
    if done.size == inspection.status.size:
        return 1.0
    batches = (done[first : first + _TILES_AT_ONCE] for first in range(0, done.size, _TILES_AT_ONCE))
    return float(sum(inspection.job.tiling.shares(batch).sum() for batch in batches))


def _damaged_files(inspection: Inspection, store: Path) -> list[Path]:
    files = []
    for path, chunks in inspection.damaged.items():
        group, _ = split_path(path)
        files += [store / group / key for key in chunks]
    return files


def _describe_damage(files: list[Path], store: Path) -> str:
    if not files:
        return f"The records in {store} disagree"
    if len(files) == 1:
        return f"{files[0]} is missing or damaged"
    return f"{files[0]} and {len(files) - 1:,} more file(s) are missing or damaged"


def _replace_chunks(inspection: Inspection, store: Path) -> None:
    """Write each damaged chunk again, with the values that can be worked out, or else empty."""
    manifest = Manifest.read(store)
    derived = {
        "tiles/status": inspection.status,
        "bands/n_tiles_done": inspection.sum_by_band(inspection.status == TileStatus.DONE),
    }
    with writing(store) as target:
        for path, chunks in inspection.damaged.items():
            group, name = split_path(path)
            if not group:
                # The overall toplist has just been written whole.
                continue
            array = manifest.groups[group].array(name, target)
            for rows in chunks.values():
                part = slice(rows.start, rows.stop)
                values = derived[path][part] if path in derived else fixed_values(inspection.job, path, rows)
                array[part] = variable(name).fill if values is None else values
        manifest.save(target)


def repair_results(store: Path, job: Job) -> None:
    """Repair a store's chunks, if they are damaged and can be. The caller must hold the store, mended."""
    if not format_of(store).is_repairable:
        return
    manifest = Manifest.read(store)
    inspection = Inspection(manifest, job)
    change = Change(manifest.groups["tiles"].attrs["generation"] + 1)

    old_toplist = inspection.overall_toplist()
    if old_toplist is None or inspection.is_lost.any():
        change.whole = job.statistic.overall_columns(_toplist_of_kept_bands(inspection, old_toplist))

    tile_is_lost = np.repeat(inspection.is_lost, job.tiling.tiles)
    n_redone = int(np.sum(tile_is_lost & (inspection.status == TileStatus.DONE)))
    inspection.status[tile_is_lost] = TileStatus.WAITING
    old_attrs = manifest.groups[""].attrs
    new_attrs = old_attrs | _root_attrs(inspection)
    if not inspection.damaged and not change.whole and new_attrs == old_attrs:
        return

    files = _damaged_files(inspection, store)
    warn(
        f"{_describe_damage(files, store)}. "
        f"Repairing the store: {n_redone:,} of {job.tiling.n_tiles:,} tiles must be searched again."
    )
    change.rows = _emptied_rows(inspection, tile_is_lost)
    change.attrs = {"": new_attrs, "tiles": {"share_done": _share_done(inspection)}}
    with writing(store):
        for file in filter(Path.exists, files):
            remove_file(file)
    change.commit(store)
    _replace_chunks(inspection, store)
