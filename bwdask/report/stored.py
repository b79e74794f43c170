"""A store as the report reads it: each group once, and with what is stale."""

from pathlib import Path

import xarray as xr

from bwdask.statistics.registry import score_in
from bwdask.store.reading import group_attrs, has_group, read_group
from bwdask.store.results import why_stale


class StoredResults:
    """The groups of one store.

    Attributes
    ----------
    toplist, segments
        The groups that every store has. The toplist's attributes say how far the search has come.
    provenance
        The attributes of that group.
    search
        The tables of the search file.
    score_name
        The stored name of the search's score.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.toplist = read_group(path)
        self.segments = read_group(path, "segments")
        self.provenance = group_attrs(path, "provenance")
        self.search = self.provenance["search"]
        self.score_name = score_in(self.toplist)
        self._groups: dict[str, xr.Dataset | None] = {}

    def group(self, name: str) -> xr.Dataset | None:
        """Read a group. None if the store lacks it."""
        if name not in self._groups:
            self._groups[name] = read_group(self.path, name) if has_group(self.path, name) else None
        return self._groups[name]

    def current_group(self, name: str) -> xr.Dataset | None:
        """Read a group. None if the store lacks it, or if it is stale."""
        return None if self.why_stale(name) else self.group(name)

    def verdicts(self, name: str) -> xr.Dataset | None:
        """A follow-up or confirmation that is up to date and has verdicts, which those of earlier releases lack."""
        group = self.current_group(name)
        return group if group is not None and "verdict" in group else None

    def why_stale(self, name: str) -> str:
        """A sentence with the cause and the remedy if a group is stale, or else an empty string."""
        return why_stale(self.path, name)
