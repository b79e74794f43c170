"""Which axes of a cell need a lattice, and which are so narrow that a single value does for them."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import LAYER_AXES


class Resolution(NamedTuple):
    """The `axes` that the lattice spans, and the `corners` of the cell, projected onto those axes.

    `spent` is the largest mismatch that comes from giving each of the other axes a single value.
    """

    axes: list[int]
    corners: NDArray
    spent: float


def project(metric: NDArray, points: NDArray, axes: list[int]) -> NDArray:
    """For each of the `points`, shape (points, 7), the nearest point in the metric that is 0 off the given `axes`."""
    # The axes have very different units, so the system is scaled to a unit diagonal before it is solved.
    scale = np.sqrt(np.diag(metric)[axes])
    scaled_metric = metric[np.ix_(axes, axes)] / np.outer(scale, scale)
    nearest = np.zeros_like(points)
    nearest[:, axes] = np.linalg.solve(scaled_metric, metric[axes] @ points.T / scale[:, None]).T / scale
    return nearest


def resolve(metric: NDArray, corners: NDArray, axes: tuple[int, ...], budget: float) -> Resolution:
    """Drop as many of the `axes` as can be dropped for a mismatch of `budget`, in a cell with these `corners`."""

    def without(dropped: tuple[int, ...]) -> Resolution:
        kept = [axis for axis in axes if axis not in dropped]
        projected = project(metric, corners, kept)
        offsets = corners - projected
        return Resolution(kept, projected, float(np.einsum("ni,ij,nj->n", offsets, metric, offsets).max()))

    narrow = [axis for axis in axes if without((axis,)).spent <= budget]
    for n_dropped in range(len(narrow), 0, -1):
        choices = [without(dropped) for dropped in combinations(narrow, n_dropped)]
        affordable = [choice for choice in choices if choice.spent <= budget]
        if affordable:
            return min(affordable, key=_preference)
    return Resolution(list(axes), corners, 0.0)


def _preference(choice: Resolution) -> tuple[int, float]:
    """Prefer fewer axes that make layers, and then less mismatch.

    Far from the epoch of tasc, either tasc or the period can stand for both. The fast engine shares its work between
    the templates of a layer, so it is better to keep tasc.
    """
    return sum(axis in LAYER_AXES for axis in choice.axes), choice.spent
