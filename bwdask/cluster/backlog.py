"""Tasks that Dask has not been given yet."""

from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator
from typing import Any, NamedTuple


class Task(NamedTuple):
    """The call `function(shared, *arguments)`, where `shared` is the pool's object. `key` names its result."""

    key: Hashable
    function: Callable[..., Any]
    arguments: tuple


class Backlog:
    """`size` tasks, generated lazily, in groups that share data. A worker is offered one group until it runs out."""

    def __init__(self, groups: Iterable[Iterable[Task]], size: int) -> None:
        self.size = size
        self.returned: deque[Task] = deque()
        self._new_groups = map(iter, groups)
        self._group_of: dict[str, Iterator[Task]] = {}
        self._orphaned_groups: list[Iterator[Task]] = []

    def take(self, worker: str) -> Task:
        """The next task for a worker. Call it only while `size` is above 0."""
        self.size -= 1
        if self.returned:
            return self.returned.popleft()
        while True:
            if worker not in self._group_of:
                self._group_of[worker] = self._next_group()
            for task in self._group_of[worker]:
                return task
            del self._group_of[worker]

    def _next_group(self) -> Iterator[Task]:
        """A departed worker's group, or else a new group, or else a share in each other worker's group in turn."""
        group = self._orphaned_groups.pop() if self._orphaned_groups else next(self._new_groups, None)
        if group is None:
            other_worker = next(iter(self._group_of))
            group = self._group_of.pop(other_worker)
            self._group_of[other_worker] = group
        return group

    def keep_only(self, workers: Collection[str]) -> None:
        """Free the groups of all other workers."""
        departed = [worker for worker in self._group_of if worker not in workers]
        self._orphaned_groups += [self._group_of.pop(worker) for worker in departed]

    def put_back(self, tasks: list[Task]) -> None:
        self.size += len(tasks)
        self.returned += tasks
