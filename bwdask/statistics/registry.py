"""The statistics that bwdask knows, and which of them a search file or a store names."""

from collections.abc import Container, Mapping
from typing import Any, TypeVar

from bwdask.errors import InputError
from bwdask.search.sections import RANK_BY
from bwdask.statistics.base import Statistic
from bwdask.statistics.bsgl import Log10BSGL, TrackedLog10BSGL
from bwdask.statistics.sum2f import Sum2F
from bwdask.statistics.track2f import Track2F
from bwdask.toplist.variables import Variable

StatisticType = TypeVar("StatisticType", bound=type[Statistic])

# In the order of their columns in a table. Every statistic stores sum2F, so each other score must come before it.
_KNOWN: list[type[Statistic]] = [Track2F, Sum2F, Log10BSGL, TrackedLog10BSGL]


def register(statistic: StatisticType) -> StatisticType:
    """A class decorator that lets search files choose a statistic, by its `rank_by`."""
    _KNOWN.insert(0, statistic)
    if statistic.rank_by not in RANK_BY:
        RANK_BY.append(statistic.rank_by)
    return statistic


def statistic_type(rank_by: str, is_tracked: bool) -> type[Statistic]:
    """The statistic that a search asks for with its `toplist.rank_by`, and by having [wandering] or not."""
    named = [statistic for statistic in _KNOWN if statistic.rank_by == rank_by]
    for statistic in named:
        if statistic.is_tracked == is_tracked:
            return statistic
    if not named:
        raise InputError(f"Found rank_by = {rank_by!r}, which this version of bwdask does not know. Upgrade bwdask.")
    remedy = "Remove [wandering]" if is_tracked else "Add [wandering]"
    raise InputError(
        f"Found rank_by = {rank_by!r}, which does not work {'with' if is_tracked else 'without'} [wandering]. "
        f'{remedy}, or use "sum2F".'
    )


def stored_statistic_type(provenance: Mapping[str, Any]) -> type[Statistic]:
    """The statistic of a store, given the attributes of its provenance group."""
    search = provenance["search"]
    return statistic_type(search["toplist"]["rank_by"], bool(search.get("wandering")))


def statistic_variables() -> dict[str, Variable]:
    """The declarations of every statistic's stored columns."""
    return {name: variable for statistic in _KNOWN for name, variable in statistic.variables.items()}


def score_names() -> list[str]:
    """The stored name of every score. A table shows those that it has."""
    return list(dict.fromkeys(statistic.score_name for statistic in _KNOWN))


def score_in(variables: Container[Any]) -> str:
    """The name of the search's score, given the variables of one of its stored tables."""
    return next(name for name in score_names() if name in variables)


def rank_names() -> list[str]:
    """The stored name of every rank that is not itself a score."""
    return list(dict.fromkeys(statistic.name for statistic in _KNOWN if statistic.name != statistic.score_name))
