"""Reading a store, consistently, even while it is being written. Whatever is read is checked against the manifest."""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import xarray as xr

from bwdask.errors import InputError, RunError
from bwdask.formats.arguments import UserPath
from bwdask.store.arrays import for_netcdf
from bwdask.store.files import Damage
from bwdask.store.journal import Change
from bwdask.store.manifest import MANIFEST, METADATA, Listing, Manifest, consolidated, listing_of, read_metadata
from bwdask.store.schema import FORMAT_VERSION, READABLE_FORMATS

T = TypeVar("T")
StorePath = UserPath


def stated_format(store: Path) -> Any:
    """The format version in the root's own metadata, unchecked. None if there is none."""
    return (read_metadata(store) or {"attributes": {}})["attributes"].get("format_version")


def existing_store(store: StorePath) -> Path:
    """The path, once it is known to hold a store, whole or not, of a format that this version can read."""
    path = Path(store).expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no store at {store}. `bwdask run SEARCH.toml --store {store}` makes one.")
    signs = ("provenance/zarr.json", "tiles/asini_low", "bands/histogram")
    if sum((path / sign).exists() for sign in signs) + ((version := stated_format(path)) is not None) < 2:
        raise InputError(f"{store} exists, but is not a bwdask store. It was left as it is: choose another path.")
    if version not in (*READABLE_FORMATS, None):
        doubt = ""
        with suppress(Damage, LookupError, TypeError):
            if Manifest.read(path).groups[""].attrs["format_version"] != version:
                doubt = f" Or else {path / METADATA} is damaged, as the manifest differs: delete it, and run again."
        raise InputError(
            f"{store} has format_version {version}, but {FORMAT_VERSION} is wanted. Upgrade bwdask.{doubt}"
        )
    return path


def has_group(store: Path, group: str) -> bool:
    """True also for one that has been lost, so that reading it says so."""
    if (store / group / METADATA).exists() or (store / group / MANIFEST).exists():
        return True
    if (store / f".{group}.old").exists():
        return False
    if not (store / MANIFEST).exists():
        return group in consolidated(store) or any((store / group).glob(f"*/{METADATA}"))
    manifest = Manifest.read(store)
    return group in (*manifest.groups, *manifest.added)


def _consistently(store: Path, group: str, read: Callable[[Change | None], T]) -> T:
    """Read with any unfinished change laid on top, and again if a writer began another, or replaced the group."""

    def latest() -> tuple[Change | None, tuple]:
        change, edition = Change.pending(store), None
        with suppress(OSError):
            edition = (store / group / MANIFEST).read_bytes() if group else None
        return change, (change.generation if change else listing_of(store, "tiles").attrs["generation"], edition)

    for _ in range(100):
        change, state = latest()
        try:
            result = read(change)
        except Damage:
            time.sleep(0.02)
            if latest()[1] == state:
                raise
        else:
            if latest()[1] == state:
                return result
            time.sleep(0.05)
    raise RunError(f"{store} changes faster than it can be read. Try again when the search has finished.")


def read_listed(listing: Listing, group: str, names: Collection[str] | None, change: Change | None) -> xr.Dataset:
    """A group as it is after a change. While there is one, the metadata on the disk may be the old or the new."""
    variables, pending = {}, change or Change(0)
    for name in ("", *(listing.arrays if names is None else names)):
        if not change or name not in listing.nodes:
            listing.require_metadata(name)
        if not name:
            continue
        path, metadata = f"{group}/{name}".lstrip("/"), listing.nodes[name]
        if (values := pending.whole.get(path)) is None:
            values = pending.overlay(path, listing.read(name, changing=pending.rows.get(path, (None,))[0]))
        attrs = {key: value for key, value in metadata["attributes"].items() if key != "_FillValue"}
        dimensions = [dimension.replace(f"{group}_rank", "rank") for dimension in metadata["dimension_names"]]
        variables[name] = (dimensions, values.astype(object) if values.dtype.kind in "OT" else values, attrs)
    return xr.Dataset(variables, attrs=for_netcdf(listing.attrs | pending.attrs.get(group, {})))


def read_group(store: Path, group: str = "", names: Collection[str] | None = None) -> xr.Dataset:
    """A group's attributes and its variables, or the named ones, in memory."""
    return _consistently(store, group, lambda change: read_listed(listing_of(store, group), group, names, change))


def group_attrs(store: Path, group: str = "") -> dict[str, Any]:
    return read_group(store, group, ()).attrs


def group_names(store: Path) -> list[str]:
    """List the groups that are on the disk."""
    folders = sorted(store.glob("[!.]*"))
    return [folder.name for folder in folders if (read_metadata(folder) or {}).get("node_type") == "group"]
