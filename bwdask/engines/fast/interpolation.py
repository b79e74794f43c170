"""From the nodes to a patch's templates: least-squares taps along x, y and frequency.

This is equation (9) of docs/method.md: `fill_line` sums over i and j, and `value_at` over k.
"""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import NODE_OVERSAMPLING, TAPS, Layout
from bwdask.kernels.compiling import inline
from bwdask.kernels.simd import LANES, fma, lane, load, load_splat, splat, store, sum_pairs

_PHASES = 1024
# The taps start this many nodes before the step that they serve.
BEFORE = TAPS // 2 - 1


def best_weights(covariance: Callable[[NDArray], NDArray], count: int, fractions: NDArray) -> NDArray:
    """The least-squares weights of `count` nodes, at fractions of the middle step.

    They keep the height of a constant, and of a signal's peak.
    """
    taps = np.arange(count)
    peaks = covariance(taps - (count // 2 - 1 + fractions[:, None]))
    system = np.zeros((fractions.size, count + 2, count + 2))
    system[:, :count, :count] = covariance(taps[:, None] - taps) + 1e-7 * np.eye(count)
    system[:, :count, count] = system[:, count, :count] = 1
    system[:, :count, -1] = system[:, -1, :count] = peaks
    targets = np.column_stack([peaks, np.ones((fractions.size, 2))])
    return np.ascontiguousarray(np.linalg.solve(system, targets[..., None])[:, :count, 0], np.float32)


def orbit_covariance(steps: NDArray) -> NDArray:
    return j0(steps * np.pi / (2 * NODE_OVERSAMPLING)) ** 2


@cache
def _orbit_weights() -> NDArray:
    return best_weights(orbit_covariance, TAPS, np.linspace(0, 1, _PHASES + 1))


@lru_cache(maxsize=16)
def _frequency_weights(resolutions_per_step: float) -> NDArray:
    fractions = np.linspace(0, 1, _PHASES + 1)
    return best_weights(lambda steps: np.sinc(steps * resolutions_per_step) ** 2, TAPS, fractions)


class Rows(NamedTuple):
    """A patch's rows, sorted into the cells between its nodes. Cell (i, j) takes the nodes from (i, j) on.

    Its rows are those from `starts[i * cells_y + j]` to the next start. `numbers` has their places in the patch, and
    `phases`, shape (rows, 2), their weights in x and y. `x_step` and `y_step` are 0 along an axis with a single node.
    """

    starts: NDArray
    cells_y: int
    numbers: NDArray
    phases: NDArray
    n_bins: NDArray
    freq: NDArray
    dfreq: float
    x_step: int
    y_step: int
    orbit_weights: NDArray
    frequency_weights: NDArray


def place_rows(layout: Layout, patch: Sheet, x: NDArray, y: NDArray) -> Rows:
    """Locate rows that lie `x` and `y` radians from the anchor."""
    cells, phases, shape = [], [], [max(1, count - TAPS + 1) for count in layout.nodes]
    for offsets, count, size in zip((x, y), layout.nodes, shape, strict=True):
        position = offsets / layout.node_step + size / 2 if count > 1 else 0 * offsets
        cells.append(first := np.clip(np.floor(position), 0, size - 1))
        phases.append(phase := np.round((position - first) * _PHASES))
        if not np.all((phase >= 0) & (phase <= _PHASES)):
            raise AssertionError("a template lies outside its patch's nodes")
    codes = (cells[0] * shape[1] + cells[1]).astype(np.int64)
    order = np.argsort(codes, kind="stable")
    return Rows(
        np.searchsorted(codes[order], np.arange(shape[0] * shape[1] + 1)),
        shape[1],
        order,
        np.column_stack(phases).astype(np.int64)[order],
        patch.n_bins.astype(np.int64)[order],
        patch.freq[order],
        patch.dfreq,
        int(layout.nodes[0] > 1),
        int(layout.nodes[1] > 1),
        _orbit_weights(),
        _frequency_weights(round(layout.node_dfreq * layout.setting.span, 2)),
    )


@inline
def fill_line(cubes: NDArray, at: int, rows: Rows, row: int, line: NDArray, to: int) -> None:
    """Interpolate along x and y: sixteen node frequencies at a row's orbit, from its cell's first, which is `at`."""
    across, up = rows.x_step * cubes.shape[2] * cubes.shape[3], rows.y_step * cubes.shape[3]
    x_weights, y_weights, low, high = TAPS * rows.phases[row, 0], TAPS * rows.phases[row, 1], splat(0), splat(0)
    for i in range(TAPS):
        one = two = splat(0)
        for j in range(TAPS):
            weight, node = load_splat(rows.orbit_weights, y_weights + j), at + i * across + j * up
            one, two = fma(weight, load(cubes, node), one), fma(weight, load(cubes, node + LANES), two)
        weight = load_splat(rows.orbit_weights, x_weights + i)
        low, high = fma(weight, one, low), fma(weight, two, high)
    store(line, to, low)
    store(line, to + LANES, high)


@inline
def value_at(line: NDArray, at: int, weights: NDArray, position: float) -> Any:
    """Interpolate along frequency, from 0 to 8 steps after a line's node `BEFORE`."""
    fine = min(max(int(position * _PHASES + 0.5), 0), LANES * _PHASES - 1)
    total = sum_pairs(load(line, at + fine // _PHASES) * load(weights, TAPS * (fine % _PHASES)))
    return lane(total, 0) + lane(total, 1)
