"""Tasks whose results are logged as they come, so that an interrupted call does not repeat them."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import say, warn
from bwdask.monitor.terminal import counted
from bwdask.store.files import sealed, unsealed, writing


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


@dataclass(frozen=True)
class TaskLog:
    """A file of results. `context` is plain data that holds whatever they depend on beside the tasks' arguments."""

    path: Path
    context: Any = None

    def _finished(self) -> dict[str, Any]:
        lines = [unsealed(line) for line in self.path.read_bytes().splitlines() if line] if self.path.exists() else []
        if spoilt := lines.count(None):
            warn(f"{spoilt:,} result(s) in {self.path} are cut short, or fail their checksum. They are computed again.")
        return {name: result for line in filter(None, lines) for name, result in json.loads(line).items()}

    def compute(
        self,
        groups: Iterable[Iterable[Task]],
        what: str,
        open_pool: Callable[[], AbstractContextManager[Pool]],
        reserve: int = 0,
    ) -> dict[Any, Any]:
        """Each task's result, by key, as lists and numbers. The pool is opened only if some are not in the log."""
        listed, context = [list(group) for group in groups], _as_json(self.context)
        names = {
            task.key: hashlib.sha256(_as_json([context, task.function.__name__, task.arguments]).encode()).hexdigest()
            for group in listed
            for task in group
        }
        finished = self._finished()
        left = [[task for task in group if names[task.key] not in finished] for group in listed]
        count = sum(map(len, left))
        if count < len(names):
            say(f"Resuming: {len(names) - count:,} of {len(names):,} {what} are done already.")
        if count:
            with open_pool() as pool:
                for key, result in counted(pool.map(left, reserve), count, what):
                    line = _as_json({names[key]: result})
                    with writing(self.path.parent), open(self.path, "ab") as log:
                        log.write(b"\n" + sealed(line.encode()))
                    finished.update(json.loads(line))
        return {key: finished[name] for key, name in names.items()}

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
