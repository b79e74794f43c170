"""A store's results as a user gets them, with a warning where a later step has made them stale.

The steps after a search can be repeated in any order, and each replaces only its own groups. So a group is compared
with what it was computed from. Repeating a step with the same outcome makes nothing stale.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from bwdask.console import warn
from bwdask.errors import InputError, suggest
from bwdask.search.campaign import Tables, by_target
from bwdask.store.campaign import CampaignStore, is_campaign
from bwdask.store.joining import joined_group
from bwdask.store.reading import StorePath, existing_store, group_attrs, group_names, has_group, read_group
from bwdask.store.schema import LATER_GROUPS, ROW_DIMENSIONS


def _tiles_changed(store: Path, group: str) -> str:
    root = group_attrs(store)
    n_now = root["n_tiles_done"]
    n_then = group_attrs(store, group).get("n_tiles_done", n_now)
    if n_then == n_now:
        return ""
    return f"it rests on {n_then:,} of the search's {root['n_tiles']:,} tiles, and the store now has {n_now:,}"


def _survivors_changed(store: Path, group: str) -> str:
    if not has_group(store, "candidates"):
        return "the candidates that it followed are no longer in the store"
    candidates = read_group(store, "candidates", ["freq", "veto"])
    if group == "followup":
        followed = read_group(store, group, ["candidate", "freq"])
        # Stage 0 of a follow-up is the candidate itself.
        followed_freq = followed["freq"].values[:, 0]
    else:
        followed = read_group(store, group, ["candidate"])
        followed_freq = group_attrs(store, group)["candidate_freq"]
    survivors = np.flatnonzero(candidates["veto"].values == "")
    same_numbers = np.array_equal(followed["candidate"].values, survivors)
    same_templates = np.array_equal(followed_freq, candidates["freq"].values[survivors])
    if not (same_numbers and same_templates):
        return "a later `bwdask candidates` changed the survivors or their numbers"
    share = candidates.attrs.get("campaign_share", 1.0)
    if group == "followup" and followed.attrs.get("campaign_share", 1.0) != share:
        return "its false-alarm probabilities are those of a campaign with other searches"
    return ""


def _limits_changed(store: Path) -> str:
    target = group_attrs(store, "provenance")["search"]["target"]
    if group_attrs(store, "limits").get("target", target) | {"name": ""} != target | {"name": ""}:
        return "the search's [target] has changed"
    if not has_group(store, "candidates"):
        return ""
    candidates = group_attrs(store, "candidates")
    limits = group_attrs(store, "limits")

    # What an earlier release did not record cannot be compared.
    lines_then = limits.get("known_lines", [])
    lines_now = candidates.get("known_lines", lines_then)
    if set(map(tuple, lines_then)) != set(map(tuple, lines_now)):
        return "a later `bwdask candidates` vetoed other known lines"

    # Only injections have to pass the candidates' threshold.
    threshold_now = candidates["false_alarm"]
    threshold_then = limits.get("candidates_false_alarm", threshold_now)
    if limits["injections"] and threshold_then != threshold_now:
        return f"a later `bwdask candidates` changed false_alarm from {threshold_then:g} to {threshold_now:g}"
    return ""


# The groups that rest on the candidates. Each check returns what has changed, or "".
_CANDIDATE_CHECKS: dict[str, Callable[[Path], str]] = {
    "followup": partial(_survivors_changed, group="followup"),
    "confirmation": partial(_survivors_changed, group="confirmation"),
    "posterior": partial(_survivors_changed, group="posterior"),
    "limits": _limits_changed,
}


def _why_campaign_stale(campaign: CampaignStore, group: str) -> str:
    """What is amiss with one group of a campaign's searches."""
    stores = {name: campaign.stores[name] for name in campaign.shares}
    lacking = [name for name, store in stores.items() if not has_group(store, group)]
    if len(lacking) == len(stores):
        return ""
    commands = f"`bwdask {LATER_GROUPS[group]}`"
    if lacking:
        return f"The group {group!r} is stale: it lacks {', '.join(lacking)}. Run {commands} again."
    for name, store in stores.items():
        reason = why_stale(store, group)
        if reason:
            return f"{name}: {reason}"
        share = campaign.shares[name]
        if group_attrs(store, group).get("campaign_share", share) != share:
            if group == "followup":
                commands = f"`bwdask candidates` and {commands}"
            return (
                f"The group {group!r} is stale: the false-alarm probabilities of {name} are not those of the whole "
                f"campaign as it is now. Run {commands} again, on {campaign.path}."
            )
    return ""


def why_stale(store: Path, group: str) -> str:
    """Say why a group no longer matches the rest of the store, and which commands mend that.

    Returns "" for a group that is up to date, that the store lacks, or that the search itself writes.
    """
    # Each injection records for itself what it rests on.
    if group not in LATER_GROUPS or group == "injections":
        return ""
    if is_campaign(store):
        return _why_campaign_stale(CampaignStore.open(store), group)
    if not has_group(store, group):
        return ""
    reason = _tiles_changed(store, group)
    if not reason and group in _CANDIDATE_CHECKS:
        reason = _CANDIDATE_CHECKS[group](store)
    if not reason:
        return ""

    commands = f"`bwdask {LATER_GROUPS[group]}`"
    follows_survivors = ROW_DIMENSIONS[group] == "survivor"
    if follows_survivors and (not has_group(store, "candidates") or _tiles_changed(store, "candidates")):
        commands = f"`bwdask candidates` and {commands}"
    return f"The group {group!r} is stale: {reason}. Run {commands} again."


def existing_results(store: StorePath) -> Path:
    """Return the absolute path of a search's store or of a campaign."""
    return CampaignStore.open(store).path if is_campaign(store) else existing_store(store)


def read_results(path: Path, group: str = "") -> xr.Dataset | None:
    """Read a group of a search's store or of a campaign. None if it has no such group."""
    if is_campaign(path):
        can_join = group in ROW_DIMENSIONS or group == "provenance"
        return joined_group(CampaignStore.open(path), group) if can_join else None
    return read_group(path, group) if not group or has_group(path, group) else None


def stored_searches(path: Path) -> dict[str, Tables]:
    """The tables of each search of a campaign, by its name. A lone search has the name ""."""
    return CampaignStore.open(path).searches if is_campaign(path) else {"": group_attrs(path, "provenance")["search"]}


def split_by_target(store: StorePath, table: xr.Dataset, dimension: str) -> dict[str, xr.Dataset]:
    """The rows of a store's table that belong to each star, under a label for the star."""
    targets = by_target(stored_searches(existing_results(store)))
    if len(targets) == 1:
        return dict.fromkeys(targets, table)
    rows = {label: np.isin(table["search"].values, names) for label, names in targets.items()}
    return {label: table.isel({dimension: is_own}) for label, is_own in rows.items()}


def open_results(store: StorePath, group: str | None = None) -> xr.Dataset:
    """Read a store's overall toplist, or one of its groups, into memory.

    This is safe during a run and after a crash: it gives the store as of its last commit.

    Parameters
    ----------
    store : str or path
        The folder that `run` wrote. For a campaign, the rows of all its searches come together, and the variable
        `search` names each row's file.
    group : str, optional
        Such as "bands", "tiles", "candidates", "followup" or "limits". By default, the overall toplist.

    Returns
    -------
    xarray.Dataset
        Every variable has the attributes `long_name` and `units`; times are in GPS seconds. The overall toplist is
        loudest first, and its attribute `complete` says whether the search has finished. If more tiles or a later
        `find_candidates` have made a group stale, its attribute `stale` says why, and a warning is printed.

    Raises
    ------
    InputError
        If there is no such store or group, or if a file that is needed is missing or damaged.

    Examples
    --------
    >>> toplist = bwdask.open_results("out.zarr")
    >>> loudest_freq = toplist["freq"].values[0]
    >>> candidates = bwdask.open_results("out.zarr", "candidates")
    >>> survivors = candidates.isel(candidate=candidates["veto"].values == "")
    """
    path = existing_results(store)
    group = group or ""
    results = read_results(path, group)
    if results is None:
        if not group:
            raise InputError(f"{store} holds no results yet. Run its campaign first.")
        known = [name for name in ROW_DIMENSIONS if name] if is_campaign(path) else group_names(path)
        advice = f"`bwdask {LATER_GROUPS[group]}` makes it." if group in LATER_GROUPS else suggest(group, known)
        raise InputError(f"{store} has no group {group!r}. {advice}")

    staleness = why_stale(path, group)
    if staleness:
        warn(staleness)
        results.attrs["stale"] = staleness
    return results
