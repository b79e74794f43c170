"""Reading a store, consistently, even while it is being written."""

import json
import time
from collections.abc import Callable, Collection
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import xarray as xr
import zarr
from numpy.typing import NDArray

from bwdask.errors import InputError, RunError, suggest
from bwdask.store.files import read_attrs, require_chunks
from bwdask.store.journal import Change
from bwdask.store.schema import FORMAT_VERSION, READABLE_FORMATS

T = TypeVar("T")
StorePath = str | PathLike[str]


def existing_store(store: StorePath) -> Path:
    """The path, once it is known to hold a store that this version can read."""
    path = Path(store).expanduser().absolute()
    if not path.exists():
        raise InputError(f"There is no store at {store}. `bwdask run SEARCH.toml --store {store}` makes one.")
    try:
        version = read_attrs(path)["format_version"]
        read_attrs(path / "provenance")
    except (OSError, ValueError, KeyError):
        raise InputError(
            f"{store} exists, but is not a bwdask store. It was left as it is: choose another path."
        ) from None
    if version not in READABLE_FORMATS:
        raise InputError(f"{store} has format_version {version}, but {FORMAT_VERSION} is wanted. Upgrade bwdask.")
    return path


def _children(folder: Path, kind: str) -> list[str]:
    nodes = (node for node in sorted(folder.glob("*/zarr.json")) if not node.parent.name.startswith("."))
    return [node.parent.name for node in nodes if json.loads(node.read_bytes())["node_type"] == kind]


def has_group(store: Path, group: str) -> bool:
    return (store / group / "zarr.json").exists()


def open_array(store: Path, name: str) -> zarr.Array:
    """An array, all of whose chunks are there."""
    array = zarr.open_array(store, path=name, mode="r", zarr_format=3)
    require_chunks(store, array)
    return array


def _consistently(store: Path, read: Callable[[Change], T]) -> T:
    """Read with any unfinished change laid on top, and again if a writer began another meanwhile."""

    def latest() -> Change:
        return Change.pending(store) or Change(read_attrs(store / "tiles")["generation"])

    for _ in range(100):
        change = latest()
        try:
            result = read(change)
        except (InputError, ValueError):
            if latest().generation == change.generation:
                raise
        else:
            if latest().generation == change.generation:
                return result
        time.sleep(0.05)
    raise RunError(f"{store} changes faster than it can be read. Try again when the search has finished.")


def _values(array: zarr.Array) -> NDArray:
    try:
        return np.asarray(array[...])
    except (RuntimeError, ValueError) as error:
        raise InputError(f"The store is damaged: {array.store_path} cannot be read ({error}).") from None


def read_arrays(store: Path, group: str, names: Collection[str] | None, change: Change) -> xr.Dataset:
    """A group as it is after a change."""
    variables = {}
    for name in _children(store / group, "array") if names is None else names:
        path = f"{group}/{name}".lstrip("/")
        if path in change.whole:
            array, values = zarr.open_array(store, path=path, mode="r", zarr_format=3), change.whole[path]
        else:
            array = open_array(store, path)
            values = change.overlay(path, _values(array))
        attrs = {key: value for key, value in array.attrs.items() if key != "_FillValue"}
        text = values.dtype.kind in "OT"
        dimensions = array.metadata.to_dict()["dimension_names"]
        variables[name] = (dimensions, values.astype(object) if text else values, attrs)
    return xr.Dataset(variables, attrs=read_attrs(store / group) | change.attrs.get(group, {}))


def read_group(store: Path, group: str = "", names: Collection[str] | None = None) -> xr.Dataset:
    """A group's attributes and its variables, or the named ones, in memory."""
    return _consistently(store, lambda change: read_arrays(store, group, names, change))


def group_attrs(store: Path, group: str = "") -> dict[str, Any]:
    return read_group(store, group, ()).attrs


def open_results(store: StorePath, group: str | None = None) -> xr.Dataset:
    """The overall toplist of a store, or one of its groups, such as "bands", "tiles" or "candidates".

    Safe during a run, and after a crash. The attribute `complete` says whether the search has finished.
    """
    path = existing_store(store)
    if group and not has_group(path, group):
        raise InputError(f"{store} has no group {group!r}. {suggest(group, _children(path, 'group'))}")
    return read_group(path, group or "")
