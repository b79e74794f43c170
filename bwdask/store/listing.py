"""One group's metadata and chunks as they should be, and reads that are checked against them.

Every array is cut into chunks along its first dimension alone. A chunk's key is its file's path within the group.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore, StorePath

from bwdask.store.files import Damage, DurableStore
from bwdask.store.metadata import METADATA, Metadata, is_same, join_path, own_part, read_metadata
from bwdask.store.settings import zarr_defaults

# This stands in place of the CRC-32 of a chunk that is known to be wrong.
SPOILT = -1


def checksum(file: Path) -> int | None:
    """Return a file's CRC-32, or None if it cannot be read."""
    try:
        return zlib.crc32(file.read_bytes())
    except OSError:
        return None


def _is_node(folder: Path) -> bool:
    return (folder / METADATA).exists() or any(folder.glob("c.*"))


def scan_nodes(folder: Path) -> dict[str, Metadata]:
    """Read from the disk the metadata of a group, under the name "", and of each of its arrays."""
    children = sorted(child.name for child in folder.glob("[!.]*") if _is_node(child))
    nodes = {}
    for name in ("", *children):
        metadata = read_metadata(folder / name)
        if metadata is None:
            raise Damage(folder / name / METADATA, repairable=False)
        is_subgroup = name and metadata["node_type"] == "group"
        if not is_subgroup:
            nodes[name] = own_part(metadata)
    return nodes


@dataclass
class Listing:
    """A group, as a manifest lists it.

    Attributes
    ----------
    folder
        The group's folder.
    nodes
        The group's metadata under the name "", and each array's under its name.
    checksums
        The CRC-32 of each chunk's file, by key.
    repairable
        Whether `bwdask run` can repair the group. An error says so.
    """

    folder: Path
    nodes: dict[str, Metadata]
    checksums: dict[str, int] = field(default_factory=dict)
    repairable: bool = False

    @property
    def attrs(self) -> dict[str, Any]:
        return self.nodes[""]["attributes"]

    @property
    def arrays(self) -> list[str]:
        return [name for name in self.nodes if name]

    def shape(self, name: str) -> list[int]:
        return self.nodes[name]["shape"]

    def rows_per_chunk(self, name: str) -> int:
        return self.nodes[name]["chunk_grid"]["configuration"]["chunk_shape"][0]

    def damage(self, key: str, fault: str = "") -> Damage:
        """Make the error for a file of this group."""
        return Damage(self.folder / key, fault, self.repairable)

    def require_metadata(self, name: str) -> None:
        """Raise `Damage` unless a node is listed, and its metadata on the disk is as listed."""
        if name not in self.nodes or not is_same(read_metadata(self.folder / name), self.nodes[name]):
            raise self.damage(join_path(name, METADATA))

    def write_metadata(self, name: str, target: DurableStore) -> None:
        """Write a node's listed metadata to the disk."""
        key = (self.folder / name / METADATA).relative_to(target.root).as_posix()
        target.put(key, json.dumps(self.nodes[name], indent=2).encode())

    def array(self, name: str, target: DurableStore | None = None) -> zarr.Array:
        """Open an array by its listed metadata, to read or, with a `target`, to write."""
        store = target or LocalStore(self.folder, read_only=True)
        path = StorePath(store, (self.folder / name).relative_to(store.root).as_posix())
        metadata: Any = dict(self.nodes[name])
        try:
            # A chunk of fill values is written like any other, so that a missing file always means damage.
            return zarr.Array(zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True}))
        except (ValueError, LookupError, TypeError):
            raise self.damage(join_path(name, METADATA)) from None

    def chunks_of(self, name: str, rows: NDArray | None = None) -> Iterator[tuple[str, range]]:
        """Yield the key and the rows of each chunk of an array or, given `rows`, of each chunk that holds any."""
        shape = self.shape(name)
        if 0 in shape:
            return
        step = self.rows_per_chunk(name)
        n_chunks = -(-shape[0] // step)
        numbers = range(n_chunks) if rows is None else np.unique(rows // step).tolist()
        other_dimensions = ".0" * (len(shape) - 1)
        for number in numbers:
            yield f"{name}/c.{number}{other_dimensions}", range(number * step, min((number + 1) * step, shape[0]))

    def decodes(self, name: str, key: str, rows: range) -> bool:
        """Return whether a chunk is there, and passes Zarr's own checks."""
        try:
            with zarr_defaults():
                self.array(name)[rows.start : rows.stop]
        except (RuntimeError, ValueError, OSError):
            return False
        # Zarr reads a lost chunk as fill values.
        return (self.folder / key).exists()

    def _is_sound(self, name: str, key: str, rows: range, is_changing: bool) -> bool:
        listed = self.checksums.get(key)
        if is_changing and listed != SPOILT:
            return self.decodes(name, key, rows)
        return listed is not None and checksum(self.folder / key) == listed

    def bad_chunks(self, name: str, rows: NDArray | None = None, changing: NDArray | None = None) -> dict[str, range]:
        """Find the damaged chunks of an array, or of some of its `rows`. Returns the rows of each, by key.

        `changing` has the rows that the journal is rewriting. Their chunks may be old or new, so they need only decode.
        """
        changing_keys = {} if changing is None else dict(self.chunks_of(name, changing))
        return {
            key: chunk_rows
            for key, chunk_rows in self.chunks_of(name, rows)
            if not self._is_sound(name, key, chunk_rows, key in changing_keys)
        }

    def require_sound(self, name: str, rows: NDArray | None = None, changing: NDArray | None = None) -> None:
        """Raise `Damage` for the first of `bad_chunks`, if there are any."""
        bad_keys = list(self.bad_chunks(name, rows, changing))
        if bad_keys:
            raise self.damage(bad_keys[0])

    def mark_spoilt(self, key: str) -> None:
        """Remember that a chunk is damaged, for a later repair."""
        self.checksums[key] = SPOILT

    def read(self, name: str, rows: NDArray | None = None, changing: NDArray | None = None) -> NDArray:
        """Read an array, or some of its rows, once their chunks are known to be sound."""
        with zarr_defaults():
            array = self.array(name)
            self.require_sound(name, rows, changing)
            try:
                return np.asarray(array[...] if rows is None else array.oindex[rows])
            except (RuntimeError, ValueError, OSError) as error:
                raise self.damage(name, f"cannot be read ({error})") from None


class ScannedListing(Listing):
    """A group that no manifest lists. Its metadata is taken from the disk, and its chunks need only decode."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, scan_nodes(folder))

    def _is_sound(self, name: str, key: str, rows: range, is_changing: bool) -> bool:
        return self.decodes(name, key, rows)

    def mark_spoilt(self, key: str) -> None:
        """With no manifest to remember the damage in, and no repair, the write must stop."""
        raise self.damage(key)
