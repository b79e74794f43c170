"""Decisions that a worker keeps between its tasks."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Memory(Generic[Value]):
    """Keeps the last `size` values that were computed.

    The cleaner cannot keep them itself, because each task brings a new copy of it.
    """

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, Value] = {}

    def recall(self, key: Hashable, compute: Callable[..., Value], *arguments: Any) -> Value:
        """The value for a key, from `compute(*arguments)` if it is not kept."""
        value = self._values.get(key)
        if value is None:
            value = self._values[key] = compute(*arguments)
            if len(self._values) > self._size:
                self._values.pop(next(iter(self._values)), None)
        return value
