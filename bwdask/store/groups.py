"""Groups that are written whole, beside the search's own results: the self-check, candidates, limits and so on.

A new group is built aside. Then the old group moves to `.NAME.old`, and the new group takes its name. Both wait one
level down, in a folder `group`, where Zarr does not take them for part of the store.
"""

import shutil
from pathlib import Path

import xarray as xr
import zarr

from bwdask.store.arrays import create_array
from bwdask.store.files import DurableStore, sync_folder, writing
from bwdask.store.format_versions import format_of
from bwdask.store.locking import held_lease, require_still_held
from bwdask.store.manifest import Manifest


def write_dataset(folder: Path, dataset: xr.Dataset) -> None:
    """Write a dataset as a Zarr group, with one chunk for each variable, and a manifest."""
    target = DurableStore(folder)
    group = zarr.create_group(target, attributes=dataset.attrs, zarr_format=3)
    for name, variable in dataset.variables.items():
        is_text = variable.dtype.kind in "OU"
        sizes = {str(dimension): size for dimension, size in variable.sizes.items()}
        array = create_array(group, str(name), sizes, len(variable), str if is_text else variable.dtype, variable.attrs)
        array[...] = variable.values.astype(object) if is_text else variable.values
    Manifest.begin(target)


def write_group(store: Path, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group. The caller must hold the store's lock."""
    store_format = format_of(store)
    dataset = store_format.with_stored_dimensions(name, dataset)
    new = (held_lease(store) or store) / f".{name}.new"
    old = store / f".{name}.old"
    with writing(store) as target:
        shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
        new.mkdir()
        write_dataset(new / "group", dataset)

        require_still_held(store)
        if (store / name).exists():
            old.mkdir()
            (store / name).rename(old / "group")
        (new / "group").rename(store / name)
        sync_folder(store)

        shutil.rmtree(new, ignore_errors=True)
        shutil.rmtree(old, ignore_errors=True)
        store_format.record_group(name, target)


def recover_groups(store: Path) -> None:
    """Put back the old version of any group whose replacement was interrupted between its two renames."""
    for old in store.glob(".*.old/group"):
        name = old.parent.name.removeprefix(".").removesuffix(".old")
        if not (store / name).exists():
            old.rename(store / name)
        shutil.rmtree(old.parent, ignore_errors=True)
