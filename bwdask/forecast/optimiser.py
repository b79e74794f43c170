"""The segments, mismatch and tracking that reach deepest within a budget.

For one band and a steady signal, `deepest_first.py` finds them. Otherwise `allocation.py` climbs on a coarser grid.
"""

from math import ceil
from typing import NamedTuple, TypeVar

import numpy as np

from bwdask.errors import InputError
from bwdask.forecast.allocation import Part, allocate
from bwdask.forecast.deepest_first import deepest_setup
from bwdask.forecast.recutting import SHORTEST_SEGMENT
from bwdask.formats import units
from bwdask.search.model import Search

# The result is of the caller's own class of search.
AnySearch = TypeVar("AnySearch", bound=Search)
# Each part becomes a search file. The limit is a choice, not tuned.
_MOST_PARTS = 1000


class _Limits(NamedTuple):
    """The `budget` in core-seconds, and the `longest` segment in s, if the user has limited it."""

    budget: float
    longest: float | None


def _read_limits(search: Search, core_hours: float, max_segment: float | str | None) -> _Limits:
    if max_segment is None and not search.wandering:
        raise InputError(
            "Found no limit on the segments. Give the longest that the source's spin allows (--max-segment), "
            "or state its wandering in the search file: [wandering] max_fdot."
        )
    try:
        longest = None if max_segment is None else units.duration(max_segment)
        budget = 3600 * units.quantity(core_hours, "h")
    except ValueError as error:
        raise InputError(f"Cannot optimise: {error}.") from None
    if budget <= 0:
        raise InputError(f"Found {core_hours} core-hours, but a budget above 0 is wanted.")
    if longest is not None and longest < SHORTEST_SEGMENT:
        raise InputError(f"Found segments of at most {longest:g} s, but at least {SHORTEST_SEGMENT:g} s is wanted.")
    return _Limits(budget, longest)


def share_out(
    search: Search, core_hours: float, width: float | str | None, max_segment: float | str | None
) -> list[Part]:
    """Choose as `optimise_bands` does, and give each part's depth and cost. With no `width`, the band is one part."""
    low, high = search.space.interval("freq")
    try:
        widest = np.inf if width is None else units.quantity(width, "Hz")
    except ValueError as error:
        raise InputError(f"Cannot optimise: {error}.") from None
    if not widest > 0 or high - low > _MOST_PARTS * widest:
        raise InputError(f"Found bands of {widest:g} Hz, but a width that gives 1 to {_MOST_PARTS} of them is wanted.")
    # Rounding must not add a part.
    n_parts = max(1, ceil((high - low) / widest - 1e-9))
    limits = _read_limits(search, core_hours, max_segment)
    return allocate(search, np.linspace(low, high, n_parts + 1), limits.budget, limits.longest)


def optimise(search: AnySearch, core_hours: float, max_segment: float | str | None = None) -> AnySearch:
    """Choose the segments and the mismatch that give the greatest 90% depth within a budget.

    The new segments cover the search's data, or only its first part if that is deeper. The searched space stays as it
    is. If the search has a ``[wandering]`` table, the depth is for signals that wander at its rate, and the table stays
    only if tracking is deeper.

    Parameters
    ----------
    search : Search
        The search whose setup is to be chosen. It is not changed.
    core_hours : float
        The budget, in hours of one core with the fast engine, as `Search.plan` forecasts them.
    max_segment : float or str, optional
        The longest segment that the source's spin allows, in s or as text such as "10 d". It must be at least 3 h. It
        is needed unless the search has a ``[wandering]`` table.

    Returns
    -------
    Search
        A copy of the search with the chosen setup.

    Raises
    ------
    InputError
        If no setup fits the budget.

    Examples
    --------
    >>> best = bwdask.optimise(search, core_hours=0.001, max_segment="2 d")
    >>> depth = best.plan().depth90
    """
    limits = _read_limits(search, core_hours, max_segment)
    if search.wandering or limits.longest is None:
        (part,) = share_out(search, core_hours, width=None, max_segment=limits.longest)
        best = part.search
    else:
        best = deepest_setup(search, limits.budget, limits.longest)
    return type(search)(**best.to_dict())


def optimise_bands(
    search: AnySearch, core_hours: float, width: float | str, max_segment: float | str | None = None
) -> list[AnySearch]:
    """Cut a search's frequencies into equal bands, and share a budget among them, with a setup for each.

    The setups make the mean logarithm of the bands' 90% depths as great as a climb on a grid of setups can. Wandering
    is treated as in `optimise`.

    Parameters
    ----------
    search : Search
        The search whose frequencies are to be cut. It is not changed.
    core_hours : float
        The budget for all the bands together, in hours of one core with the fast engine.
    width : float or str
        The greatest width of a band, in Hz or as text such as "25 Hz". It must give at most 1000 bands.
    max_segment : float or str, optional
        The longest segment that the source's spin allows, in s or as text such as "10 d". It must be at least 3 h. It
        is needed unless the search has a ``[wandering]`` table.

    Returns
    -------
    list of Search
        A search for each band, from the lowest frequency up.

    Raises
    ------
    InputError
        If even the cheapest setups exceed the budget.

    Examples
    --------
    >>> searches = bwdask.optimise_bands(search, core_hours=0.01, width="0.01 Hz", max_segment="2 d")
    >>> lengths = [band.segments.duration for band in searches]
    """
    return [type(search)(**part.search.to_dict()) for part in share_out(search, core_hours, width, max_segment)]
