"""What the steps after a search share: the locked store, its job, and tasks whose results outlive a crash.

The steps are the commands `statistics`, `candidates`, `followup`, `confirm`, `estimate` and `limits`. In a campaign,
a step works on each search's store in turn.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Resources
from bwdask.cluster.pool import Pool, pool_on
from bwdask.cluster.termination import exit_on_termination
from bwdask.console import say, warn
from bwdask.data.absent import AbsentSfts
from bwdask.data.loading import BarycentredSource, Source, barycentre_source, cut_dataset, open_source
from bwdask.errors import InputError, naming
from bwdask.job import Job, prepare
from bwdask.pipeline import sensitivity
from bwdask.pipeline.resumable import TaskLog
from bwdask.search.model import Search
from bwdask.store.campaign import CampaignStore, holding_campaign, is_campaign
from bwdask.store.groups import write_group
from bwdask.store.holding import holding
from bwdask.store.provenance import joins_sfts, require_same, stored_search, with_stored_noise_estimate
from bwdask.store.reading import StorePath, group_attrs, has_group
from bwdask.store.results import open_results

# As `data.sfts` takes them, which also fills in ~, $NAME and globs.
SftPaths = str | PathLike[str] | Sequence[str | PathLike[str]]
# Between two searches of a campaign, the batch jobs are kept for this many tasks: more than any pool has cores.
_KEEP_ALL_JOBS = 10**6


def _task_log(store: Path, group: str) -> TaskLog:
    return TaskLog(store / f".{group}.unfinished")


@dataclass
class Step:
    """A step at work on a locked store.

    Attributes
    ----------
    group
        Where its result goes.
    resources
        From `Resources.kept`.
    sfts
        Where the search's SFTs are, if they have moved.
    campaign_share
        The search's share of its campaign's templates, or 1.
    """

    path: Path
    group: str
    resources: Resources
    sfts: SftPaths | None = None
    campaign_share: float = 1.0

    @cached_property
    def _opened(self) -> tuple[Search, Source]:
        """The search and its data. If the SFTs are gone, the store's record of their times stands in for them."""
        if self.sfts and "sfts" not in group_attrs(self.path, "provenance")["search"]["data"]:
            raise InputError(f"The search in {self.path} simulates its data, so it has no SFTs. Leave out --sfts.")
        try:
            search = stored_search(self.path, **({"sfts": self.sfts} if self.sfts else {}))
            return search, open_source(search)
        except InputError as error:
            if self.sfts or "sfts" not in group_attrs(self.path, "provenance")["search"]["data"]:
                raise
            problem = f"The search's data cannot be read. {error} If the SFTs have moved, say where with --sfts."
            if not has_group(self.path, sensitivity.GROUP):
                raise InputError(problem) from None
            return stored_search(self.path, lines=[]), sensitivity.absent_sfts(self.path, problem)

    @property
    def has_sfts(self) -> bool:
        return not isinstance(self._opened[1], AbsentSfts)

    def require_sfts(self, advice: str = "") -> None:
        source = self._opened[1]
        if isinstance(source, AbsentSfts):
            raise InputError(f"{source.problem} {advice}".strip())

    @cached_property
    def barycentred(self) -> BarycentredSource:
        """The search's data, before they are cut into segments."""
        search, source = self._opened
        return barycentre_source(search, joins_sfts(self.path), source)

    @cached_property
    def job(self) -> Job:
        """The stored search, prepared again. It is refused if its data have changed since."""
        search, _ = self._opened
        job = with_stored_noise_estimate(self.path, prepare(search, cut_dataset(search, self.barycentred)))
        if self.has_sfts:
            require_same(self.path, job)
        else:
            say("Note: The search's SFTs are not at hand, so only what the store holds can be used.")
        return job

    def open_pool(self, shared: Any = None) -> AbstractContextManager[Pool]:
        """A pool whose tasks get `shared` as their first argument, which by default is the job."""
        return pool_on(self.resources.kept_connection(), shared or self.job)

    def compute(self, groups: Iterable[Iterable[Task]], what: str, shared: Any = None) -> dict[Any, Any]:
        """Run tasks on the workers, and return each task's result by its key, as JSON's lists and numbers.

        Tasks that an interrupted call finished are not repeated. `what` names the tasks in messages.
        """
        log = TaskLog(_task_log(self.path, self.group).path, context=self.job.search.to_dict()["target"])
        return log.compute(groups, what, lambda: self.open_pool(shared), kind=self.group)

    def discard_log(self) -> None:
        """Forget the finished tasks, so that the next call computes them again."""
        _task_log(self.path, self.group).discard()

    def save(self, result: xr.Dataset, group: str | None = None) -> xr.Dataset:
        """Store a result, by default as the step's own group, with the number of finished tiles that it rests on."""
        result.attrs.setdefault("n_tiles_done", group_attrs(self.path)["n_tiles_done"])
        write_group(self.path, group or self.group, result)
        return result


def _warn_of_doubts(root: dict[str, Any], store: StorePath, what: str) -> None:
    if not root["n_tiles_done"]:
        raise InputError(f"{store} holds no results yet. Run its {what} first.")
    if not root["complete"]:
        warn(f"The {what} is incomplete: this rests on {root['n_tiles_done']:,} of {root['n_tiles']:,} tiles.")
    if root["self_check"] == "failed":
        warn(f"The {what} failed its self-check against LAL: do not trust what follows from it.")


Work = Callable[[Step], xr.Dataset]


@dataclass
class CampaignStep:
    """A step at work on a locked campaign. Its other attributes are as in `Step`."""

    campaign: CampaignStore
    group: str
    resources: Resources
    sfts: SftPaths | None

    def work_on(self, name: str, work: Work) -> xr.Dataset:
        """Do the step for one of the searches."""
        say(f"{name}:")
        with naming(name), holding(self.campaign.stores[name]) as path:
            return work(Step(path, self.group, self.resources, self.sfts, self.campaign.shares[name]))


@contextmanager
def _campaign_step(store: StorePath, group: str, resources: Resources, sfts: SftPaths | None) -> Iterator[CampaignStep]:
    path = Path(store).expanduser().absolute()
    with holding_campaign(path), resources.kept(path) as kept:
        campaign = CampaignStore.open(path)
        _warn_of_doubts(campaign.progress, store, "campaign")
        yield CampaignStep(campaign, group, kept.keeping_jobs_for(_KEEP_ALL_JOBS), sfts)
        # The logs stay until now, so that an interrupted command repeats nothing of the searches that it finished.
        for member in campaign.stores.values():
            _task_log(member, group).discard()


def run_step(
    store: StorePath,
    group: str,
    resources: Resources,
    work: Work,
    sfts: SftPaths | None = None,
    then: Callable[[CampaignStep], None] | None = None,
) -> xr.Dataset:
    """Do the `work` that writes `group`, on a search's store or on each store of a campaign, and return that group.

    `then` is what a campaign needs once every search has had its turn.
    """
    with exit_on_termination():
        if is_campaign(store):
            with _campaign_step(store, group, resources, sfts) as whole:
                for name in whole.campaign.shares:
                    whole.work_on(name, work)
                if then:
                    then(whole)
            return open_results(store, group)

        with holding(store) as path, resources.kept(path) as kept:
            _warn_of_doubts(group_attrs(path), store, "search")
            step = Step(path, group, kept, sfts)
            result = work(step)
            step.discard_log()
            return result
