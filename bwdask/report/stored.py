"""A store or a campaign as the report reads it: each group once, and with what is stale."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from bwdask.errors import InputError
from bwdask.search.campaign import by_target
from bwdask.statistics.registry import score_in
from bwdask.store.campaign import CampaignStore, is_campaign, root_attrs
from bwdask.store.joining import candidate_numbers
from bwdask.store.reading import group_attrs
from bwdask.store.results import read_results, split_by_target, stored_searches, why_stale
from bwdask.store.schema import LATER_GROUPS


class StoredResults:
    """The groups of one search's store, or those of a campaign's searches together.

    Attributes
    ----------
    root
        The attributes that say how far the work has come.
    searches
        The tables of each search file, by its name. A lone search has the name "".
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.is_campaign = is_campaign(path)
        self.root = root_attrs(path)
        self.searches = stored_searches(path)
        self._groups: dict[str, xr.Dataset | None] = {}
        self._staleness: dict[str, str] = {}

    @cached_property
    def members(self) -> dict[str, "StoredResults"]:
        """The results of each search that has been begun, by its name."""
        if not self.is_campaign:
            return {"": self}
        return {name: StoredResults(store) for name, store in CampaignStore.open(self.path).stores.items()}

    @cached_property
    def targets(self) -> dict[str, list[str]]:
        """The names of each star's searches, under a label for the star."""
        return by_target(self.searches)

    def group(self, name: str) -> xr.Dataset | None:
        """Read a group. None if the store lacks it."""
        if name not in self._groups:
            self._groups[name] = read_results(self.path, name)
        return self._groups[name]

    def required_group(self, name: str) -> xr.Dataset:
        group = self.group(name)
        if group is None:
            command = LATER_GROUPS.get(name, "run")
            raise InputError(f"{self.path} has no group {name!r} yet. `bwdask {command}` makes it.")
        return group

    def current_group(self, name: str) -> xr.Dataset | None:
        """Read a group. None if the store lacks it, or if it is stale."""
        return None if self.why_stale(name) else self.group(name)

    def verdicts(self, name: str) -> xr.Dataset | None:
        """A follow-up or confirmation that is up to date and has verdicts, which those of earlier releases lack."""
        group = self.current_group(name)
        return group if group is not None and "verdict" in group else None

    def why_stale(self, name: str) -> str:
        """A sentence with the cause and the remedy if a group is stale, or else an empty string."""
        if name not in self._staleness:
            self._staleness[name] = why_stale(self.path, name)
        return self._staleness[name]

    def by_target(self, table: xr.Dataset, dimension: str) -> dict[str, xr.Dataset]:
        return split_by_target(self.path, table, dimension)

    def owner_of(self, candidate: int) -> tuple["StoredResults", int]:
        """The results of the search that found a candidate, and the number that it has there."""
        if not self.is_campaign:
            return self, candidate
        name = self.required_group("candidates")["search"].values[candidate]
        return self.members[name], int(np.argmax(self._candidate_numbers[name] == candidate))

    @cached_property
    def _candidate_numbers(self) -> dict[str, np.ndarray]:
        return candidate_numbers(CampaignStore.open(self.path))

    # The rest is of one search alone.

    @property
    def segments(self) -> xr.Dataset:
        return self.required_group("segments")

    @cached_property
    def provenance(self) -> dict[str, Any]:
        return group_attrs(self.path, "provenance")

    @property
    def score_name(self) -> str:
        return score_in(self.required_group(""))
