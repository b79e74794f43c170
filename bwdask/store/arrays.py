"""How a store's arrays and attributes are made, so that plain xarray checks them, and can save them as netCDF."""

import json
from numbers import Number
from typing import Any

import numpy as np
import zarr
from numpy.typing import DTypeLike, NDArray
from zarr.codecs import Crc32cCodec, ZstdCodec


def _value_when_lost(dtype: DTypeLike) -> Any:
    """Choose what plain xarray reads from a lost chunk. It must not pass for a result, as an empty veto would."""
    if dtype is str:
        return "LOST"
    return {"f": np.nan, "i": -1, "T": "LOST"}.get(np.dtype(dtype).kind)


def create_array(
    group: zarr.Group, name: str, sizes: dict[str, int], rows_per_chunk: int, dtype: DTypeLike, attrs: dict[str, Any]
) -> zarr.Array:
    """Create an array whose chunks are compressed and end in a checksum. `sizes` has each dimension's length."""
    shape = tuple(sizes.values())
    chunk_shape = (rows_per_chunk, *shape[1:])
    return group.create_array(
        name,
        shape=shape,
        chunks=tuple(max(1, length) for length in chunk_shape),
        dtype=dtype,
        fill_value=_value_when_lost(dtype),
        compressors=[ZstdCodec(), Crc32cCodec()],
        dimension_names=list(sizes),
        attributes=attrs,
        chunk_key_encoding={"name": "default", "separator": "."},
        config={"write_empty_chunks": True},
    )


class _SavedAsJson:
    """A nested attribute, which netCDF cannot hold. xarray asks NumPy for its value, and so gets JSON text."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> NDArray:
        return np.array(json.dumps(self).encode())


# xarray refuses to save a dictionary, but lets any `Number` through.
@Number.register
class _NestedDict(_SavedAsJson, dict):
    pass


class _NestedList(_SavedAsJson, list):
    pass


def _savable(value: Any) -> Any:
    if isinstance(value, bool):
        return int(value)
    if isinstance(value, dict):
        return _NestedDict(value)
    if isinstance(value, list) and any(isinstance(item, list | dict) for item in value):
        return _NestedList(value)
    return value


def for_netcdf(attrs: dict[str, Any]) -> dict[str, Any]:
    """Return equal attributes, in types that `to_netcdf` takes. Nested attributes become JSON text in the file."""
    return {name: _savable(value) for name, value in attrs.items()}
