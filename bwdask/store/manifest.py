"""What a store should hold: the metadata of each group and array, and the CRC-32 of each chunk's file.

Zarr's own checksum shows a changed chunk. It does not show a lost one, an older one, or changed metadata. The root's
manifest covers what the search writes. A group that is written whole has its own, which moves with it.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import LocalStore, StorePath

from bwdask.store.files import Damage, DurableStore, sealed, unsealed
from bwdask.store.settings import zarr_defaults

MANIFEST, METADATA = "manifest", "zarr.json"
SEARCH_GROUPS = ("", "bands", "peaks", "tiles", "segments", "provenance")
# In place of a chunk's CRC: it is known to be wrong.
SPOILT = -1
Metadata = dict[str, Any]


def read_metadata(node: Path) -> Metadata | None:
    """A group's or an array's, as it is on the disk. None if it cannot be read."""
    try:
        metadata = json.loads((node / METADATA).read_bytes())
    except (OSError, ValueError):
        return None
    is_node = isinstance(metadata, dict) and "node_type" in metadata and isinstance(metadata.get("attributes"), dict)
    return metadata if is_node else None


def consolidated(store: Path) -> dict[str, Metadata]:
    """The root's copy of all other metadata, by path, which is what plain xarray reads."""
    copies = (read_metadata(store) or {}).get("consolidated_metadata")
    is_sound = isinstance(copies, dict) and (copies.get("kind"), copies.get("must_understand")) == ("inline", False)
    return copies["metadata"] if copies and is_sound and isinstance(copies.get("metadata"), dict) else {}


def own_part(metadata: Metadata) -> Metadata:
    return {key: value for key, value in metadata.items() if key != "consolidated_metadata"}


def canonical(metadata: Metadata) -> str:
    """For comparing, as a NaN differs from itself."""
    return json.dumps(metadata, sort_keys=True)


def is_same(found: Metadata | None, wanted: Metadata) -> bool:
    return isinstance(found, dict) and canonical(own_part(found)) == canonical(own_part(wanted))


def _is_node(folder: Path) -> bool:
    return (folder / METADATA).exists() or any(folder.glob("c.*"))


def checksum(file: Path) -> int | None:
    try:
        return zlib.crc32(file.read_bytes())
    except OSError:
        return None


@dataclass
class Listing:
    """One group. `nodes` has its metadata under "", and each array's under its name. Format 1 has no `chunks`.

    Every array is cut into chunks along its first dimension alone.
    """

    folder: Path
    nodes: dict[str, Metadata]
    chunks: dict[str, int] | None = None
    repairable: bool = False

    @classmethod
    def scan(cls, folder: Path) -> Self:
        """The group as it is on the disk."""
        nodes = {}
        children = sorted(one.name for one in folder.glob("[!.]*") if _is_node(one))
        for name in ("", *children):
            if (metadata := read_metadata(folder / name)) is None:
                raise Damage(folder / name / METADATA, repairable=False)
            if not name or metadata["node_type"] != "group":
                nodes[name] = own_part(metadata)
        return cls(folder, nodes)

    @property
    def attrs(self) -> dict[str, Any]:
        return self.nodes[""]["attributes"]

    @property
    def arrays(self) -> list[str]:
        return [name for name in self.nodes if name]

    def damage(self, key: str, fault: str = "") -> Damage:
        return Damage(self.folder / key, fault, self.repairable)

    def require_metadata(self, name: str) -> None:
        if name not in self.nodes or not is_same(read_metadata(self.folder / name), self.nodes[name]):
            raise self.damage(f"{name}/{METADATA}".lstrip("/"))

    def array(self, name: str, target: DurableStore | None = None) -> zarr.Array:
        """To read, or to write through `target`. A chunk of fill values is written like any other."""
        store = target or LocalStore(self.folder, read_only=True)
        path = StorePath(store, (self.folder / name).relative_to(store.root).as_posix())
        metadata: Any = dict(self.nodes[name])
        try:
            return zarr.Array(zarr.AsyncArray(metadata, path, config={"write_empty_chunks": True}))
        except (ValueError, LookupError, TypeError):
            raise self.damage(f"{name}/{METADATA}") from None

    def chunks_of(self, name: str, rows: NDArray | None = None) -> Iterator[tuple[str, range]]:
        """The file and the rows of each of an array's chunks, or of those that hold some of `rows`."""
        metadata = self.nodes[name]
        shape, step = metadata["shape"], metadata["chunk_grid"]["configuration"]["chunk_shape"][0]
        firsts = range(0, shape[0], step) if rows is None else (np.unique(rows // step) * step).tolist()
        for first in firsts if all(shape) else ():
            yield f"{name}/c.{first // step}{'.0' * (len(shape) - 1)}", range(first, min(first + step, shape[0]))

    def decodes(self, name: str, key: str, rows: range) -> bool:
        """Whether a chunk is there, and passes Zarr's own checks. Zarr takes a lost one for fill values."""
        try:
            with zarr_defaults():
                self.array(name)[rows.start : rows.stop]
        except (RuntimeError, ValueError, OSError):
            return False
        return (self.folder / key).exists()

    def bad_chunks(self, name: str, rows: NDArray | None = None, changing: NDArray | None = None) -> dict[str, range]:
        """Those that are not as listed. One that holds rows which are `changing` may be the old or the new."""
        unsure = set() if changing is None else {key for key, _ in self.chunks_of(name, changing)}

        def is_sound(key: str, held: range) -> bool:
            if self.chunks is None or (key in unsure and self.chunks.get(key) != SPOILT):
                return self.decodes(name, key, held)
            return checksum(self.folder / key) == self.chunks.get(key, SPOILT)

        return {key: held for key, held in self.chunks_of(name, rows) if not is_sound(key, held)}

    def read(self, name: str, rows: NDArray | None = None, changing: NDArray | None = None) -> NDArray:
        """An array, or some of its rows, once their chunks are known to be sound."""
        with zarr_defaults():
            array = self.array(name)
            for key in self.bad_chunks(name, rows, changing):
                raise self.damage(key)
            try:
                return np.asarray(array[...] if rows is None else array.oindex[rows])
            except (RuntimeError, ValueError, OSError) as error:
                raise self.damage(name, f"cannot be read ({error})") from None

    def write_metadata(self, name: str, target: DurableStore) -> None:
        key = (self.folder / name / METADATA).relative_to(target.root).as_posix()
        target.put(key, json.dumps(self.nodes[name], indent=2).encode())


@dataclass
class Manifest:
    """The `groups` in a folder, with itself as "". `added` names those that have a manifest of their own."""

    folder: Path
    groups: dict[str, Listing]
    added: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path, repairable: bool = True) -> Self:
        try:
            content = unsealed((folder / MANIFEST).read_bytes())
        except OSError:
            content = None
        if content is None:
            raise Damage(folder / MANIFEST, repairable=repairable)
        saved = json.loads(content)
        groups = {
            name: Listing(folder / name, nodes, chunks, repairable) for name, (nodes, chunks) in saved["groups"].items()
        }
        return cls(folder, groups, saved["added"])

    @classmethod
    def of(cls, store: Path) -> Self | None:
        """A search's, or None in format 1."""
        if not (store / MANIFEST).exists():
            if (root := read_metadata(store)) is None:
                raise Damage(store / METADATA, repairable=False)
            if root["attributes"].get("format_version") == 1:
                return None
        return cls.read(store)

    @classmethod
    def begin(cls, target: DurableStore, groups: tuple[str, ...] = ("",)) -> None:
        """Write one for groups that were just made through `target`."""
        listings = {name: Listing.scan(target.root / name) for name in groups}
        for listing in listings.values():
            listing.chunks = {}
        cls(target.root, listings).save(target)

    def save(self, target: DurableStore) -> None:
        """Take in the chunks that were written through `target`, and write the manifest."""
        prefix = "" if self.folder == target.root else f"{self.folder.relative_to(target.root).as_posix()}/"
        for path, crc in target.written.items():
            *group, array, file = ("", *path.removeprefix(prefix).split("/"))
            listing = self.groups.get("".join(group))
            if path.startswith(prefix) and file.startswith("c.") and listing and listing.chunks is not None:
                listing.chunks[f"{array}/{file}"] = crc
        groups = {name: (listing.nodes, listing.chunks) for name, listing in self.groups.items()}
        target.put(prefix + MANIFEST, sealed(json.dumps({"groups": groups, "added": self.added}).encode()))


def listing_of(store: Path, group: str) -> Listing:
    manifest = Manifest.of(store)
    if manifest and group in manifest.groups:
        return manifest.groups[group]
    if (store / group / MANIFEST).exists() or (manifest and group in manifest.added):
        return Manifest.read(store / group, repairable=bool(manifest)).groups[""]
    listing = Listing.scan(store / group)
    for path, copy in consolidated(store).items() if group in SEARCH_GROUPS else ():
        parent, _, name = path.rpartition("/")
        if parent == group and copy.get("node_type") == "array" and name not in listing.nodes:
            raise listing.damage(name)
    return listing
