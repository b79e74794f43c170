"""How a store's arrays and attributes are made, so that plain xarray checks them, and can save them as netCDF."""

import json
from numbers import Number
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec

# Plain xarray reads a lost chunk as these, which must not pass for results: an empty veto marks a survivor.
_LOST = {"f": np.nan, "i": -1, "T": "LOST"}


def create_array(
    group: zarr.Group, name: str, sizes: dict[str, int], rows: int, dtype: DTypeLike, attrs: dict[str, Any]
) -> zarr.Array:
    """An array with `rows` to a chunk, each with its checksum."""
    _, *rest = sizes.values()
    return group.create_array(
        name,
        shape=tuple(sizes.values()),
        chunks=tuple(max(1, size) for size in (rows, *rest)),
        dtype=dtype,
        fill_value=_LOST.get("T" if dtype is str else np.dtype(dtype).kind),
        compressors=[ZstdCodec(), Crc32cCodec()],
        dimension_names=list(sizes),
        attributes=attrs,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )


class _AsJson:
    """netCDF has no nested attributes. xarray lets a `Number` through, and its writers ask NumPy what that holds."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(json.dumps(self).encode())


@Number.register
class _Mapping(_AsJson, dict):
    pass


class _Table(_AsJson, list):
    pass


def for_netcdf(attrs: dict[str, Any]) -> dict[str, Any]:
    """Equal attributes, in types that `to_netcdf` takes. Nested ones become JSON there."""

    def converted(value: Any) -> Any:
        if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
            return _Table(value)
        return _Mapping(value) if isinstance(value, dict) else int(value) if isinstance(value, bool) else value

    return {name: converted(value) for name, value in attrs.items()}
