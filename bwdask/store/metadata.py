"""Zarr's metadata files, read as plain JSON so that a damaged file can be named and restored.

Zarr calls a group or an array a node. Here a node's path is relative to the store, and the root's path is "".
"""

import json
from pathlib import Path
from typing import Any

METADATA = "zarr.json"
Metadata = dict[str, Any]


def join_path(group: str, name: str) -> str:
    """Return the path of an array, or of the group itself if `name` is ""."""
    return f"{group}/{name}".strip("/")


def split_path(path: str) -> tuple[str, str]:
    """Return the group and the name of an array."""
    group, _, name = path.rpartition("/")
    return group, name


def read_metadata(node: Path) -> Metadata | None:
    """Read the metadata of a group or an array from the disk. Returns None if it is missing or makes no sense."""
    try:
        metadata = json.loads((node / METADATA).read_bytes())
    except (OSError, ValueError):
        return None
    is_node = isinstance(metadata, dict) and "node_type" in metadata and isinstance(metadata.get("attributes"), dict)
    return metadata if is_node else None


def consolidated(store: Path) -> dict[str, Metadata]:
    """Return the root's copy of all other metadata, by path, which is what plain xarray reads. Empty if damaged."""
    root = read_metadata(store) or {}
    copies = root.get("consolidated_metadata")
    if not isinstance(copies, dict) or not isinstance(copies.get("metadata"), dict):
        return {}
    has_usual_header = copies.get("kind") == "inline" and copies.get("must_understand") is False
    return copies["metadata"] if has_usual_header else {}


def own_part(metadata: Metadata) -> Metadata:
    """Return a node's metadata without its copies of its children's."""
    return {key: value for key, value in metadata.items() if key != "consolidated_metadata"}


def canonical(metadata: Metadata) -> str:
    """Return metadata as text that can be compared. The dictionaries cannot, since a NaN differs from itself."""
    return json.dumps(metadata, sort_keys=True)


def is_same(found: Metadata | None, wanted: Metadata) -> bool:
    """Return whether a node's own metadata is as wanted."""
    return isinstance(found, dict) and canonical(own_part(found)) == canonical(own_part(wanted))
