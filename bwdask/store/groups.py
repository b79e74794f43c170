"""Groups that are written whole, beside the search's own results: the self-check, candidates, limits."""

import shutil
from pathlib import Path

import xarray as xr
import zarr

from bwdask.store.arrays import create_array
from bwdask.store.files import DurableStore, consolidate, sync_folder, writing
from bwdask.store.locking import require_still_held, workspace
from bwdask.store.manifest import Manifest
from bwdask.store.schema import rank_dimension


def write_dataset(folder: Path, dataset: xr.Dataset) -> None:
    """Write a dataset as a Zarr group, with one file for each variable's values, and a manifest."""
    group = zarr.create_group(target := DurableStore(folder), attributes=dataset.attrs, zarr_format=3)
    for name, values in dataset.variables.items():
        text, sizes = values.dtype.kind in "OU", {str(dimension): size for dimension, size in values.sizes.items()}
        array = create_array(group, str(name), sizes, len(values), str if text else values.dtype, values.attrs)
        array[...] = values.values.astype(object) if text else values.values
    Manifest.begin(target)


def recover_groups(store: Path) -> None:
    """Put back the earlier version of any group whose replacement was interrupted between its two renames."""
    for old in store.glob(".*.old/group"):
        if not (place := store / old.parent.name[1:].removesuffix(".old")).exists():
            old.rename(place)
        shutil.rmtree(old.parent, ignore_errors=True)


def _beside_root(manifest: Manifest, name: str, dataset: xr.Dataset) -> xr.Dataset:
    if "rank" not in dataset.dims:
        return dataset
    root, size = manifest.groups[""], manifest.groups["provenance"].attrs["search"]["toplist"]["size"]
    (length,) = root.nodes["freq"]["shape"]
    matches = dataset.sizes["rank"] == length and (root.attrs["complete"] or length == size)
    return dataset if matches else dataset.rename_dims(rank=rank_dimension(name, False))


def write_group(store: Path, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group, for a caller that holds the lock."""
    new, old, manifest = (workspace(store) or store) / f".{name}.new", store / f".{name}.old", Manifest.of(store)
    with writing(store) as target:
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)
        new.mkdir()
        write_dataset(new / "group", _beside_root(manifest, name, dataset) if manifest else dataset)
        require_still_held(store)
        if (store / name).exists():
            old.mkdir()
            (store / name).rename(old / "group")
        (new / "group").rename(store / name)
        sync_folder(store)
        for folder in (new, old):
            shutil.rmtree(folder, ignore_errors=True)
        if manifest and name not in manifest.added:
            manifest.added.append(name)
            manifest.save(target)
        consolidate(target)
