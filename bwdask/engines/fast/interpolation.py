"""From the nodes to a patch's rows of templates: eight least-squares taps along asini, tasc and frequency.

This is equation (9) of docs/method.md: `fill_plane` sums over i, and `fill_row` over j and then k.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import NODE_OVERSAMPLING, TAPS, Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, fma, load, load_splat, store

_PHASES = 1024


def _best_weights(covariance: Callable[[NDArray], NDArray]) -> NDArray:
    """The least-squares weights of eight nodes, at each fraction of a step past the fourth; they sum to 1."""
    taps, positions = np.arange(TAPS), TAPS // 2 - 1 + np.arange(_PHASES + 1) / _PHASES
    system = np.ones((TAPS + 1, TAPS + 1))
    system[:TAPS, :TAPS], system[TAPS, TAPS] = covariance(taps[:, None] - taps) + 1e-7 * np.eye(TAPS), 0
    targets = np.vstack([covariance(taps[:, None] - positions), np.ones(positions.size)])
    return np.ascontiguousarray(np.linalg.solve(system, targets)[:TAPS].T, np.float32)


@cache
def _orbit_weights() -> NDArray:
    return _best_weights(lambda steps: j0(steps * np.pi / (2 * NODE_OVERSAMPLING)) ** 2)


@lru_cache(maxsize=16)
def _frequency_weights(resolutions_per_step: float) -> NDArray:
    return _best_weights(lambda steps: np.sinc(steps * resolutions_per_step) ** 2)


class Rows(NamedTuple):
    """Where a patch's rows lie among the nodes.

    `x` and `y` hold, for each row, the first of eight nodes and the row of weights. In frequency there are
    `up` fine steps to a node step, and a row's templates lie `first + fraction + down * range(n_bins)` of
    them above the patch's lowest frequency. `x_step` and `y_step` are 0 along an axis with a single node.
    """

    x: NDArray
    y: NDArray
    first: NDArray
    fraction: NDArray
    n_bins: NDArray
    freq: NDArray
    dfreq: float
    up: int
    down: int
    x_step: int
    y_step: int
    orbit_weights: NDArray
    frequency_weights: NDArray


def place_rows(layout: Layout, patch: Sheet, x: NDArray, y: NDArray) -> Rows:
    """Locate rows that lie `x` and `y` radians from the anchor."""
    placed = []
    for offsets, count in zip((x, y), layout.nodes, strict=True):
        position = offsets / layout.node_step + (count - 1) / 2 - (TAPS // 2 - 1) if count > 1 else 0 * offsets
        first = np.clip(np.floor(position), 0, max(0, count - TAPS))
        phase = np.round((position - first) * _PHASES)
        if not np.all((phase >= 0) & (phase <= _PHASES)):
            raise AssertionError("a template lies outside its patch's nodes")
        placed.append(np.column_stack([first, phase]).astype(np.int64))
    up, down = layout.ratio
    first, fraction = np.divmod((patch.freq - patch.freq.min()) * down / patch.dfreq, 1)
    weights = _frequency_weights(round(layout.node_dfreq * layout.setting.span, 2))
    x_step, y_step = (int(count > 1) for count in layout.nodes)
    return Rows(
        placed[0], placed[1], first.astype(np.int64), fraction, patch.n_bins.astype(np.int64), patch.freq, patch.dfreq,
        up, down, x_step, y_step, _orbit_weights(), weights,
    )  # fmt: skip


@inline
def _mix(
    source: NDArray, at: int, stride: int, weights: NDArray, phase: int, out: NDArray, to: int, count: int
) -> None:
    """The weighted sum of eight runs of `source`, `stride` apart."""
    row = TAPS * phase
    w0, w1, w2, w3 = (
        load_splat(weights, row),
        load_splat(weights, row + 1),
        load_splat(weights, row + 2),
        load_splat(weights, row + 3),
    )
    w4, w5, w6, w7 = (
        load_splat(weights, row + 4),
        load_splat(weights, row + 5),
        load_splat(weights, row + 6),
        load_splat(weights, row + 7),
    )
    for j in range(at, at + count, LANES):
        even = fma(w2, load(source, j + 2 * stride), w0 * load(source, j))
        odd = fma(w3, load(source, j + 3 * stride), w1 * load(source, j + stride))
        even = fma(w6, load(source, j + 6 * stride), fma(w4, load(source, j + 4 * stride), even))
        odd = fma(w7, load(source, j + 7 * stride), fma(w5, load(source, j + 5 * stride), odd))
        store(out, to + j - at, even + odd)


@kernel
def fill_plane(cube: NDArray, rows: Rows, row: int, column: int, count: int, plane: NDArray) -> None:
    """Interpolate along x: every y node, at one row's asini."""
    _, n_y, width = cube.shape
    for j in range(n_y if rows.y_step else 1):
        at = (rows.x[row, 0] * n_y + j) * width + column - (TAPS // 2 - 1)
        stride, to = rows.x_step * n_y * width, j * plane.shape[1]
        _mix(cube, at, stride, rows.orbit_weights, rows.x[row, 1], plane, to, count + TAPS)


@kernel
def fill_row(plane: NDArray, rows: Rows, row: int, count: int, line: NDArray, values: NDArray) -> None:
    """Interpolate along y, then frequency. values[u * count + j] is at fine step u past node j."""
    width = plane.shape[1]
    _mix(plane, rows.y[row, 0] * width, rows.y_step * width, rows.orbit_weights, rows.y[row, 1], line, 0, count + TAPS)
    for u in range(rows.up):
        phase = int((u + rows.fraction[row]) / rows.up * _PHASES + 0.5)
        _mix(line, 0, 1, rows.frequency_weights, phase, values, u * count, count)
