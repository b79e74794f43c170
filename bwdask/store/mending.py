"""The first half of a repair, which needs no data: manifests, metadata, the journal, and groups that are spoilt."""

import shutil
from pathlib import Path

from bwdask.console import warn
from bwdask.store.files import Damage, DurableStore, consolidate, remove_file, writing
from bwdask.store.journal import JOURNAL, Change
from bwdask.store.manifest import (
    MANIFEST,
    METADATA,
    SEARCH_GROUPS,
    SPOILT,
    Listing,
    Manifest,
    canonical,
    checksum,
    consolidated,
    is_same,
    read_metadata,
)

_MADE_BY = {"noise": "candidates", "hidden": "candidates"}
_NO_CHILDREN = {"consolidated_metadata": {"kind": "inline", "must_understand": False, "metadata": {}}}
_MADE_BY_THE_RUN = ("self_check", "cleaning")


def _with_manifests(store: Path) -> list[str]:
    return sorted(file.parent.name for file in store.glob(f"[!.]*/{MANIFEST}"))


def _rebuilt(store: Path, group: str) -> Listing:
    """A group's listing without its manifest, from the two copies of its metadata, and from Zarr's own checksums."""
    listing, copies = Listing.scan(store / group), consolidated(store)
    paths = {f"{group}/{name}".strip("/"): metadata for name, metadata in listing.nodes.items()}
    copied = {path for path, copy in copies.items() if path.rpartition("/")[0] == group and "shape" in copy}
    for path in sorted((paths.keys() | copied) - {""}):
        if path not in paths or not is_same(copies.get(path), paths[path]):
            raise Damage(store / path / METADATA, "cannot be trusted, with the manifest lost too", repairable=False)
    listing.chunks = {
        key: checksum(listing.folder / key) or 0 if listing.decodes(name, key, rows) else SPOILT
        for name in listing.arrays
        for key, rows in listing.chunks_of(name)
    }
    return listing


def _search_manifest(store: Path, target: DurableStore) -> Manifest | None:
    try:
        return Manifest.of(store)
    except Damage:
        groups = {name: _rebuilt(store, name) for name in SEARCH_GROUPS}
    # Nothing vouches for the root's attributes. `repair_results` works out the others.
    groups[""].attrs["self_check"] = "pending"
    groups[""].write_metadata("", target)
    consolidate(target)
    manifest = Manifest(store, groups, _with_manifests(store))
    manifest.save(target)
    warn(f"{store / MANIFEST} was missing or damaged, and has been made again.")
    return manifest


def _added_listing(store: Path, group: str, target: DurableStore) -> Listing:
    """Raises `Damage` if the group's values are spoilt."""
    try:
        listing = Manifest.read(store / group).groups[""]
    except Damage:
        Manifest(store / group, {"": (listing := _rebuilt(store, group))}).save(target)
        warn(f"{store / group / MANIFEST} was missing or damaged, and has been made again.")
    for key in (key for name in listing.arrays for key in listing.bad_chunks(name)):
        raise listing.damage(key)
    return listing


def _set_aside(manifest: Manifest, group: str, damage: Damage, target: DurableStore) -> None:
    folder, aside = manifest.folder / group, manifest.folder / f".{group}.damaged"
    remedy = "This run" if group in _MADE_BY_THE_RUN else f"`bwdask {_MADE_BY.get(group, group)}`"
    kept = f" What is left of it is in {aside}." if folder.exists() else ""
    warn(f"{damage.file} is missing or damaged, so the group {group!r} is taken out.{kept} {remedy} makes it again.")
    if kept:
        shutil.rmtree(aside, ignore_errors=True)
        # One level down, where Zarr does not take it for a group.
        aside.mkdir()
        folder.rename(aside / "group")
    if group in _MADE_BY_THE_RUN:
        manifest.groups[""].attrs["self_check"] = "pending"
    manifest.added.remove(group)
    manifest.save(target)


def _restore_metadata(listings: dict[str, Listing], target: DurableStore) -> list[Path]:
    """Returns the files that differed."""
    copies, restored, wanted = consolidated(target.root), [], {}
    for group, listing in listings.items():
        for name, metadata in listing.nodes.items():
            wanted[f"{group}/{name}".strip("/")] = metadata if name else metadata | _NO_CHILDREN
            if not is_same(read_metadata(listing.folder / name), metadata):
                listing.write_metadata(name, target)
                restored.append(listing.folder / name / METADATA)
    del wanted[""]
    if restored or canonical(copies) != canonical(wanted):
        listings[""].write_metadata("", target)
        consolidate(target)
    # The copies also differ from the manifest if the user has added a group, or has another version of Zarr.
    return restored or ([] if canonical(copies) == canonical(consolidated(target.root)) else [target.root / METADATA])


def mend_records(store: Path) -> None:
    """For a caller that holds the lock. A whole store, and one of format 1, is left as it is."""
    with writing(store) as target:
        if (manifest := _search_manifest(store, target)) is None:
            return
        try:
            is_settled = Change.pending(store) is None
        except Damage:
            warn(f"{store / JOURNAL} is damaged, so the last results are computed again.")
            remove_file(store / JOURNAL)
            is_settled = False
        manifest.added = sorted({*manifest.added, *_with_manifests(store)})
        listings = dict(manifest.groups)
        for group in list(manifest.added):
            try:
                listings[group] = _added_listing(store, group, target)
            except Damage as damage:
                _set_aside(manifest, group, damage, target)
                is_settled = False
        if (restored := _restore_metadata(listings, target)) and is_settled:
            more = f", as have {len(restored) - 1:,} more like it" if len(restored) > 1 else ""
            warn(f"{restored[0]} was missing or damaged, and has been restored from the manifest{more}.")
