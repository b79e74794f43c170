"""The segment length, number of segments and mismatch that reach deepest within a budget."""

from dataclasses import dataclass
from math import ceil
from typing import TypeVar

import numpy as np

from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.dataset import DataSet
from bwdask.data.loading import cut_dataset, follow_source
from bwdask.errors import InputError
from bwdask.forecast.allocation import Part, allocate
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.plan import sensitivity_of
from bwdask.forecast.sensitivity import Sensitivity, antenna_integral
from bwdask.forecast.setups import SHORTEST_SEGMENT, segment_lengths
from bwdask.formats import units
from bwdask.job import prepare
from bwdask.search.model import Search

AnySearch = TypeVar("AnySearch", bound=Search)
MISMATCH_RANGE = (0.01, 2.5)
_MOST_PARTS = 1000
_COUNT_STEP = 1.4
# A quick estimate of a setup's depth is within this factor of the full one.
_QUICK_ERROR = 1.04


@dataclass(frozen=True)
class _Setup:
    search: Search
    depth: float
    seconds: float


def _evaluate(search: Search, dataset: DataSet, mismatch: float, quick: bool) -> _Setup:
    search = search.replace(bank={"max_mismatch": float(f"{mismatch:.3g}")})
    try:
        job = prepare(search, dataset)
    except InputError:
        # Too many tiles or bands: beyond any budget.
        return _Setup(search, 0.0, np.inf)
    cost = estimate_cost(job, quick)
    return _Setup(
        search, sensitivity_of(job).depth(0.9), cost.seconds["fast"] if cost.memory <= WORKER_MEMORY else np.inf
    )


def _finest_bank(search: Search, dataset: DataSet, budget: float, guess: float, quick: bool) -> _Setup | None:
    """The smallest mismatch that the budget pays for, by secants in the logarithms; None if there is none."""
    low, high = np.log(MISMATCH_RANGE)
    best, previous, at = None, None, np.log(guess)
    for _ in range(5 if quick else 7):
        setup = _evaluate(search, dataset, np.exp(at), quick)
        excess = np.log(min(setup.seconds, 1e4 * budget) / budget)
        if excess <= 0:
            best, high = setup, at
            if excess > (-0.1 if quick else -0.04):
                break
        else:
            low = at
        if high - low < 0.01:
            break
        slope = np.clip((excess - previous[1]) / (at - previous[0]), -3, -0.2) if previous else -1.2
        previous, at = (at, excess), float(np.clip(at - (excess + 0.02) / slope, low, high))
        if at == previous[0]:
            break
    return best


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
    followed = follow_source(search)
    whole = cut_dataset(search, followed)
    start = whole.segments[0].start
    span = min(whole.segments[-1].end, followed.end) - start

    def segmented(duration: float, count: int) -> tuple[Search, DataSet]:
        trial = search.replace(segments=search.segments.recut(duration, start, start + min(span, count * duration)))
        return trial, cut_dataset(trial, followed)

    found: list[_Setup] = []
    # What a length gives must not depend on the others, or a looser limit could give a worse setup.
    for duration in segment_lengths(span, longest):
        here: list[_Setup] = []
        for count in _counts(span, duration):
            try:
                trial, dataset = segmented(duration, count)
            except InputError:
                # The first few segments may hold no usable data.
                break
            perfect = Sensitivity(len(dataset.segments), antenna_integral(dataset), np.zeros(1)).depth(0.9)
            if perfect * _QUICK_ERROR < max((setup.depth for setup in found), default=0):
                break
            if setup := _finest_bank(trial, dataset, budget, here[-1].search.bank.max_mismatch if here else 0.3, True):
                here.append(setup)
                found.append(setup)
                if setup.depth < max(one.depth for one in here):
                    break
    best = _Setup(search, 0.0, np.inf)
    for setup in sorted(found, key=lambda setup: -setup.depth):
        if setup.depth * _QUICK_ERROR > best.depth:
            dataset = cut_dataset(setup.search, followed)
            final = _finest_bank(setup.search, dataset, budget, setup.search.bank.max_mismatch, quick=False)
            best = final if final and final.depth > best.depth else best
    if not best.depth:
        raise InputError(
            f"No setup fits {core_hours} core-hours, even at mismatch {MISMATCH_RANGE[1]}. Narrow the space."
        )
    return type(search)(**best.search.to_dict())
