"""Changes to many arrays that take effect together or not at all.

A change is first saved in one file, the journal. It is then applied to the arrays, and the journal is removed. Applying
a change twice does no harm, so after a crash the next writer applies it again. Until then, readers take the changed
values from the journal.
"""

import io
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from bwdask.store.files import Damage, DurableStore, remove_file, replace_file, sealed, writing
from bwdask.store.format_versions import format_of
from bwdask.store.listing import Listing
from bwdask.store.metadata import split_path

JOURNAL = ".journal"
# The indices of some rows of an array, and their new values. A scalar value is written to all those rows.
Rows = tuple[NDArray, NDArray]


def _write_rows(listing: Listing, name: str, numbers: NDArray, values: NDArray, target: DurableStore) -> None:
    """Write some rows of an array. A damaged chunk is left as it is, and is marked for a repair."""
    is_sound = np.ones(numbers.size, bool)
    for key, chunk_rows in listing.bad_chunks(name, numbers, changing=numbers).items():
        listing.mark_spoilt(key)
        is_sound &= (numbers < chunk_rows.start) | (numbers >= chunk_rows.stop)
    if is_sound.any():
        listing.array(name, target).oindex[numbers[is_sound]] = values[is_sound] if values.ndim else values.item()


def _write_whole(listing: Listing, name: str, values: NDArray, target: DurableStore) -> None:
    """Write all of an array, whose shape may change."""
    if listing.shape(name) != list(values.shape):
        listing.nodes[name]["shape"] = list(values.shape)
        listing.write_metadata(name, target)
    listing.array(name, target)[...] = values


@dataclass
class Change:
    """One change to the groups that the search writes. The steps after a search do not use the journal.

    Attributes
    ----------
    generation
        The number of changes that the store has had, counting this one. A reader compares it before and after
        reading, to learn whether the store changed meanwhile.
    rows
        New rows of arrays, by path.
    whole
        New contents of the root's arrays, by name.
    attrs
        New values of attributes, by group.
    """

    generation: int
    rows: dict[str, Rows] = field(default_factory=dict)
    whole: dict[str, NDArray] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)

    def _to_bytes(self) -> bytes:
        header = {"generation": self.generation, "rows": [*self.rows], "whole": [*self.whole], "attrs": self.attrs}
        arrays: dict[str, Any] = {f"whole:{name}": values for name, values in self.whole.items()}
        for path, (numbers, values) in self.rows.items():
            arrays[f"at:{path}"] = numbers
            arrays[f"rows:{path}"] = values
        buffer = io.BytesIO()
        np.savez(buffer, header=json.dumps(header), **arrays)
        return buffer.getvalue()

    @classmethod
    def _from_bytes(cls, content: bytes) -> Self:
        arrays = np.load(io.BytesIO(content))
        header = json.loads(arrays["header"].item())
        rows = {path: (arrays[f"at:{path}"], arrays[f"rows:{path}"]) for path in header["rows"]}
        whole = {name: arrays[f"whole:{name}"] for name in header["whole"]}
        return cls(header["generation"], rows, whole, header["attrs"])

    @classmethod
    def pending(cls, store: Path) -> Self | None:
        """Return the change that a writer is applying, or was applying when it died."""
        try:
            sealed_content = (store / JOURNAL).read_bytes()
        except FileNotFoundError:
            return None
        store_format = format_of(store)
        damage = Damage(store / JOURNAL, repairable=store_format.is_repairable)
        content = store_format.unseal_journal(sealed_content)
        if content is None:
            raise damage
        try:
            return cls._from_bytes(content)
        except (BadZipFile, EOFError, ValueError, LookupError, RuntimeError, OSError):
            raise damage from None

    def commit(self, store: Path) -> None:
        """Save the change as the journal, and apply it."""
        # Verify the checksums first. While a journal exists, the chunks that it changes may be old or new, so their
        # checksums are not compared, and a stale chunk would go unnoticed.
        store_format = format_of(store)
        for path, (numbers, _) in self.rows.items():
            group, name = split_path(path)
            store_format.listing(group).require_sound(name, numbers)
        with writing(store):
            replace_file(store / JOURNAL, sealed(self._to_bytes()))
        self.apply(store)

    def apply(self, store: Path) -> None:
        """Write the change to the arrays and attributes, and remove the journal."""
        store_format = format_of(store)
        new_attrs = dict(self.attrs)
        new_attrs["tiles"] = self.attrs.get("tiles", {}) | {"generation": self.generation}
        with writing(store) as target:
            for path, (numbers, values) in self.rows.items():
                group, name = split_path(path)
                _write_rows(store_format.listing(group), name, numbers, values, target)
            for name, values in self.whole.items():
                _write_whole(store_format.listing(""), name, values, target)
            for group, attrs in new_attrs.items():
                listing = store_format.listing(group)
                listing.attrs.update(attrs)
                listing.write_metadata("", target)
            store_format.record_change(target)
            remove_file(store / JOURNAL)

    def read_after(self, listing: Listing, path: str) -> NDArray:
        """Read an array as it will be after this change, however much of the change has been applied."""
        if path in self.whole:
            return self.whole[path]
        _, name = split_path(path)
        if path not in self.rows:
            return listing.read(name)
        numbers, new_values = self.rows[path]
        values = listing.read(name, changing=numbers)
        values[numbers] = new_values
        return values
