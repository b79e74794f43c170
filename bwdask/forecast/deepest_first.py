"""The deepest setup for a steady signal within a budget, by branch and bound.

A branch is a set of setups, such as those with the same segments. It is a generator of ever lower bounds on their
depth, which ends with its best affordable setup, if it has one. Merging the branches, deepest first, works on a branch
only while it may hold the answer. What a branch yields never depends on the others, so a looser limit on the segments
never gives a worse setup.
"""

import heapq
from collections.abc import Iterator
from math import sqrt
from typing import NamedTuple

import numpy as np

from bwdask.cluster.sandbox import WORKER_MEMORY
from bwdask.data.dataset import DataSet
from bwdask.errors import InputError
from bwdask.forecast.cost import estimate_cost
from bwdask.forecast.depth import sensitivity_of
from bwdask.forecast.recutting import Recutter, prepare_with_any_tiles, segment_lengths
from bwdask.job import prepare
from bwdask.search.model import Search

# All of these are choices, not tuned.
# The finest and the coarsest bank that are tried.
MISMATCH_RANGE = (0.01, 2.5)
# The least and the greatest factor from one mismatch to the next, until an affordable one is found.
_MISMATCH_STEPS = (1.4, 20.0)
# The best mismatch is then found to within this factor.
_MISMATCH_PRECISION = 1.04
# The factor between the numbers of segments that are tried, and enough steps of it to reach a single segment.
_COUNT_STEP = 1.4
_N_COUNT_STEPS = 30
# A quick estimate of a setup's cost is taken to be less than this factor too high.
_QUICK_ERROR = 1.2


class _Bound(NamedTuple):
    """No setup still to come from a branch is deeper than `depth`. With a `search`, this is the branch's best."""

    depth: float
    search: Search | None = None


def _merged(*branches: Iterator[_Bound]) -> Iterator[_Bound]:
    return heapq.merge(*branches, key=lambda bound: -bound.depth)


class _Branches:
    """The branches for one search, and a `budget` in core-seconds."""

    def __init__(self, recutter: Recutter, budget: float) -> None:
        self._recutter = recutter
        self._budget = budget

    def of_duration(self, duration: float) -> Iterator[_Bound]:
        """Make the branch of all setups with segments of `duration` s."""
        most = self._recutter.most_segments(duration)
        counts = {round(most / _COUNT_STEP**step) for step in range(_N_COUNT_STEPS)} - {0}
        return self._of_counts(duration, sorted(counts, reverse=True))

    def _of_counts(self, duration: float, counts: list[int]) -> Iterator[_Bound]:
        """Yield the branch of these numbers of segments, which come in falling order."""
        if not counts:
            return
        search = self._recutter.recut(duration, counts[0])
        try:
            dataset = self._recutter.dataset(search)
            coarsest = prepare_with_any_tiles(search.replace(bank={"max_mismatch": MISMATCH_RANGE[1]}), dataset)
        except InputError:
            # The first few segments may hold no usable data.
            return
        # The depth with a bank that loses nothing also bounds every setup with fewer segments. So those setups are
        # examined only once no other branch can beat this bound.
        lossless_depth = self._recutter.depth(sensitivity_of(coarsest, losses=np.zeros(1)), dataset)
        yield _Bound(lossless_depth)
        yield from _merged(self._of_banks(search, dataset, lossless_depth), self._of_counts(duration, counts[1:]))

    def _of_banks(self, search: Search, dataset: DataSet, depth_bound: float) -> Iterator[_Bound]:
        """Yield the branch of one set of segments, which ends with the finest bank that the budget pays for.

        A coarser bank can cost more, where it drops tasc for the period. So this steps up from the finest bank to the
        first that is affordable, and only then bisects.
        """
        mismatch, upper_mismatch = MISMATCH_RANGE
        too_fine = 0.0
        best = None
        while too_fine < upper_mismatch:
            # The search file gets a mismatch of three digits.
            mismatch = float(f"{mismatch:.3g}")
            trial = search.replace(bank={"max_mismatch": mismatch})
            depth, budgets = self._depth_and_cost(trial, dataset)
            if budgets <= 1:
                best = _Bound(depth, trial)
                upper_mismatch = mismatch
            else:
                too_fine = mismatch
                depth_bound = min(depth_bound, depth)
                yield _Bound(depth_bound)

            if best is None:
                mismatch = min(upper_mismatch, mismatch * np.clip(budgets, *_MISMATCH_STEPS))
            elif too_fine and upper_mismatch > _MISMATCH_PRECISION * too_fine:
                mismatch = sqrt(too_fine * upper_mismatch)
            else:
                yield best
                return

    def _depth_and_cost(self, search: Search, dataset: DataSet) -> tuple[float, float]:
        """Return a setup's 90% depth, and its cost in budgets. The cost is infinite if the setup cannot run."""
        try:
            job = prepare(search, dataset)
        except InputError:
            # It has too many tiles or bands. Its depth is unknown, and so bounds nothing.
            return np.inf, np.inf
        cost = estimate_cost(job, quick=True)
        if cost.seconds["fast"] <= _QUICK_ERROR * self._budget:
            cost = estimate_cost(job)
        budgets = cost.seconds["fast"] / self._budget if cost.memory <= WORKER_MEMORY else np.inf
        return self._recutter.depth(sensitivity_of(job), dataset), budgets


def deepest_setup(search: Search, budget: float, longest: float) -> Search:
    """Return the search with the deepest setup for `budget` core-seconds, with segments of at most `longest` s."""
    recutter = Recutter(search)
    branches = _Branches(recutter, budget)
    durations = segment_lengths(recutter.span, longest)
    for bound in _merged(*(branches.of_duration(duration) for duration in durations)):
        if bound.search:
            return bound.search
    raise InputError(
        f"No setup fits {budget / 3600:g} core-hours, even at mismatch {MISMATCH_RANGE[1]}. Narrow the space."
    )
