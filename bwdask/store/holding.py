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
    """Lock an existing store, finish any change that a dead writer left half applied, and yield the store's path.

    With `mend`, damaged metadata is restored first. The caller must then call `repair_results`.
    """
    path = existing_store(store)
    with locked(path):
        recover_groups(path)
        if mend:
            mend_records(path)
        unfinished = Change.pending(path)
        if unfinished:
            unfinished.apply(path)
        yield path
