"""The first half of a repair, which needs no data: manifests, metadata, the journal, and groups that are spoilt.

`repair.py` has the second half.
"""

import shutil
from pathlib import Path

from bwdask.console import warn
from bwdask.store.files import Damage, DurableStore, consolidate, remove_file, writing
from bwdask.store.format_versions import format_of
from bwdask.store.journal import JOURNAL, Change
from bwdask.store.listing import SPOILT, Listing, checksum, scan_nodes
from bwdask.store.manifest import MANIFEST, SEARCH_GROUPS, Manifest
from bwdask.store.metadata import METADATA, canonical, consolidated, is_same, join_path, read_metadata, split_path
from bwdask.store.schema import LATER_GROUPS

# Zarr adds this to the root's copy of a group's metadata.
_NO_CHILDREN = {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": {}}}
# A run writes these groups while its self-check is pending.
_MADE_BY_THE_RUN = ("self_check", "cleaning", "sensitivity")


def _groups_with_manifests(store: Path) -> list[str]:
    return sorted(file.parent.name for file in store.glob(f"[!.]*/{MANIFEST}"))


def _require_copies_agree(store: Path, group: str, listing: Listing) -> None:
    """Check that a group's metadata files agree with the root's copies of them, and that no array is missing."""
    own_files = {join_path(group, name): metadata for name, metadata in listing.nodes.items()}
    copies = consolidated(store)
    copied_arrays = {path for path, copy in copies.items() if split_path(path)[0] == group and "shape" in copy}
    # The root's own metadata has no copy.
    paths = (own_files.keys() | copied_arrays) - {""}
    for path in sorted(paths):
        if path not in own_files or not is_same(copies.get(path), own_files[path]):
            raise Damage(store / path / METADATA, "cannot be trusted, with the manifest lost too", repairable=False)


def _rebuild_listing(store: Path, group: str) -> Listing:
    """List a group whose manifest is lost, from the two copies of its metadata, and from Zarr's own checksums."""
    listing = Listing(store / group, scan_nodes(store / group))
    _require_copies_agree(store, group, listing)
    for name in listing.arrays:
        for key, rows in listing.chunks_of(name):
            crc = checksum(listing.folder / key) if listing.decodes(name, key, rows) else None
            listing.checksums[key] = SPOILT if crc is None else crc
    return listing


def _root_manifest(store: Path, target: DurableStore) -> Manifest:
    """Read the store's manifest, or make it again."""
    try:
        return Manifest.read(store)
    except Damage:
        groups = {name: _rebuild_listing(store, name) for name in SEARCH_GROUPS}
    # The root's attributes cannot be trusted. `repair_results` works them out again, except for `self_check`.
    groups[""].attrs["self_check"] = "pending"
    groups[""].write_metadata("", target)
    consolidate(target)
    manifest = Manifest(store, groups, _groups_with_manifests(store))
    manifest.save(target)
    warn(f"{store / MANIFEST} was missing or damaged, and has been made again.")
    return manifest


def _added_listing(store: Path, group: str, target: DurableStore) -> Listing:
    """Read the manifest of a group that was written whole, or make it again. Raises `Damage` if values are spoilt."""
    try:
        listing = Manifest.read(store / group).groups[""]
    except Damage:
        listing = _rebuild_listing(store, group)
        Manifest(store / group, {"": listing}).save(target)
        warn(f"{store / group / MANIFEST} was missing or damaged, and has been made again.")
    for name in listing.arrays:
        listing.require_sound(name)
    return listing


def _set_aside(manifest: Manifest, group: str, damage: Damage, target: DurableStore) -> None:
    """Take a spoilt group out of the store, and say what makes it again."""
    message = f"{damage.file} is missing or damaged, so the group {group!r} is taken out."
    folder = manifest.folder / group
    if folder.exists():
        aside = manifest.folder / f".{group}.damaged"
        shutil.rmtree(aside, ignore_errors=True)
        aside.mkdir()
        # The remains go in a subfolder, so that Zarr does not list them as a group of the store.
        folder.rename(aside / "group")
        message += f" What is left of it is in {aside}."

    if group in _MADE_BY_THE_RUN:
        manifest.groups[""].attrs["self_check"] = "pending"
        warn(f"{message} This run makes it again.")
    else:
        warn(f"{message} `bwdask {LATER_GROUPS.get(group, group)}` makes it again.")
    manifest.added.remove(group)
    manifest.save(target)


def _restore_metadata(listings: dict[str, Listing], target: DurableStore) -> list[Path]:
    """Rewrite each metadata file that is not as listed, and the root's copies. Returns the files that differed."""
    old_copies = canonical(consolidated(target.root))
    wanted_copies = {}
    restored = []
    for group, listing in listings.items():
        for name, metadata in listing.nodes.items():
            wanted_copies[join_path(group, name)] = metadata if name else metadata | _NO_CHILDREN
            if not is_same(read_metadata(listing.folder / name), metadata):
                listing.write_metadata(name, target)
                restored.append(listing.folder / name / METADATA)
    del wanted_copies[""]

    if restored or old_copies != canonical(wanted_copies):
        listings[""].write_metadata("", target)
        consolidate(target)
    # The copies also differ from the manifest if the user has added a group, or has another version of Zarr.
    # So they count as damaged only if making them again has changed them.
    if not restored and old_copies != canonical(consolidated(target.root)):
        restored.append(target.root / METADATA)
    return restored


def mend_records(store: Path) -> None:
    """Restore a store's manifests and metadata, if they are damaged and can be. The caller must hold the lock."""
    if not format_of(store).is_repairable:
        return
    with writing(store) as target:
        manifest = _root_manifest(store, target)
        # Metadata may rightly differ from the manifest during a change, or once a group has been taken out.
        try:
            expects_differences = Change.pending(store) is not None
        except Damage:
            warn(f"{store / JOURNAL} is damaged, so the last results are computed again.")
            remove_file(store / JOURNAL)
            expects_differences = True

        manifest.added = sorted({*manifest.added, *_groups_with_manifests(store)})
        listings = dict(manifest.groups)
        for group in list(manifest.added):
            try:
                listings[group] = _added_listing(store, group, target)
            except Damage as damage:
                _set_aside(manifest, group, damage, target)
                expects_differences = True

        restored = _restore_metadata(listings, target)
        if restored and not expects_differences:
            others = f", as have {len(restored) - 1:,} more like it" if len(restored) > 1 else ""
            warn(f"{restored[0]} was missing or damaged, and has been restored from the manifest{others}.")
