"""Changes to many arrays that take effect together or not at all.

A change is first saved whole as the journal, then applied, then removed. Applying it twice does no
harm, so after a crash the next writer applies it again, and readers lay it over what they read.
"""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray

from bwdask.store.files import DurableStore, consolidate, replace_file, require_chunks, sync_folder, writing

_JOURNAL = ".journal"


def _writable(target: DurableStore, name: str) -> zarr.Array:
    """An array that keeps a chunk of fill values. `zarr.config` could say so too, but all threads share it."""
    array = zarr.open_array(target, path=name, mode="r+", zarr_format=3)
    metadata: Any = array.metadata
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path, config={"write_empty_chunks": True}))


@dataclass
class Change:
    """New `rows` (indices, values) of some arrays, `whole` new contents of others, and new `attrs` of groups."""

    generation: int
    rows: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)
    whole: dict[str, NDArray] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def pending(cls, store: Path) -> Self | None:
        """The change that a writer is applying, or was applying when it died."""
        try:
            saved = np.load(io.BytesIO((store / _JOURNAL).read_bytes()))
        except FileNotFoundError:
            return None
        header = json.loads(saved["header"].item())
        rows = {name: (saved[f"at:{name}"], saved[f"rows:{name}"]) for name in header["rows"]}
        return cls(
            header["generation"], rows, {name: saved[f"whole:{name}"] for name in header["whole"]}, header["attrs"]
        )

    def commit(self, store: Path) -> None:
        header = {"generation": self.generation, "rows": [*self.rows], "whole": [*self.whole], "attrs": self.attrs}
        arrays: dict[str, Any] = {f"whole:{name}": values for name, values in self.whole.items()}
        for name, (indices, values) in self.rows.items():
            arrays |= {f"at:{name}": indices, f"rows:{name}": values}
        buffer = io.BytesIO()
        np.savez(buffer, header=json.dumps(header), **arrays)
        with writing(store):
            replace_file(store / _JOURNAL, buffer.getvalue())
        self.apply(store)

    def apply(self, store: Path) -> None:
        with writing(store) as target:
            for name, (indices, values) in self.rows.items():
                require_chunks(store, array := _writable(target, name))
                array.oindex[indices] = values
            for name, values in self.whole.items():
                array = _writable(target, name)
                if array.shape != values.shape:
                    array.resize(values.shape)
                array[...] = values
            tiles = self.attrs.get("tiles", {}) | {"generation": self.generation}
            for name, attrs in (self.attrs | {"tiles": tiles}).items():
                group = zarr.open_group(target, path=name, mode="r+", zarr_format=3, use_consolidated=False)
                group.update_attributes(attrs)
            consolidate(target)
            (store / _JOURNAL).unlink()
            sync_folder(store)

    def overlay(self, name: str, values: NDArray) -> NDArray:
        """An array as it is after this change."""
        if name in self.rows:
            values[self.rows[name][0]] = self.rows[name][1]
        return self.whole.get(name, values)
