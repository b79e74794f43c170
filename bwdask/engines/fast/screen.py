"""Stage 6: the few places among the nodes where a template can be loud, and a fair sample of the rest.

A place is a cell between four nodes in x and y, over eight steps in frequency. It is passed on if sum2F reaches a bar
at one of its nodes, or midway between eight of them.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.interpolation import BEFORE, Rows, best_weights, orbit_covariance
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, aligned, any_reaches, fma, larger, load, splat, store

# The best of those points keeps at least this share of a template's excess, less so many standard deviations.
_KEPT, _SLACK = 0.78, 0.1
_SAMPLED_LINES = 12
# The bits of a place's kind.
LOUD, SAMPLED = 1, 2


def least_level(sum2f: float, n_segments: int) -> float:
    """The bar, less `background`, below which a place holds no template of this sum2F."""
    if not np.isfinite(sum2f):
        return sum2f
    return float(_KEPT * sum2f - _SLACK * np.sqrt(max(4 * sum2f - 8 * n_segments, 8 * n_segments)))


def background(cube: NDArray, n_segments: int) -> NDArray:
    """At each node frequency, the part of the bar that noise supplies. It is less where the data is quieter."""
    across, up = (size // _SAMPLED_LINES + 1 for size in cube.shape[:2])
    return np.float32(1 - _KEPT) * np.minimum(np.float32(4 * n_segments), cube[::across, ::up, :-16].mean(axis=(0, 1)))


@cache
def midway_weights() -> tuple[float, float]:
    """The weights of the outer and inner two of four nodes, for the point in their middle."""
    outer, inner = best_weights(orbit_covariance, 4, np.array([0.5]))[0, :2].tolist()
    return outer, inner


def sampler_of(every: int) -> NDArray:
    """What picks one place in so many at random, the same each time: the mean gap, the places still to go, a seed."""
    return np.array([every, (every + 1) // 2, 1], np.int64)


@inline
def _next_gap(sampler: NDArray) -> int:
    sampler[2] = sampler[2] * 48271 % 2147483647
    return 1 + sampler[2] % (2 * sampler[0] - 1)


@inline
def _midway(array: NDArray, at: int, stride: int, outer: Any, inner: Any) -> Any:
    return fma(
        load(array, at - stride) + load(array, at + 2 * stride),
        outer,
        (load(array, at) + load(array, at + stride)) * inner,
    )


@kernel
def screen(
    cube: NDArray,
    rows: Rows,
    plane: int,
    nodes: tuple,
    bars: NDArray,
    weights: tuple,
    sampler: NDArray,
    places: NDArray,
) -> tuple[int, int]:
    """List the places from a `plane` of cells on, over a range of `nodes` in frequency, until `places` is nearly full.

    Each is its cell, its first node, and its kind: `LOUD`, `SAMPLED`, or both.
    Returns the next plane, and the number of places.
    """
    (n_y, width), (first, stop), n_cells = cube.shape[1:], nodes, rows.starts.size - 1
    count, outer, inner = stop - first + 2 * LANES, splat(weights[0]), splat(weights[1])
    across, found, to_go = rows.x_step * n_y * width, 0, sampler[1]
    mixed, tops, line = aligned(n_y * count), aligned(n_y * count), aligned(2 * count)
    while plane * rows.cells_y < n_cells and found + rows.cells_y * count // LANES <= len(places):
        cells = range(plane * rows.cells_y, (plane + 1) * rows.cells_y)
        spare = (BEFORE - 1) * rows.y_step if rows.starts[cells.stop] > rows.starts[cells.start] else n_y
        for j in range(spare, n_y - spare):
            at = (plane + BEFORE) * across + j * width + first - LANES
            for k in range(0, count, LANES):
                store(mixed, j * count + k, _midway(cube, at + k, across, outer, inner))
                store(tops, j * count + k, larger(load(cube, at + k), load(cube, at + k + across)))
        for cell in cells:
            if rows.starts[cell] == rows.starts[cell + 1]:
                continue
            at, up = (cell - cells.start + BEFORE * rows.y_step) * count, rows.y_step * count
            for k in range(0, count, LANES):
                store(line, k, _midway(mixed, at + k, up, outer, inner))
                store(line, count + k, larger(load(tops, at + k), load(tops, at + k + up)))
            for k in range(LANES, count - LANES, LANES):
                best = larger(
                    larger(load(line, count + k), load(line, count + k + 1)), _midway(line, k, 1, outer, inner)
                )
                to_go -= 1
                kind = LOUD * any_reaches(best, load(bars, first - LANES + k)) + SAMPLED * (to_go == 0)
                if kind:
                    places[found, 0], places[found, 1], places[found, 2] = cell, first - LANES + k, kind
                    found, to_go = found + 1, to_go or _next_gap(sampler)
        plane += 1
    sampler[1] = to_go
    return plane, found
