"""Interpolation from the nodes to a patch's templates: equation (9) of docs/method.md.

A row of templates has one orbit. `fill_line` sums over the nodes i and j, which gives a *line*: sum2F at that orbit
and at the nodes' frequencies. `value_at` then sums over k, for each template of the row.

A *square* is the area between four neighbouring nodes in x and y. A *voxel* is a square over eight steps in frequency.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.cube import CubeIndex
from bwdask.engines.fast.layout import FREQUENCY_TAPS, TAPS, Layout
from bwdask.kernels.compiling import inline
from bwdask.kernels.simd import LANES, Vector, any_reaches, fma, larger, load, load_splat, splat, store, sum_lanes

# The weights are tabulated at this many fractions of a step between nodes.
_N_FRACTIONS = 512
# The taps along each axis in the rough interpolation, which only decides whether a row is worth the exact one.
_ROUGH_TAPS = 4
# The two precisions, as indices into `Rows.taps`.
_EXACT = 0
_ROUGH = 1
# Where the rough weights start in `Rows.orbit_weights`.
_ROUGH_WEIGHTS_AT = TAPS * ((TAPS - 1) * _N_FRACTIONS + 1)
# The taps in frequency start this many nodes before the step that they serve.
_FREQUENCY_TAPS_BEFORE = FREQUENCY_TAPS // 2 - 1
# The length of a line: one voxel's frequencies, with the taps on each side.
LINE = LANES + FREQUENCY_TAPS
# Added to the diagonal of the nodes' covariance, which oversampling makes nearly singular.
_RIDGE = 1e-7


def _best_weights(covariance: Callable[[NDArray], NDArray], n_taps: int, positions: NDArray) -> NDArray:
    """The weights of some nodes for each position, given in steps from the first node; shape (positions, taps).

    They have the least squared error among the weights that keep the height of a constant, and of a signal's peak at
    that position. Each of the two constraints adds a Lagrange multiplier to the linear system.
    """
    taps = np.arange(n_taps)
    peaks = covariance(taps - positions[:, None])
    system = np.zeros((positions.size, n_taps + 2, n_taps + 2))
    system[:, :n_taps, :n_taps] = covariance(taps[:, None] - taps) + _RIDGE * np.eye(n_taps)
    system[:, :n_taps, -2] = system[:, -2, :n_taps] = 1
    system[:, :n_taps, -1] = system[:, -1, :n_taps] = peaks
    targets = np.column_stack([peaks, np.ones((positions.size, 2))])
    solutions = np.linalg.solve(system, targets[..., None])
    return np.ascontiguousarray(solutions[:, :n_taps, 0], np.float32)


def orbit_covariance(oversampling: float, steps: NDArray) -> NDArray:
    """The correlation of sum2F between two orbits that are some of the nodes' steps apart."""
    return j0(steps * np.pi / (2 * oversampling)) ** 2


def _frequency_covariance(resolutions_per_step: float, steps: NDArray) -> NDArray:
    """The correlation of sum2F between two frequencies some `steps` apart. A resolution is 1 / (the segment's span)."""
    return np.sinc(steps * resolutions_per_step) ** 2


@cache
def _orbit_weights(oversampling: float) -> NDArray:
    """The exact weights and then the rough ones, flattened, for every position from the first tap to the last."""
    tables = []
    for n_taps in (TAPS, _ROUGH_TAPS):
        positions = np.arange((n_taps - 1) * _N_FRACTIONS + 1) / _N_FRACTIONS
        tables.append(_best_weights(partial(orbit_covariance, oversampling), n_taps, positions).ravel())
    return np.concatenate(tables)


@lru_cache(maxsize=16)
def _frequency_weights(resolutions_per_step: float, n_taps: int, n_fractions: int) -> NDArray:
    """The weights for each fraction of the step between the middle two taps; shape (fractions, taps)."""
    positions = n_taps // 2 - 1 + np.arange(n_fractions) / n_fractions
    return _best_weights(partial(_frequency_covariance, resolutions_per_step), n_taps, positions)


class Rows(NamedTuple):
    """A patch's rows of templates, sorted by the square that they lie in, with all that interpolation needs.

    Attributes
    ----------
    square_starts, squares_along_y
        The square between the nodes (i, j) and (i + 1, j + 1) has the number n = i `squares_along_y` + j. Its rows are
        those from `square_starts[n]` to just before `square_starts[n + 1]`.
    numbers
        Each row's number in the patch.
    taps
        Shape (rows, 2, 4). For the exact and for the rough interpolation: the first node along x and along y, and then
        where the weights along x and along y start in `orbit_weights`.
    n_bins, freq, dfreq
        As in the patch.
    x_at, y_at
        As in `CubeIndex`.
    orbit_weights, frequency_weights
        The tables of weights.
    midway_weights
        The rough weights for the frequency midway between two nodes.
    """

    square_starts: NDArray
    squares_along_y: int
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


def locate_rows(layout: Layout, index: CubeIndex, patch: Sheet, x: NDArray, y: NDArray) -> Rows:
    """Find the nodes and weights of a patch's rows, which lie `x` and `y` radians from the anchor."""
    n_squares = [max(1, n_nodes - 1) for n_nodes in layout.n_nodes]
    squares = np.empty((2, len(patch)), np.int64)
    taps = np.empty((len(patch), 2, 4), np.uint32)
    for axis, offsets in enumerate((x, y)):
        n_nodes = layout.n_nodes[axis]
        # In steps from the lowest node.
        position = offsets / layout.node_step + n_squares[axis] / 2 if n_nodes > 1 else np.zeros(len(patch))
        if not np.all((position >= 0) & (position < n_squares[axis])):
            raise AssertionError("a template lies outside its patch's nodes")
        squares[axis] = np.floor(position)
        for precision, n_taps, weights_at in ((_EXACT, TAPS, 0), (_ROUGH, _ROUGH_TAPS, _ROUGH_WEIGHTS_AT)):
            first_node = np.clip(squares[axis] + 1 - n_taps // 2, 0, max(0, n_nodes - n_taps))
            taps[:, precision, axis] = first_node
            taps[:, precision, 2 + axis] = weights_at + n_taps * np.round((position - first_node) * _N_FRACTIONS)

    square_numbers = squares[0] * n_squares[1] + squares[1]
    order = np.argsort(square_numbers, kind="stable")
    # Rounded, so that patches share their tables of weights.
    resolutions_per_step = round(layout.node_dfreq * layout.setting.span, 2)
    return Rows(
        square_starts=np.searchsorted(square_numbers[order], np.arange(n_squares[0] * n_squares[1] + 1)),
        squares_along_y=n_squares[1],
        numbers=order,
        taps=taps[order],
        n_bins=patch.n_bins.astype(np.int64)[order],
        freq=patch.freq[order],
        dfreq=patch.dfreq,
        x_at=index.x_at,
        y_at=index.y_at,
        orbit_weights=_orbit_weights(layout.density.oversampling),
        frequency_weights=_frequency_weights(resolutions_per_step, FREQUENCY_TAPS, _N_FRACTIONS),
        midway_weights=_frequency_weights(resolutions_per_step, _ROUGH_TAPS, 2)[1],
    )


@inline
def _sum_nodes(cubes: NDArray, at: int, rows: Rows, row: int, precision: int, line: NDArray, line_at: int) -> None:
    """Interpolate along x and y to a row's orbit, for the frequencies from `at` floats into each node's.

    The line gets three vectors of frequencies, or two if the precision is rough.
    """
    is_exact = precision == _EXACT
    n_taps = TAPS if is_exact else _ROUGH_TAPS
    first_x = rows.taps[row, precision, 0]
    first_y = rows.taps[row, precision, 1]
    x_weights_at = rows.taps[row, precision, 2]
    y_weights_at = rows.taps[row, precision, 3]
    low = middle = high = splat(0)
    for i in range(n_taps):
        # Unsigned indices spare numba the test for negative ones.
        column_at = at + rows.x_at[np.uint64(first_x + i)]
        column_low = column_middle = column_high = splat(0)
        for j in range(n_taps):
            y_weight = load_splat(rows.orbit_weights, y_weights_at + j)
            node_at = column_at + rows.y_at[np.uint64(first_y + j)]
            column_low = fma(y_weight, load(cubes, node_at), column_low)
            column_middle = fma(y_weight, load(cubes, node_at + LANES), column_middle)
            if is_exact:
                column_high = fma(y_weight, load(cubes, node_at + 2 * LANES), column_high)
        x_weight = load_splat(rows.orbit_weights, x_weights_at + i)
        low = fma(x_weight, column_low, low)
        middle = fma(x_weight, column_middle, middle)
        high = fma(x_weight, column_high, high)
    store(line, line_at, low)
    store(line, line_at + LANES, middle)
    if is_exact:
        store(line, line_at + 2 * LANES, high)


@inline
def fill_line(cubes: NDArray, voxel_at: int, rows: Rows, row: int, line: NDArray, line_at: int) -> None:
    """Store a row's line from the float `line_at` on, for the voxel that starts `voxel_at` floats into each node."""
    _sum_nodes(cubes, voxel_at - _FREQUENCY_TAPS_BEFORE, rows, row, _EXACT, line, line_at)


@inline
def may_reach(cubes: NDArray, voxel_at: int, rows: Rows, row: int, line: NDArray, threshold: Vector) -> bool:
    """Whether a rough line reaches a threshold, at one of the voxel's nine frequencies or midway between two of them.

    It overwrites the start of `line`.
    """
    _sum_nodes(cubes, voxel_at - 1, rows, row, _ROUGH, line, 0)
    below = load(line, 1)
    above = load(line, 2)
    outer_taps = (load(line, 0) + load(line, 3)) * load_splat(rows.midway_weights, 0)
    midway = fma(below + above, load_splat(rows.midway_weights, 1), outer_taps)
    return any_reaches(larger(larger(below, above), midway), threshold)


@inline
def value_at(line: NDArray, line_at: int, weights: NDArray, position: float) -> float:
    """Interpolate a line along frequency, to a position from 0 to 8 steps after the start of its voxel."""
    in_fractions = min(max(int(position * _N_FRACTIONS + 0.5), 0), LANES * _N_FRACTIONS - 1)
    at = line_at + in_fractions // _N_FRACTIONS
    weights_at = FREQUENCY_TAPS * (in_fractions % _N_FRACTIONS)
    first_eight = load(line, at) * load(weights, weights_at)
    return sum_lanes(fma(load(line, at + LANES), load(weights, weights_at + LANES), first_eight))
