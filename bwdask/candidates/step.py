"""What the steps after a search share: the locked store, its job, and tasks whose results outlive a crash.

The steps are the commands `statistics`, `candidates`, `followup` and `limits`.
"""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection, Resources
from bwdask.cluster.pool import pool_on
from bwdask.cluster.termination import exit_on_termination
from bwdask.console import warn
from bwdask.data.loading import BarycentredSource, barycentre_source, cut_dataset
from bwdask.errors import InputError
from bwdask.job import Job, prepare
from bwdask.pipeline.resumable import TaskLog
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from bwdask.store.provenance import joins_sfts, require_same, stored_search, with_stored_noise_estimate
from bwdask.store.reading import StorePath, group_attrs


@dataclass
class Step:
    """A step at work on a locked store. Its result goes in `group`, and `cleanup` is closed when it ends."""

    path: Path
    group: str
    resources: Resources
    cleanup: ExitStack

    @cached_property
    def _connection(self) -> Connection:
        """The connection to the workers. It is made on first use and kept, so a step waits in a batch queue once."""
        self.cleanup.enter_context(exit_on_termination())
        return self.cleanup.enter_context(self.resources.connect(self.path))

    @cached_property
    def barycentred(self) -> BarycentredSource:
        """The search's data, before they are cut into segments."""
        return barycentre_source(stored_search(self.path), joins_sfts(self.path))

    @cached_property
    def job(self) -> Job:
        """The stored search, prepared again. It is refused if its data have changed since."""
        search = stored_search(self.path)
        job = with_stored_noise_estimate(self.path, prepare(search, cut_dataset(search, self.barycentred)))
        require_same(self.path, job)
        return job

    @property
    def _log(self) -> TaskLog:
        return TaskLog(self.path / f".{self.group}.unfinished")

    def compute(self, groups: Iterable[Iterable[Task]], what: str, shared: Any = None) -> dict[Any, Any]:
        """Run tasks on the workers, and return each task's result by its key, as JSON's lists and numbers.

        Tasks that an interrupted call finished are not repeated. `what` names the tasks in messages. Each task's
        function gets `shared` as its first argument, which by default is the job.
        """
        return self._log.compute(groups, what, lambda: pool_on(self._connection, shared or self.job), kind=self.group)

    def discard_log(self) -> None:
        """Forget the finished tasks, so that the next call computes them again."""
        self._log.discard()

    def save(self, result: xr.Dataset, group: str | None = None) -> xr.Dataset:
        """Store a result, with the number of finished tiles that it rests on.

        Without a `group`, this is the step's own and final result, and the log of its tasks is deleted.
        """
        result.attrs["n_tiles_done"] = group_attrs(self.path)["n_tiles_done"]
        write_group(self.path, group or self.group, result)
        if group is None:
            self.discard_log()
        return result


@contextmanager
def open_step(store: StorePath, group: str, resources: Resources) -> Iterator[Step]:
    """Lock a store for the step that writes `group`, and warn if its search is incomplete or failed its check."""
    with holding(store) as path, ExitStack() as cleanup:
        attrs = group_attrs(path)
        if not attrs["n_tiles_done"]:
            raise InputError(f"{store} holds no results yet. Run its search first.")
        if not attrs["complete"]:
            warn(f"The search is incomplete: this rests on {attrs['n_tiles_done']:,} of {attrs['n_tiles']:,} tiles.")
        if attrs["self_check"] == "failed":
            warn("The search failed its self-check against LAL: do not trust what follows from it.")
        yield Step(path, group, resources, cleanup)
