"""Mismatch studies on the disk. Each is a small Zarr store of its own."""

import shutil
from pathlib import Path

import xarray as xr

from bwdask.errors import InputError
from bwdask.store.files import consolidate, writing
from bwdask.store.format_versions import listing_of_folder
from bwdask.store.groups import write_dataset
from bwdask.store.reading import StorePath, read_listed


def reserve_study(store: StorePath) -> tuple[Path, Path]:
    """Check that a new study can be saved. Returns its path, and a file that keeps its results until then."""
    path = Path(store).expanduser().absolute()
    if path.exists():
        raise InputError(f"{store} exists already, and was left as it is. Choose another path.")
    unfinished = path.with_name(f".{path.name}.unfinished")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        unfinished.touch()
    except OSError as error:
        raise InputError(f"Cannot create {store}: {error.strerror}. Choose a writable place.") from None
    return path, unfinished


def save_study(path: Path, dataset: xr.Dataset) -> None:
    """Write a study at a path that is free. It is built aside and renamed, so it is never half made."""
    aside = path.with_name(f".{path.name}.new")
    shutil.rmtree(aside, ignore_errors=True)
    with writing(aside) as target:
        write_dataset(aside, dataset)
        consolidate(target)
        aside.rename(path)


def read_study(store: StorePath) -> xr.Dataset:
    """Read a study into memory."""
    path = Path(store).expanduser()
    if not (path / "mismatch").is_dir() and not (path / "metric_mismatch").is_dir():
        raise InputError(f"{store} is not a mismatch study. `bwdask mismatch` makes one.")
    return read_listed(listing_of_folder(path), group="", names=None, pending=None)
