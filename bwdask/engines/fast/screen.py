"""Stage 7: the few places among the nodes where a template can be loud, and a fair sample of the rest.

A place is a cell between four nodes in x and y, over eight steps in frequency. It is passed on if sum2F reaches a bar
at one of its nodes, or midway between eight of them, going by their mean.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.engines.fast.interpolation import Rows, orbit_covariance
from bwdask.engines.fast.layout import FREQUENCY_OVERSAMPLING, SPARSE
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, aligned, any_reaches, larger, load, prefetch, splat, store

# The best of those points keeps at least this share of a template's excess, less so many standard deviations.
_KEPT, _SLACK = 0.75, 0.25
# The same for the best point that `may_reach` looks at, along the template's own row.
_ROW_KEPT, _ROW_SLACK = 0.92, 0.4
# The running median raises sum2F in noise by less than this factor.
_NOISE_BIAS = 1.025
# The share that the mean of eight sparse nodes keeps of a peak midway between them. Dense ones keep more.
_MIDWAY = float(orbit_covariance(SPARSE.oversampling, np.sqrt(0.5)) * np.sinc(0.25 / FREQUENCY_OVERSAMPLING) ** 2)
_SAMPLED_LINES = 10
# The chance of noise, at one frequency, beyond which a value counts as loud.
_LOUD_CHANCE = 1e-9
# A place's kind.
LOUD, SAMPLED = 0, 1


def holds_loud(products: NDArray, n_segments: int) -> bool:
    """Whether one channel's folded products show more than noise. Those of separation 0 are the anchor's sum2F."""
    return bool(products[:, 0, 0].max() > _NOISE_BIAS * chdtri(4 * n_segments, _LOUD_CHANCE))


@kernel
def _mean_line(cube: NDArray, x_at: NDArray, y_at: NDArray, out: NDArray) -> None:
    share, out[:] = splat(1 / (x_at.size * y_at.size)), 0
    for x in x_at:
        for y in y_at:
            for k in range(0, out.size, LANES):
                store(out, k, load(out, k) + share * load(cube, x + y + k))


def background(cube: NDArray, rows: Rows, count: int, n_segments: int) -> NDArray:
    """The level that peaks rise from, at the first `count` node frequencies: noise's, or less in quieter data."""
    x_at, y_at = (np.unique(places[:: places.size // _SAMPLED_LINES + 1]) for places in (rows.x_at, rows.y_at))
    _mean_line(cube, x_at, y_at, means := np.empty(count, np.float32))
    return np.minimum(np.float32(_NOISE_BIAS * 4 * n_segments), means)


def bars_for(sum2f: float, level: NDArray, n_segments: int) -> NDArray:
    """What a node, the sum of eight, and a row must reach for a template of this sum2F; shape (3, frequencies)."""
    deviation = np.sqrt(max(4 * sum2f - 8 * n_segments, 8 * n_segments)) if np.isfinite(sum2f) else 0
    node, row = _KEPT * (sum2f - level) - _SLACK * deviation, _ROW_KEPT * (sum2f - level) - _ROW_SLACK * deviation
    return np.array([level + node, 8 * (level + np.minimum(node, _MIDWAY * node)), level + row], np.float32)


def sampler_of(every: int) -> NDArray:
    """What picks one place in so many at random, the same each time: the mean gap, the places still to go, a seed."""
    return np.array([every, every // 2, 1], np.int64)


@inline
def _next_gap(sampler: NDArray) -> int:
    sampler[2] = sampler[2] * 48271 % 2147483647
    return 1 + sampler[2] % (2 * sampler[0] - 1)


@inline
def _top_and_sum(cube: NDArray, near: int, far: int) -> tuple:
    """Of four nodes: in two planes, at two frequencies."""
    a, b, c, d = load(cube, near), load(cube, near + 1), load(cube, far), load(cube, far + 1)
    return larger(larger(a, b), larger(c, d)), (a + b) + (c + d)


@inline
def _note(places: NDArray, found: int, cell: int, node: int, kind: int) -> int:
    places[found, 0], places[found, 1], places[found, 2] = cell, node, kind
    return found + 1


@kernel
def screen(
    cube: NDArray, rows: Rows, plane: int, nodes: tuple, bars: NDArray, sampler: NDArray, places: NDArray
) -> tuple[int, int]:
    """List the places from a `plane` of cells on, over a range of `nodes` in frequency, until `places` is nearly full.

    Each is its cell, its first node, and its kind: `LOUD` or `SAMPLED`, and so perhaps twice.
    Returns the next plane, and the number of places.
    """
    (first, stop), starts, y_at, cells_y = nodes, rows.starts, rows.y_at, rows.cells_y
    count, found, to_go, zero = stop - first, 0, sampler[1], splat(0)
    before, second_bar = aligned(2 * count), bars.shape[1] + first
    while plane * cells_y < starts.size - 1 and found + 2 * cells_y * count // LANES <= len(places):
        near, far, is_carried = rows.x_at[plane] + first, rows.x_at[plane + 1] + first, False
        for j in range(cells_y):
            cell = plane * cells_y + j
            if starts[cell] == starts[cell + 1]:
                is_carried = False
                continue
            for k in range(0, 0 if is_carried else count, LANES):
                top, total = _top_and_sum(cube, near + y_at[j] + k, far + y_at[j] + k)
                store(before, 2 * k, top)
                store(before, 2 * k + LANES, total)
            up, ahead, is_carried = y_at[j + 1], far + y_at[min(j + 2, cells_y)], True
            for k in range(0, count, LANES):
                prefetch(cube, ahead + k)
                top, total = _top_and_sum(cube, near + up + k, far + up + k)
                at_node = larger(top, load(before, 2 * k)) - load(bars, first + k)
                midway = total + load(before, 2 * k + LANES) - load(bars, second_bar + k)
                store(before, 2 * k, top)
                store(before, 2 * k + LANES, total)
                if any_reaches(larger(at_node, midway), zero):
                    found = _note(places, found, cell, first + k, LOUD)
            while to_go < count // LANES:
                found = _note(places, found, cell, first + LANES * to_go, SAMPLED)
                to_go += _next_gap(sampler)
            to_go -= count // LANES
        plane += 1
    sampler[1] = to_go
    return plane, found
