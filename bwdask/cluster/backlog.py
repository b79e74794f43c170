"""Tasks that are not yet submitted, handed out so that workers reuse their data."""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple


class Task(NamedTuple):
    """`function(shared, *arguments)`, where `shared` is the pool's object. `key` names it in the results."""

    key: Hashable
    function: Callable[..., Any]
    arguments: tuple


class Backlog:
    """`size` tasks, generated lazily, in groups that share data. A worker stays with a group while it lasts."""

    def __init__(self, groups: Iterable[Iterable[Task]], size: int) -> None:
        self.size = size
        self._fresh = map(iter, groups)
        self._current: dict[str | None, Iterator[Task]] = {}
        self._departed: list[Iterator[Task]] = []
        self._retries: deque[Task] = deque()

    def take(self, worker: str | None) -> Task:
        """The next task for a worker. Call only while `size` is above 0."""
        self.size -= 1
        if self._retries:
            return self._retries.popleft()
        while True:
            if worker not in self._current:
                self._current[worker] = self._next_group()
            group = self._current[worker]
            if (task := next(group, None)) is not None:
                return task
            del self._current[worker]

    def _next_group(self) -> Iterator[Task]:
        """A departed worker's group, or a new one, or else a share in the others' in turn."""
        if self._departed:
            return self._departed.pop()
        if (group := next(self._fresh, None)) is None:
            other = next(iter(self._current))
            group = self._current[other] = self._current.pop(other)
        return group

    def keep_only(self, live: Collection[str]) -> None:
        """Free the groups of all other workers."""
        self._departed += [self._current.pop(worker) for worker in list(self._current) if worker not in live]

    def put_back(self, task: Task) -> None:
        self.size += 1
        self._retries.append(task)
