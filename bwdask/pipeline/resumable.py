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


@dataclass(frozen=True)
class TaskLog:
    """A file of results. `context` is plain data that holds whatever they depend on beside the tasks' arguments."""

    path: Path
    context: Any = None

    def _digest(self, task: Task) -> str:
        """A name for all that a task's result depends on. Another version of the program might give another result."""
        described = [self.context, package_versions(), task.function.__name__, task.arguments]
        return hashlib.sha256(_as_json(described).encode()).hexdigest()

    def record(self, task: Task, result: Any) -> Any:
        """Log a result. Returns it as it will be read back, so that a fresh one has the types of a resumed one."""
        line = _as_json({self._digest(task): result})
        with writing(self.path.parent), open(self.path, "ab") as log:
            log.write(b"\n" + sealed(line.encode()))
        (logged,) = json.loads(line).values()
        return logged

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
        quiet: bool = False,
    ) -> dict[Any, Any]:
        """Each task's result, by key, as lists and numbers. The pool is opened only if some are not in the log.

        `what` names the tasks in messages, in the plural. `reserve` and `kind` are as in `Pool.stream`.
        Unless `quiet`, the user is told of results that are in the log already.
        """
        all_groups = [list(group) for group in groups]
        tasks = {task.key: task for group in all_groups for task in group}
        digests = {key: self._digest(task) for key, task in tasks.items()}
        results = self._read()
        groups_left = [[task for task in group if digests[task.key] not in results] for group in all_groups]
        n_left = sum(map(len, groups_left))
        if n_left < len(digests) and not quiet:
            say(f"Resuming: {len(digests) - n_left:,} of {len(digests):,} {what} are done already.")
        if n_left:
            with open_pool() as pool:
                for key, result in counted(pool.map(groups_left, reserve, kind), n_left, what):
                    results[digests[key]] = self.record(tasks[key], result)
        return {key: results[digest] for key, digest in digests.items()}

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
