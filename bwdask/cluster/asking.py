"""How a task gets from the driver what its own machine lacks."""

from collections.abc import Callable, Hashable, Sequence

Supplier = Callable[[list], list[bytes]]
_line: Callable[[Supplier, list], list[bytes]] | None = None


def connect(line: Callable[[Supplier, list], list[bytes]]) -> None:
    global _line
    _line = line


def can_ask() -> bool:
    """Whether this process is a worker's sandbox."""
    return _line is not None


def ask(supplier: Supplier, keys: Sequence[Hashable]) -> list[bytes]:
    """`supplier(keys)` as the driver computes it: a parcel for each key, of a few MB in all.

    The worker keeps the parcels, and the driver is asked only for those that it lacks.
    """
    assert _line is not None
    return _line(supplier, list(keys))
