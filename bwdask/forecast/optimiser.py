"""The segment length, number of segments and mismatch that reach deepest within a budget."""

import heapq
from collections.abc import Iterator
from math import ceil, sqrt
from typing import NamedTuple, TypeVar

import numpy as np

from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.dataset import DataSet
from bwdask.data.loading import barycentre_source, cut_dataset
from bwdask.errors import InputError
from bwdask.forecast.allocation import Part, allocate
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.setups import SHORTEST_SEGMENT, segment_lengths
from bwdask.formats import units
from bwdask.job import prepare
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import Sensitivity, antenna_integral

AnySearch = TypeVar("AnySearch", bound=Search)
MISMATCH_RANGE = (0.01, 2.5)
_MOST_PARTS = 1000
_COUNT_STEP = 1.4
# A quick estimate of a setup's cost is less than this factor too high.
_QUICK_ERROR = 1.2
# The least and greatest factors from one mismatch to the next that is tried, and that to which the best is found.
_MISMATCH_STEPS, _MISMATCH_PRECISION = (1.4, 20.0), 1.04


class _Lead(NamedTuple):
    """No setup still to come from its source is deeper than `depth`. With a `search`, this is the source's answer."""

    depth: float
    search: Search | None = None


def _evaluate(search: Search, dataset: DataSet, budget: float) -> tuple[float, float]:
    """The 90% depth, and the cost over the budget. Both are infinite if there are too many tiles or bands."""
    try:
        job = prepare(search, dataset)
    except InputError:
        return np.inf, np.inf
    if (cost := estimate_cost(job, quick=True)).seconds["fast"] <= _QUICK_ERROR * budget:
        cost = estimate_cost(job)
    return sensitivity_of(job).depth(0.9), cost.seconds["fast"] / budget if cost.memory <= WORKER_MEMORY else np.inf


def _finest_bank(search: Search, dataset: DataSet, budget: float) -> Iterator[_Lead]:
    """Towards the smallest mismatch that the budget pays for.

    A coarser bank can cost more, where it drops tasc for the period. So this steps up from the finest, then bisects.
    """
    (mismatch, coarsest), too_fine, best = MISMATCH_RANGE, 0.0, None
    yield (bound := _Lead(Sensitivity(len(dataset.segments), antenna_integral(dataset), np.zeros(1)).depth(0.9)))
    while too_fine < coarsest:
        trial = search.replace(bank={"max_mismatch": (mismatch := float(f"{mismatch:.3g}"))})
        depth, excess = _evaluate(trial, dataset, budget)
        if excess <= 1:
            best, coarsest = _Lead(depth, trial), mismatch
        else:
            too_fine = mismatch
            yield (bound := _Lead(min(bound.depth, depth)))
        if not best:
            mismatch = min(coarsest, mismatch * np.clip(excess, *_MISMATCH_STEPS))
        elif too_fine and coarsest > _MISMATCH_PRECISION * too_fine:
            mismatch = sqrt(too_fine * coarsest)
        else:
            yield best
            return


def _deepest_first(*sources: Iterator[_Lead]) -> Iterator[_Lead]:
    """A source is advanced only while it may hold the best, and what it gives never depends on the others."""
    return heapq.merge(*sources, key=lambda lead: -lead.depth)


def _counts(span: float, duration: float) -> list[int]:
    """Numbers of segments to try, most first."""
    most = ceil(span / duration - 1e-6)
    return sorted({round(most / _COUNT_STEP**step) for step in range(30)} - {0}, reverse=True)


def _limits(search: Search, core_hours: float, max_segment: float | str | None) -> tuple[float, float | None]:
    """The budget and the longest segment, in seconds."""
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
    return budget, longest


def share_out(
    search: Search, core_hours: float, width: float | str | None, max_segment: float | str | None
) -> list[Part]:
    """What `optimise_bands` chooses, with each part's depth and cost. With no `width`, the band is one part."""
    low, high = search.space.interval("freq")
    try:
        step = np.inf if width is None else units.quantity(width, "Hz")
    except ValueError as error:
        raise InputError(f"Cannot optimise: {error}.") from None
    if not step > 0 or high - low > _MOST_PARTS * step:
        raise InputError(f"Found bands of {step:g} Hz, but a width that gives 1 to {_MOST_PARTS} of them is wanted.")
    edges = np.linspace(low, high, max(1, ceil((high - low) / step - 1e-9)) + 1)
    return allocate(search, edges, *_limits(search, core_hours, max_segment))


def optimise_bands(
    search: AnySearch, core_hours: float, width: float | str, max_segment: float | str | None = None
) -> list[AnySearch]:
    """A search for each band of at most `width` Hz, each with its own setup, that take `core_hours` together.

    The mean logarithm of their 90% depths is as great as it can be. The rest is as for `optimise`.
    """
    return [type(search)(**part.search.to_dict()) for part in share_out(search, core_hours, width, max_segment)]


def optimise(search: AnySearch, core_hours: float, max_segment: float | str | None = None) -> AnySearch:
    """The search with the segments and mismatch that give the greatest 90% depth for `core_hours` of the fast engine.

    With [wandering], that is the depth for such signals, and the table stays only if tracking is deeper. Otherwise
    `max_segment` (seconds, or "10 d") is needed: the longest that the source's spin allows. The segments cover the
    search's data, or the first part of it if that is better. The space stays as it is.
    """
    budget, longest = _limits(search, core_hours, max_segment)
    if search.wandering or longest is None:
        return type(search)(**share_out(search, core_hours, None, longest)[0].search.to_dict())
    barycentred = barycentre_source(search)
    whole = cut_dataset(search, barycentred)
    start = whole.segments[0].start
    span = min(whole.segments[-1].end, barycentred.end) - start

    def banks(duration: float, count: int) -> Iterator[_Lead]:
        trial = search.replace(segments=search.segments.recut(duration, start, start + min(span, count * duration)))
        try:
            return _finest_bank(trial, cut_dataset(trial, barycentred), budget)
        except InputError:
            # The first few segments may hold no usable data.
            return iter(())

    def setups(duration: float, counts: list[int]) -> Iterator[_Lead]:
        """The first lead bounds all with fewer segments too, so those are not cut until it has been passed."""
        if counts and (perfect := next(leads := banks(duration, counts[0]), None)):
            yield perfect
            yield from _deepest_first(leads, setups(duration, counts[1:]))

    for lead in _deepest_first(*(setups(length, _counts(span, length)) for length in segment_lengths(span, longest))):
        if lead.search:
            return type(search)(**lead.search.to_dict())
    raise InputError(f"No setup fits {core_hours} core-hours, even at mismatch {MISMATCH_RANGE[1]}. Narrow the space.")
