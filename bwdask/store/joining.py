"""One group of a campaign: the rows of its searches' groups together. Nothing joined is stored."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.statistics.registry import score_in
from bwdask.store.arrays import for_netcdf
from bwdask.store.campaign import CampaignStore
from bwdask.store.provenance import stored_noise_law
from bwdask.store.reading import has_group, read_group
from bwdask.store.schema import ROW_DIMENSIONS, declared

# What a search's row holds for a variable that only other searches have, by the variable's kind of type.
_MISSING = {"f": np.nan, "i": -1, "b": False, "O": ""}
# These attributes number rows or describe one search's share, and would mislead in a joined group.
_OWN_ATTRS = ("leading", "slice_parameters", "campaign_share", "foreign_signals", "candidate_freq", "generation")


def _stacked(parts: list[xr.Variable | None], dimension: str, n_rows: list[int]) -> xr.Variable:
    """Join one variable along a dimension. Its other dimensions are padded to their longest."""
    present = [part for part in parts if part is not None]
    example = present[0]
    others = [name for name in example.dims if name != dimension]
    shape = [max(part.sizes[name] for part in present) for name in others]
    values = np.full((sum(n_rows), *shape), _MISSING[example.dtype.kind], example.dtype)
    for part, first, count in zip(parts, np.cumsum([0, *n_rows]), n_rows, strict=False):
        if part is not None:
            values[(slice(first, first + count), *(slice(part.sizes[name]) for name in others))] = part.values
    return xr.Variable((dimension, *others), values, example.attrs)


def _joined_attrs(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The attributes on which all the searches agree, and those that can be put together."""
    attrs = {key: value for key, value in parts[0].items() if all(part.get(key) == value for part in parts)}
    for key in ("unreliable", "known_lines"):
        if key in parts[0]:
            attrs[key] = [list(row) for row in sorted({tuple(row) for part in parts for row in part.get(key, [])})]
    if "least_false_alarm" in parts[0]:
        attrs["least_false_alarm"] = min(part.get("least_false_alarm", 1.0) for part in parts)
    for key in ("max_fdot", "tolerated_fdot"):
        # Limits hold together for the slowest wandering that any search allows for.
        if key in parts[0]:
            attrs[key] = min(part.get(key, 0.0) for part in parts)
    if "false_alarm" in parts[0]:
        attrs["false_alarm"] = max(part["false_alarm"] for part in parts)
    return {key: value for key, value in attrs.items() if key not in _OWN_ATTRS}


def _concatenated(parts: dict[str, xr.Dataset], dimension: str) -> xr.Dataset:
    n_rows = [part.sizes[dimension] for part in parts.values()]
    variables = {}
    for name in dict.fromkeys(name for part in parts.values() for name in part):
        columns = [part[name].variable if name in part else None for part in parts.values()]
        # The slices are of each search's own leading candidates, and stay in its store.
        if not any(column is not None and "leading" in column.dims for column in columns):
            variables["stage_search" if name == "search" else name] = _stacked(columns, dimension, n_rows)
    joined = xr.Dataset(variables, attrs=_joined_attrs([part.attrs for part in parts.values()]))
    joined["search"] = xr.Variable(*declared(dimension, search_name=np.repeat(list(parts), n_rows))["search_name"])
    return joined


def _loudness(campaign: CampaignStore, parts: dict[str, xr.Dataset]) -> NDArray:
    """Each row's score above the median of noise, in units of the noise's spread, so that unlike searches compare."""
    columns = []
    for name, part in parts.items():
        median, upper = stored_noise_law(campaign.stores[name]).score_at([0.5, 0.01])
        loudness = (part[score_in(part)].values - median) / (upper - median)
        # A search keeps its own order, even if it ranks by something other than its score.
        columns.append(np.minimum.accumulate(loudness))
    return np.concatenate(columns)


def _read_parts(campaign: CampaignStore, group: str, names: list[str] | None = None) -> dict[str, xr.Dataset]:
    stores = {name: store for name, store in campaign.stores.items() if not group or has_group(store, group)}
    return {name: read_group(store, group, names) for name, store in stores.items()}


def candidate_numbers(campaign: CampaignStore) -> dict[str, NDArray]:
    """For each search, the numbers that its candidates have in the campaign, where the most significant is first."""
    parts = _read_parts(campaign, "candidates")
    if not parts:
        return {}
    false_alarms = np.concatenate([part["false_alarm"].values for part in parts.values()])
    numbers = np.argsort(np.lexsort((-_loudness(campaign, parts), false_alarms)))
    ends = np.cumsum([part.sizes["candidate"] for part in parts.values()])
    return dict(zip(parts, np.split(numbers, ends[:-1]), strict=True))


def _renumber(campaign: CampaignStore, parts: dict[str, xr.Dataset]) -> None:
    """Turn each search's own numbers of bands and candidates into the campaign's."""
    if any("band" in part.data_vars for part in parts.values()):
        first_band = 0
        for name, bands in _read_parts(campaign, "bands", ["freq_low"]).items():
            if name in parts:
                parts[name]["band"].values += first_band
            first_band += bands.sizes["band"]
    if any("candidate" in part.data_vars for part in parts.values()):
        numbers = candidate_numbers(campaign)
        for name, part in parts.items():
            # A stale group may name candidates that are gone. Those get the number -1.
            known = np.append(numbers.get(name, []), -1)
            part["candidate"].values[:] = known[np.minimum(part["candidate"].values, known.size - 1)]


def joined_group(campaign: CampaignStore, group: str = "") -> xr.Dataset | None:
    """A group of all the searches that have it, or None if none has. By default, the overall toplist."""
    parts = _read_parts(campaign, group)
    if not parts:
        return None
    if group == "provenance":
        return xr.Dataset(attrs=for_netcdf({name: dict(part.attrs) for name, part in parts.items()}))
    dimension = ROW_DIMENSIONS[group]
    _renumber(campaign, parts)
    joined = _concatenated(parts, dimension)

    if group == "candidates":
        order = np.argsort(np.concatenate(list(candidate_numbers(campaign).values())))
    elif group in ("", "statistics"):
        order = np.argsort(-_loudness(campaign, parts), kind="stable")
    elif dimension == "survivor":
        order = np.argsort(joined["candidate"].values, kind="stable")
    else:
        order = np.arange(joined.sizes[dimension])
    joined = joined.isel({dimension: order})
    if not group:
        joined.attrs |= campaign.progress
    elif "n_tiles_done" in next(iter(parts.values())).attrs:
        joined.attrs["n_tiles_done"] = sum(part.attrs["n_tiles_done"] for part in parts.values())
    joined.attrs = for_netcdf(joined.attrs)
    return joined
