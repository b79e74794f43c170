"""Becoming a store's only writer."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bwdask.store.files import locked
from bwdask.store.groups import recover_groups
from bwdask.store.journal import Change
from bwdask.store.reading import StorePath, existing_store


@contextmanager
def holding(store: StorePath) -> Iterator[Path]:
    """Lock an existing store, and finish any change that a dead writer left half applied."""
    path = existing_store(store)
    with locked(path):
        if change := Change.pending(path):
            change.apply(path)
        recover_groups(path)
        yield path
