"""Groups that are written whole, beside the search's own results: the self-check, candidates, limits."""

import shutil
from pathlib import Path

import xarray as xr
import zarr

from bwdask.store.files import DurableStore, consolidate, sync_folder, writing
from bwdask.store.reading import has_group


def write_dataset(folder: Path, dataset: xr.Dataset) -> None:
    """Write a dataset as a Zarr group, with one file for each variable's values."""
    group = zarr.create_group(DurableStore(folder), attributes=dataset.attrs, zarr_format=3)
    for name, values in dataset.variables.items():
        text = values.dtype.kind in "OU"
        array = group.create_array(
            str(name),
            shape=values.shape,
            chunks=tuple(max(1, size) for size in values.shape),
            dtype=str if text else values.dtype,
            dimension_names=[str(dimension) for dimension in values.dims],
            attributes=values.attrs,
            chunk_key_encoding={"name": "default", "separator": "."},
            config={"write_empty_chunks": True},
        )
        array[...] = values.values.astype(object) if text else values.values


def recover_groups(store: Path) -> None:
    """Put back the earlier version of any group whose replacement was interrupted between its two renames."""
    for old in store.glob(".*.old/group"):
        if not has_group(store, name := old.parent.name[1:].removesuffix(".old")):
            old.rename(store / name)


def write_group(store: Path, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group, for a caller that holds the lock."""
    new, old = store / f".{name}.new", store / f".{name}.old"
    with writing(store) as target:
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)
        write_dataset(new / "group", dataset)
        if has_group(store, name):
            old.mkdir()
            (store / name).rename(old / "group")
        (new / "group").rename(store / name)
        sync_folder(store)
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)
        consolidate(target)
