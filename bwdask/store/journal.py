"""Changes to many arrays that take effect together or not at all.

A change is first saved whole as the journal, then applied, then removed. Applying it twice does no
harm, so after a crash the next writer applies it again, and readers lay it over what they read.
"""

import io
import json
from dataclasses import dataclass, field
from functools import cache, partial
from pathlib import Path
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from bwdask.store.files import Damage, DurableStore, consolidate, remove_file, replace_file, sealed, unsealed, writing
from bwdask.store.manifest import MANIFEST, SPOILT, Listing, Manifest, listing_of
from bwdask.store.schema import rank_dimension

JOURNAL = ".journal"


def _write_rows(listing: Listing, name: str, rows: NDArray, values: NDArray, target: DurableStore) -> None:
    """A damaged chunk is left as it is, and stays known as such, for a repair."""
    sound = np.ones(rows.size, bool)
    for key, held in listing.bad_chunks(name, rows, changing=rows).items():
        if listing.chunks is None:
            raise listing.damage(key)
        listing.chunks[key] = SPOILT
        sound &= (rows < held.start) | (rows >= held.stop)
    if sound.any():
        listing.array(name, target).oindex[rows[sound]] = values[sound] if values.ndim else values.item()


def _write_whole(listing: Listing, name: str, values: NDArray, target: DurableStore) -> None:
    if listing.nodes[name]["shape"] != list(values.shape):
        listing.nodes[name]["shape"] = list(values.shape)
        listing.write_metadata(name, target)
    listing.array(name, target)[...] = values


def _name_ranks(manifest: Manifest, target: DurableStore) -> None:
    bands, (length,) = manifest.groups["bands"], manifest.groups[""].nodes["freq"]["shape"]
    for name in bands.arrays:
        dimensions, size = bands.nodes[name]["dimension_names"], bands.nodes[name]["shape"][-1]
        if dimensions[-1].endswith("rank") and dimensions[-1] != (wanted := rank_dimension("bands", size == length)):
            dimensions[-1] = wanted
            bands.write_metadata(name, target)


@dataclass
class Change:
    """New `rows` (indices, values) of some arrays, `whole` new contents of others, and new `attrs` of groups.

    The values of `rows` may be a single one, for all.
    """

    generation: int
    rows: dict[str, tuple[NDArray, NDArray]] = field(default_factory=dict)
    whole: dict[str, NDArray] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)

    @classmethod
    def pending(cls, store: Path) -> Self | None:
        """The change that a writer is applying, or was applying when it died."""
        try:
            content = (store / JOURNAL).read_bytes()
        except FileNotFoundError:
            return None
        # The first release sealed no journal, and relied on the checksums of a zip file.
        is_sealed = (store / MANIFEST).exists()
        try:
            saved = np.load(io.BytesIO(unsealed(content) or (b"" if is_sealed else content)))
            header = json.loads(saved["header"].item())
            rows = {name: (saved[f"at:{name}"], saved[f"rows:{name}"]) for name in header["rows"]}
            whole = {name: saved[f"whole:{name}"] for name in header["whole"]}
        except (BadZipFile, EOFError, ValueError, LookupError, RuntimeError, OSError):
            raise Damage(store / JOURNAL, repairable=is_sealed) from None
        return cls(header["generation"], rows, whole, header["attrs"])

    def commit(self, store: Path) -> None:
        listings = cache(partial(listing_of, store))
        # Once the journal is there, an older chunk could not be told from one that is half way through the change.
        for path, (rows, _) in self.rows.items():
            group, _, name = path.rpartition("/")
            for key in listings(group).bad_chunks(name, rows):
                raise listings(group).damage(key)
        header = {"generation": self.generation, "rows": [*self.rows], "whole": [*self.whole], "attrs": self.attrs}
        arrays: dict[str, Any] = {f"whole:{name}": values for name, values in self.whole.items()}
        for name, (indices, values) in self.rows.items():
            arrays |= {f"at:{name}": indices, f"rows:{name}": values}
        buffer = io.BytesIO()
        np.savez(buffer, header=json.dumps(header), **arrays)
        with writing(store):
            replace_file(store / JOURNAL, sealed(buffer.getvalue()))
        self.apply(store)

    def apply(self, store: Path) -> None:
        manifest = Manifest.of(store)
        listings = manifest.groups.__getitem__ if manifest else cache(partial(listing_of, store))
        with writing(store) as target:
            for path, (rows, values) in self.rows.items():
                group, _, name = path.rpartition("/")
                _write_rows(listings(group), name, rows, values, target)
            for name, values in self.whole.items():
                _write_whole(listings(""), name, values, target)
            if manifest:
                _name_ranks(manifest, target)
            tiles = self.attrs.get("tiles", {}) | {"generation": self.generation}
            for group, attrs in (self.attrs | {"tiles": tiles}).items():
                listings(group).attrs.update(attrs)
                listings(group).write_metadata("", target)
            consolidate(target)
            if manifest:
                manifest.save(target)
            remove_file(store / JOURNAL)

    def overlay(self, name: str, values: NDArray) -> NDArray:
        """An array as it is after this change."""
        if name in self.rows:
            values[self.rows[name][0]] = self.rows[name][1]
        return self.whole.get(name, values)
