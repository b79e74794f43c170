"""From the nodes to a patch's templates: least-squares taps along x, y and frequency.

This is equation (9) of docs/method.md: `fill_line` sums over i and j, and `value_at` over k.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.cube import Grid
from bwdask.engines.fast.layout import FREQUENCY_TAPS, TAPS, Layout
from bwdask.kernels.compiling import inline
from bwdask.kernels.simd import LANES, any_reaches, fma, lane, larger, load, load_splat, splat, store, sum_pairs

_PHASES = 512
_ROUGH_TAPS = 4
# The taps in frequency start this many nodes before the step that they serve.
_BEFORE = FREQUENCY_TAPS // 2 - 1
# The nodes that a row's templates take from one place.
LINE = LANES + FREQUENCY_TAPS


def _best_weights(covariance: Callable[[NDArray], NDArray], count: int, positions: NDArray) -> NDArray:
    """The least-squares weights of `count` nodes, for positions in steps from the first.

    They keep the height of a constant, and of a signal's peak.
    """
    taps = np.arange(count)
    peaks = covariance(taps - positions[:, None])
    system = np.zeros((positions.size, count + 2, count + 2))
    system[:, :count, :count] = covariance(taps[:, None] - taps) + 1e-7 * np.eye(count)
    system[:, :count, count] = system[:, count, :count] = 1
    system[:, :count, -1] = system[:, -1, :count] = peaks
    targets = np.column_stack([peaks, np.ones((positions.size, 2))])
    return np.ascontiguousarray(np.linalg.solve(system, targets[..., None])[:, :count, 0], np.float32)


def orbit_covariance(oversampling: float, steps: NDArray) -> NDArray:
    return j0(steps * np.pi / (2 * oversampling)) ** 2


@cache
def _orbit_weights(oversampling: float) -> NDArray:
    """Those of `TAPS` nodes at each position, and after them those of `_ROUGH_TAPS`."""
    positions = {count: np.arange((count - 1) * _PHASES + 1) / _PHASES for count in (TAPS, _ROUGH_TAPS)}
    covariance = partial(orbit_covariance, oversampling)
    return np.concatenate([_best_weights(covariance, *item).ravel() for item in positions.items()])


@lru_cache(maxsize=16)
def _frequency_weights(resolutions_per_step: float, count: int, phases: int) -> NDArray:
    positions = count // 2 - 1 + np.arange(phases) / phases
    return _best_weights(lambda steps: np.sinc(steps * resolutions_per_step) ** 2, count, positions)


class Rows(NamedTuple):
    """A patch's rows, sorted into the cells between its nodes. Cell (i, j) lies beyond node (i, j).

    Its rows are those from `starts[i * cells_y + j]` to the next start. `numbers` has their places in the patch.
    `taps`, shape (rows, 2, 4), has their first nodes in x and y and then their weights, for `fill_line` and for
    `may_reach`. `x_at` and `y_at` are a `Grid`'s.
    """

    starts: NDArray
    cells_y: int
    numbers: NDArray
    taps: NDArray
    n_bins: NDArray
    freq: NDArray
    dfreq: float
    x_at: NDArray
    y_at: NDArray
    orbit_weights: NDArray
    frequency_weights: NDArray
    midway_weights: NDArray


def place_rows(layout: Layout, grid: Grid, patch: Sheet, x: NDArray, y: NDArray) -> Rows:
    """Locate rows that lie `x` and `y` radians from the anchor."""
    cells, shape, taps = [], [max(1, count - 1) for count in layout.nodes], np.empty((len(patch), 2, 4), np.uint32)
    for axis, (offsets, count, size) in enumerate(zip((x, y), layout.nodes, shape, strict=True)):
        position = offsets / layout.node_step + size / 2 if count > 1 else 0 * offsets
        if not np.all((position >= 0) & (position < size)):
            raise AssertionError("a template lies outside its patch's nodes")
        cells.append(cell := np.floor(position))
        for kind, (used, start) in enumerate(((TAPS, 0), (_ROUGH_TAPS, TAPS * ((TAPS - 1) * _PHASES + 1)))):
            taps[:, kind, axis] = first = np.clip(cell + 1 - used // 2, 0, max(0, count - used))
            taps[:, kind, 2 + axis] = start + used * np.round((position - first) * _PHASES)
    codes = (cells[0] * shape[1] + cells[1]).astype(np.int64)
    order, resolutions = np.argsort(codes, kind="stable"), round(layout.node_dfreq * layout.setting.span, 2)
    return Rows(
        np.searchsorted(codes[order], np.arange(shape[0] * shape[1] + 1)),
        shape[1],
        order,
        taps[order],
        patch.n_bins.astype(np.int64)[order],
        patch.freq[order],
        patch.dfreq,
        grid.x_at,
        grid.y_at,
        _orbit_weights(layout.density.oversampling),
        _frequency_weights(resolutions, FREQUENCY_TAPS, _PHASES),
        _frequency_weights(resolutions, _ROUGH_TAPS, 2)[1],
    )


@inline
def _weighted(cubes: NDArray, at: int, rows: Rows, row: int, is_rough: int, line: NDArray, to: int) -> None:
    first_x, first_y = rows.taps[row, is_rough, 0], rows.taps[row, is_rough, 1]
    x_weights, y_weights = rows.taps[row, is_rough, 2], rows.taps[row, is_rough, 3]
    count, low, middle, high = _ROUGH_TAPS if is_rough else TAPS, splat(0), splat(0), splat(0)
    for i in range(count):
        one = two = three = splat(0)
        plane = at + rows.x_at[np.uint64(first_x + i)]
        for j in range(count):
            weight, node = load_splat(rows.orbit_weights, y_weights + j), plane + rows.y_at[np.uint64(first_y + j)]
            one, two = fma(weight, load(cubes, node), one), fma(weight, load(cubes, node + LANES), two)
            if not is_rough:
                three = fma(weight, load(cubes, node + 2 * LANES), three)
        weight = load_splat(rows.orbit_weights, x_weights + i)
        low, middle, high = fma(weight, one, low), fma(weight, two, middle), fma(weight, three, high)
    store(line, to, low)
    store(line, to + LANES, middle)
    if not is_rough:
        store(line, to + 2 * LANES, high)


@inline
def fill_line(cubes: NDArray, at: int, rows: Rows, row: int, line: NDArray, to: int) -> None:
    """Interpolate along x and y: a `LINE` at a row's orbit, for the place that is `at` floats into each node's."""
    _weighted(cubes, at - _BEFORE, rows, row, 0, line, to)


@inline
def may_reach(cubes: NDArray, at: int, rows: Rows, row: int, line: NDArray, bar: Any) -> bool:
    """Whether a rough version of that line reaches a bar, at one of the place's nine nodes or midway between two."""
    _weighted(cubes, at - 1, rows, row, 1, line, 0)
    below, above = load(line, 1), load(line, 2)
    outer = (load(line, 0) + load(line, 3)) * load_splat(rows.midway_weights, 0)
    return any_reaches(larger(larger(below, above), fma(below + above, load_splat(rows.midway_weights, 1), outer)), bar)


@inline
def value_at(line: NDArray, at: int, weights: NDArray, position: float) -> Any:
    """Interpolate along frequency, from 0 to 8 steps after the start of a line's place."""
    fine = min(max(int(position * _PHASES + 0.5), 0), LANES * _PHASES - 1)
    node, tap = at + fine // _PHASES, FREQUENCY_TAPS * (fine % _PHASES)
    near = load(line, node) * load(weights, tap)
    total = sum_pairs(fma(load(line, node + LANES), load(weights, tap + LANES), near))
    return lane(total, 0) + lane(total, 1)
