"""Reading a store consistently, even while it is being written. Whatever is read is checked against the manifest."""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from bwdask.errors import InputError, RunError
from bwdask.formats.arguments import UserPath
from bwdask.store.arrays import for_netcdf
from bwdask.store.files import Damage
from bwdask.store.format_versions import format_of, rank_dimension, require_known_format, stated_version
from bwdask.store.journal import Change
from bwdask.store.listing import Listing
from bwdask.store.manifest import MANIFEST
from bwdask.store.metadata import METADATA, join_path, read_metadata

StorePath = UserPath
# A folder that has this within it holds a campaign's results.
CAMPAIGN_FOLDER = ".campaign"

# A folder is a store if it has two of these, or one and a format version. So a damaged store is still recognised.
_SIGNS_OF_A_STORE = ("provenance/zarr.json", "tiles/asini_low", "bands/histogram")
# A read during which the writer commits is repeated after `_PAUSE` seconds, up to `_MOST_READS` times in all. Both are
# choices, not tuned.
_MOST_READS = 100
_PAUSE = 0.05


def existing_store(store: StorePath) -> Path:
    """Return the absolute path of a store, whole or not, after checking that this version can read it."""
    path = Path(store).expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no store at {store}. `bwdask run SEARCH.toml --store {store}` makes one.")
    if (path / CAMPAIGN_FOLDER).is_dir():
        raise InputError(f"{store} holds a campaign, not one search. Give its folder of search files, or another path.")
    signs = [(path / sign).exists() for sign in _SIGNS_OF_A_STORE]
    signs.append(stated_version(path) is not None)
    if sum(signs) < 2:
        raise InputError(f"{store} exists, but is not a bwdask store. It was left as it is: choose another path.")
    require_known_format(path)
    return path


def has_group(store: Path, group: str) -> bool:
    """Return whether a store has a group. A group that has been lost counts too, so that reading it says so."""
    if (store / group / METADATA).exists() or (store / group / MANIFEST).exists():
        return True
    is_being_replaced = (store / f".{group}.old").exists()
    return not is_being_replaced and format_of(store).lists_group(group)


def group_names(store: Path) -> list[str]:
    """List the groups that are on the disk."""
    folders = sorted(store.glob("[!.]*"))
    return [folder.name for folder in folders if (read_metadata(folder) or {}).get("node_type") == "group"]


def read_listed(listing: Listing, group: str, names: Collection[str] | None, pending: Change | None) -> xr.Dataset:
    """Read a group's attributes and its variables, or the named ones, as they are after a pending change."""
    if names is None:
        names = listing.arrays
    for name in ("", *names):
        # During a change, the metadata on the disk may be the old or the new.
        if not pending or name not in listing.nodes:
            listing.require_metadata(name)

    change = pending or Change(generation=0)
    stored_rank = rank_dimension(group, matches_root=False)
    variables = {}
    for name in names:
        values = change.read_after(listing, join_path(group, name))
        if values.dtype.kind == "T":
            values = values.astype(object)
        metadata = listing.nodes[name]
        dimensions = ["rank" if dimension == stored_rank else dimension for dimension in metadata["dimension_names"]]
        attrs = {key: value for key, value in metadata["attributes"].items() if key != "_FillValue"}
        variables[name] = (dimensions, values, attrs)
    return xr.Dataset(variables, attrs=for_netcdf(listing.attrs | change.attrs.get(group, {})))


class _Edition(NamedTuple):
    """What a writer alters with each commit (`generation`), and each time that it replaces a group (`manifest`)."""

    generation: int
    manifest: bytes | None


def _present_state(store: Path, group: str) -> tuple[Change | None, _Edition]:
    pending = Change.pending(store)
    try:
        manifest = (store / group / MANIFEST).read_bytes() if group else None
    except OSError:
        manifest = None
    generation = pending.generation if pending else format_of(store).listing("tiles").attrs["generation"]
    return pending, _Edition(generation, manifest)


def read_group(store: Path, group: str = "", names: Collection[str] | None = None) -> xr.Dataset:
    """Read a group's attributes and its variables, or the named ones, into memory. No lock is needed.

    If a writer changed the store meanwhile, the group is read again.
    """
    for _ in range(_MOST_READS):
        pending, edition = _present_state(store, group)
        try:
            dataset = read_listed(format_of(store).listing(group), group, names, pending)
        except Damage:
            # A file that a writer has just replaced also looks damaged.
            time.sleep(_PAUSE)
            if _present_state(store, group)[1] == edition:
                raise
            continue
        if _present_state(store, group)[1] == edition:
            return dataset
        time.sleep(_PAUSE)
    raise RunError(f"{store} changes faster than it can be read. Try again when the search has finished.")


def group_attrs(store: Path, group: str = "") -> dict[str, Any]:
    """Read a group's attributes alone."""
    return read_group(store, group, names=()).attrs
