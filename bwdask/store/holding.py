"""Becoming a store's only writer."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bwdask.store.groups import recover_groups
from bwdask.store.journal import Change
from bwdask.store.locking import locked
from bwdask.store.mending import mend_records
from bwdask.store.reading import StorePath, existing_store


@contextmanager
def holding(store: StorePath, mend: bool = False) -> Iterator[Path]:
    """Lock an existing store, and finish any change that a dead writer left half applied.

    With `mend`, its damaged metadata is put right first, and the caller must then see to `repair_results`.
    """
    path = existing_store(store)
    with locked(path):
        recover_groups(path)
        if mend:
            mend_records(path)
        if change := Change.pending(path):
            change.apply(path)
        yield path
