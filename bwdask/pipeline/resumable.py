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
from bwdask.versions import package_versions


def _as_json(value: Any) -> str:
    return json.dumps(value, default=lambda array: array.tolist())


def _digest(task: Task, context: str) -> str:
    """A name for all that a task's result depends on."""
    return hashlib.sha256(_as_json([context, task.function.__name__, task.arguments]).encode()).hexdigest()


@dataclass(frozen=True)
class TaskLog:
    """A file of results. `context` is plain data that holds whatever they depend on beside the tasks' arguments."""

    path: Path
    context: Any = None

    def _read(self) -> dict[str, Any]:
        """The logged results, by their tasks' digests."""
        content = self.path.read_bytes() if self.path.exists() else b""
        lines = [unsealed(line) for line in content.splitlines() if line]
        if None in lines:
            warn(
                f"{lines.count(None):,} result(s) in {self.path} are cut short, or fail their checksum. "
                "They are computed again."
            )
        results: dict[str, Any] = {}
        for line in filter(None, lines):
            results |= json.loads(line)
        return results

    def compute(
        self,
        groups: Iterable[Iterable[Task]],
        what: str,
        open_pool: Callable[[], AbstractContextManager[Pool]],
        reserve: int = 0,
        kind: str = "",
    ) -> dict[Any, Any]:
        """Each task's result, by key, as lists and numbers. The pool is opened only if some are not in the log.

        `what` names the tasks in messages, in the plural. `reserve` and `kind` are as in `Pool.stream`.
        """
        all_groups = [list(group) for group in groups]
        # Another version of the program might give another result.
        context = _as_json([self.context, package_versions()])
        digests = {task.key: _digest(task, context) for group in all_groups for task in group}
        results = self._read()
        groups_left = [[task for task in group if digests[task.key] not in results] for group in all_groups]
        n_left = sum(map(len, groups_left))
        if n_left < len(digests):
            say(f"Resuming: {len(digests) - n_left:,} of {len(digests):,} {what} are done already.")
        if n_left:
            with open_pool() as pool:
                for key, result in counted(pool.map(groups_left, reserve, kind), n_left, what):
                    line = _as_json({digests[key]: result})
                    with writing(self.path.parent), open(self.path, "ab") as log:
                        log.write(b"\n" + sealed(line.encode()))
                    # Read back, so that a fresh result has the same types as a resumed one.
                    results |= json.loads(line)
        return {key: results[digest] for key, digest in digests.items()}

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
