"""The manifest: a file that lists the metadata of each group and array, and the CRC-32 of each chunk.

Zarr's own checksum shows a changed chunk. It does not show a lost chunk, an older chunk, or changed metadata. The
root's manifest covers what the search writes. A group that is written whole has its own, which moves with it.
"""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from bwdask.store.files import Damage, DurableStore, sealed, unsealed
from bwdask.store.listing import Listing, scan_nodes
from bwdask.store.metadata import join_path, split_path

MANIFEST = "manifest"
# The groups that the root's manifest lists.
SEARCH_GROUPS = ("", "bands", "peaks", "tiles", "segments", "provenance")


@dataclass
class Manifest:
    """The manifest of a folder.

    Attributes
    ----------
    folder
        A store, or a group that is written whole.
    groups
        The listing of each group, with the folder itself as "".
    added
        The names of the groups that have a manifest of their own.
    """

    folder: Path
    groups: dict[str, Listing]
    added: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path, repairable: bool = True) -> Self:
        """Read a folder's manifest. Raises `Damage` if it is missing or has changed."""
        try:
            content = unsealed((folder / MANIFEST).read_bytes())
        except OSError:
            content = None
        if content is None:
            raise Damage(folder / MANIFEST, repairable=repairable)
        saved = json.loads(content)
        groups = {}
        for name, (nodes, checksums) in saved["groups"].items():
            groups[name] = Listing(folder / name, nodes, checksums, repairable)
        return cls(folder, groups, saved["added"])

    @classmethod
    def begin(cls, target: DurableStore, groups: tuple[str, ...] = ("",)) -> None:
        """Write the first manifest of groups that were just made through `target`."""
        listings = {name: Listing(target.root / name, scan_nodes(target.root / name)) for name in groups}
        cls(target.root, listings).save(target)

    def save(self, target: DurableStore) -> None:
        """Take in the checksums of the chunks that were written through `target`, and write the manifest."""
        for key, crc in target.written.items():
            file = target.root / key
            if not file.name.startswith("c.") or not file.is_relative_to(self.folder):
                continue
            group, array = split_path(file.parent.relative_to(self.folder).as_posix())
            if group in self.groups:
                self.groups[group].checksums[join_path(array, file.name)] = crc

        groups = {name: (listing.nodes, listing.checksums) for name, listing in self.groups.items()}
        content = json.dumps({"groups": groups, "added": self.added}).encode()
        target.put((self.folder / MANIFEST).relative_to(target.root).as_posix(), sealed(content))
