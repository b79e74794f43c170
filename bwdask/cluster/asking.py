"""How a task gets from the driver what its own machine lacks. `supplies.py` carries the question and the answer."""

from collections.abc import Callable, Hashable, Sequence

# A function of the driver's, from a list of keys to the bytes that each names.
Supplier = Callable[[list], list[bytes]]
# A sandbox sets this to its way of calling a supplier.
line_to_driver: Callable[[Supplier, list], list[bytes]] | None = None


def can_ask() -> bool:
    """Whether this process is a worker's sandbox."""
    return line_to_driver is not None


def ask(supplier: Supplier, keys: Sequence[Hashable]) -> list[bytes]:
    """Have the driver compute `supplier(keys)`, a few MB in all. The worker caches the answer for each key."""
    assert line_to_driver is not None
    return line_to_driver(supplier, list(keys))
