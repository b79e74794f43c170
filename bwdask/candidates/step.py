"""What the steps after a search share: the locked store, its job, and tasks whose results outlive a crash."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import open_pool
from bwdask.cluster.terminal import counted
from bwdask.console import say, warn
from bwdask.data.loading import FollowedSource, cut_dataset, follow_source
from bwdask.errors import InputError
from bwdask.job import Job, prepare
from bwdask.store.files import writing
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from bwdask.store.provenance import require_same, stored_search
from bwdask.store.reading import StorePath, group_attrs


@dataclass
class Step:
    """One step's hold on a store. `group` is where its result goes."""

    path: Path
    group: str
    resources: Resources

    @cached_property
    def followed(self) -> FollowedSource:
        return follow_source(stored_search(self.path))

    @cached_property
    def job(self) -> Job:
        search = stored_search(self.path)
        job = prepare(search, cut_dataset(search, self.followed))
        require_same(self.path, job)
        return job

    @property
    def _log(self) -> Path:
        return self.path / f".{self.group}.unfinished"

    def _finished_before(self) -> dict[str, Any]:
        finished = {}
        for line in self._log.read_bytes().splitlines() if self._log.exists() else ():
            try:
                finished.update(json.loads(line))
            except ValueError:
                # A line cut short by a crash: that task is simply done again.
                continue
        return finished

    def compute(self, groups: Iterable[Iterable[Task]], what: str, shared: Any = None) -> dict[Any, Any]:
        """Each task's result, by key, as lists and numbers. What an interrupted call finished is not repeated."""
        listed = [list(group) for group in groups]
        names = {task.key: _fingerprint(task) for group in listed for task in group}
        finished = self._finished_before()
        left = [[task for task in group if names[task.key] not in finished] for group in listed]
        count = sum(map(len, left))
        if count < len(names):
            say(f"Resuming: {len(names) - count:,} of {len(names):,} {what} are done already.")
        if count:
            with open_pool(self.resources, self.path, shared or self.job, self.job.sample_files) as pool:
                for key, result in counted(pool.map(left), count, what):
                    line = json.dumps({names[key]: result}, default=np.ndarray.tolist)
                    with writing(self.path), open(self._log, "a") as log:
                        log.write(f"\n{line}")
                    finished.update(json.loads(line))
        return {key: finished[name] for key, name in names.items()}

    def save(self, result: xr.Dataset, group: str | None = None) -> xr.Dataset:
        """Store a result, marked with how much of the search it rests on."""
        result.attrs["n_tiles_done"] = group_attrs(self.path)["n_tiles_done"]
        write_group(self.path, group or self.group, result)
        if group is None:
            self._log.unlink(missing_ok=True)
        return result


def _fingerprint(task: Task) -> str:
    text = json.dumps([task.function.__name__, task.arguments], default=np.ndarray.tolist)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


@contextmanager
def open_step(store: StorePath, group: str, resources: Resources) -> Iterator[Step]:
    with holding(store) as path:
        attrs = group_attrs(path)
        if not attrs["n_tiles_done"]:
            raise InputError(f"{store} holds no results yet. Run its search first.")
        if not attrs["complete"]:
            warn(f"The search is incomplete: this rests on {attrs['n_tiles_done']:,} of {attrs['n_tiles']:,} tiles.")
        if attrs["self_check"] == "failed":
            warn("The search failed its self-check against LAL: do not trust what follows from it.")
        yield Step(path, group, resources)
