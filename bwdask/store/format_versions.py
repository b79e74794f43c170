"""All that differs between the formats of a store. The rest of bwdask asks `format_of(store)`, never for a number.

Format 2 is what this version writes. A store of format 1 stays in that format when it is resumed. It has no manifest,
so it cannot be repaired; it has no peaks; and its overlapping SFTs are thinned instead of joined.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr

from bwdask.errors import InputError
from bwdask.store.files import Damage, DurableStore, consolidate, unsealed
from bwdask.store.listing import Listing, ScannedListing
from bwdask.store.manifest import MANIFEST, SEARCH_GROUPS, Manifest
from bwdask.store.metadata import METADATA, consolidated, read_metadata, split_path

# The format of a new store.
FORMAT_VERSION = 2


def rank_dimension(group: str, matches_root: bool) -> str:
    """Name a group's `rank` on the disk. An `xarray.DataTree` allows that name no other length than the root's."""
    return "rank" if matches_root else f"{group}_rank"


class StoreFormat(ABC):
    """A store, as its format lays it out. It reads each listing once, so make another to see later changes.

    Attributes
    ----------
    joins_sfts
        Whether overlapping SFTs are joined. Otherwise they are thinned.
    keeps_peaks
        Whether the store has the best template of each slot, beside the bands' toplists.
    is_repairable
        Whether `bwdask run` can repair damage.
    """

    joins_sfts: ClassVar[bool]
    keeps_peaks: ClassVar[bool]
    is_repairable: ClassVar[bool]

    def __init__(self, store: Path) -> None:
        self.store = store

    @property
    def peaks_group(self) -> str:
        """The group that has each band's peaks or, failing that, the nearest thing to them."""
        return "peaks" if self.keeps_peaks else "bands"

    @abstractmethod
    def lists_group(self, group: str) -> bool:
        """Return whether the store should have a group, even if its files are lost."""

    @abstractmethod
    def listing(self, group: str) -> Listing:
        """Return what a group should hold."""

    @abstractmethod
    def unseal_journal(self, content: bytes) -> bytes | None:
        """Return the journal without its checksum, or None if it is known to be damaged."""

    @abstractmethod
    def record_change(self, target: DurableStore) -> None:
        """Bring the store's records up to date, after the search's own groups were changed through `target`."""

    @abstractmethod
    def with_stored_dimensions(self, group: str, dataset: xr.Dataset) -> xr.Dataset:
        """Give a dataset the names of dimensions that it needs to be stored as a group."""

    @abstractmethod
    def record_group(self, group: str, target: DurableStore) -> None:
        """Bring the store's records up to date, after a whole group was added or replaced."""


class Format2(StoreFormat):
    """The present format, which docs/store.md describes."""

    joins_sfts = True
    keeps_peaks = True
    is_repairable = True

    @cached_property
    def manifest(self) -> Manifest:
        if not (self.store / MANIFEST).exists() and read_metadata(self.store) is None:
            # Each of these two files is restored from the other.
            raise Damage(self.store / METADATA, repairable=False)
        return Manifest.read(self.store)

    def lists_group(self, group: str) -> bool:
        return group in self.manifest.groups or group in self.manifest.added

    def listing(self, group: str) -> Listing:
        if group in self.manifest.groups:
            return self.manifest.groups[group]
        if group in self.manifest.added or (self.store / group / MANIFEST).exists():
            return Manifest.read(self.store / group).groups[""]
        # The user has added this group.
        return ScannedListing(self.store / group)

    def unseal_journal(self, content: bytes) -> bytes | None:
        return unsealed(content)

    def record_change(self, target: DurableStore) -> None:
        self._rename_band_ranks(target)
        consolidate(target)
        self.manifest.save(target)

    @property
    def _toplist_length(self) -> int:
        return self.listing("").shape("freq")[0]

    def _rename_band_ranks(self, target: DurableStore) -> None:
        """The overall toplist grows during a run, so the bands' toplists may come to match its length, or cease to."""
        bands = self.listing("bands")
        for name in bands.arrays:
            dimensions = bands.nodes[name]["dimension_names"]
            wanted = rank_dimension("bands", matches_root=bands.shape(name)[-1] == self._toplist_length)
            if dimensions[-1].endswith("rank") and dimensions[-1] != wanted:
                dimensions[-1] = wanted
                bands.write_metadata(name, target)

    def with_stored_dimensions(self, group: str, dataset: xr.Dataset) -> xr.Dataset:
        if "rank" not in dataset.dims:
            return dataset
        full_length = self.listing("provenance").attrs["search"]["toplist"]["size"]
        root_has_stopped_growing = self.listing("").attrs["complete"] or self._toplist_length == full_length
        if root_has_stopped_growing and dataset.sizes["rank"] == self._toplist_length:
            return dataset
        return dataset.rename_dims(rank=rank_dimension(group, matches_root=False))

    def record_group(self, group: str, target: DurableStore) -> None:
        if group not in self.manifest.added:
            self.manifest.added.append(group)
            self.manifest.save(target)
        consolidate(target)


class Format1(StoreFormat):
    """The format of the first release. Only the root's copy of the metadata says what it should hold."""

    joins_sfts = False
    keeps_peaks = False
    is_repairable = False

    def __init__(self, store: Path) -> None:
        super().__init__(store)
        self._listings: dict[str, Listing] = {}

    def lists_group(self, group: str) -> bool:
        has_arrays = any((self.store / group).glob(f"*/{METADATA}"))
        return has_arrays or group in consolidated(self.store)

    def listing(self, group: str) -> Listing:
        if group not in self._listings:
            listing = listing_of_folder(self.store / group)
            if group in SEARCH_GROUPS:
                self._require_every_array(group, listing)
            self._listings[group] = listing
        return self._listings[group]

    def _require_every_array(self, group: str, listing: Listing) -> None:
        for path, metadata in consolidated(self.store).items():
            parent, name = split_path(path)
            if parent == group and metadata.get("node_type") == "array" and name not in listing.nodes:
                raise listing.damage(name)

    def unseal_journal(self, content: bytes) -> bytes | None:
        # The first release added no checksum, and relied on those of the zip file inside.
        return unsealed(content) or content

    def record_change(self, target: DurableStore) -> None:
        consolidate(target)

    def with_stored_dimensions(self, group: str, dataset: xr.Dataset) -> xr.Dataset:
        return dataset

    def record_group(self, group: str, target: DurableStore) -> None:
        consolidate(target)


_FORMATS: dict[int, type[StoreFormat]] = {1: Format1, 2: Format2}


def stated_version(store: Path) -> Any:
    """Return the format version in the root's own metadata, unchecked, or None if there is none."""
    root = read_metadata(store)
    return root["attributes"].get("format_version") if root else None


def format_of(store: Path) -> StoreFormat:
    """Return a store's format. For a path that holds no store yet, this is the format that a new one would have."""
    # A manifest outranks the stated version, which one flipped bit could change.
    if not (store / MANIFEST).exists() and stated_version(store) == 1:
        return Format1(store)
    return Format2(store)


def require_known_format(store: Path) -> None:
    """Refuse a store that a later version of bwdask wrote."""
    version = stated_version(store)
    if version in (*_FORMATS, None):
        return
    message = f"{store} has format_version {version}, but {FORMAT_VERSION} is wanted. Upgrade bwdask."
    try:
        listed_version = Manifest.read(store).groups[""].attrs["format_version"]
    except (Damage, LookupError, TypeError):
        listed_version = version
    if listed_version != version:
        message += f" Or else {store / METADATA} is damaged, as the manifest differs: delete it, and run again."
    raise InputError(message)


def listing_of_folder(folder: Path) -> Listing:
    """List a group that cannot be repaired, such as a mismatch study. The first release gave it no manifest."""
    if (folder / MANIFEST).exists():
        return Manifest.read(folder, repairable=False).groups[""]
    return ScannedListing(folder)
