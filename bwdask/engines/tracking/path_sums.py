"""The tracking statistic, equation (10) in docs/wandering.md, and the best of the paths that it sums.

`values` is each block's sum of 2F, shape (blocks, bins). A template's bin needs `Paths.cone` more on each side.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    any_reaches,
    exp2,
    fma,
    keep_if_below,
    larger,
    load,
    load_splat,
    log2,
    splat,
    store,
)

# Scores come in runs of this many bins, and `values` must be readable for as many beyond its end.
RUN = 2 * LANES
LEAST_SUM, MOST_SUM = 1e-25, 1e37


class Trellis(NamedTuple):
    """`Paths` as the kernels take them. `means` is each block's mean in noise, and `gain` turns 2F into log2 weight."""

    steps: NDArray
    log_steps: NDArray
    reaches: NDArray
    means: NDArray
    middle: int
    cone: int
    gain: float

    @classmethod
    def of(cls, paths: Paths, tempering: float | None = None) -> "Trellis":
        steps, gain = np.maximum(paths.steps, 1e-12), (tempering or paths.tempering) / (2 * np.log(2))
        linear, logs = (np.ascontiguousarray(table, np.float32) for table in (steps, np.log2(steps)))
        return cls(linear, logs, paths.reaches, 4.0 * paths.sizes, paths.middle, paths.cone, float(gain))


@inline
def spread(weights: NDArray, k: int, trellis: Trellis, gap: int) -> tuple[Any, Any]:
    """Two vectors of the weights from bin `k` on, after one step."""
    row = gap * trellis.steps.shape[1]
    chance = load_splat(trellis.steps, row)
    one, two = chance * load(weights, k), chance * load(weights, k + LANES)
    for step in range(1, trellis.reaches[gap] + 1):
        chance = load_splat(trellis.steps, row + step)
        one = fma(chance, load(weights, k - step) + load(weights, k + step), one)
        two = fma(chance, load(weights, k + LANES - step) + load(weights, k + LANES + step), two)
    return one, two


@inline
def _spread_logs(logs: NDArray, k: int, trellis: Trellis, gap: int) -> Any:
    """The same for one vector of the weights' logarithms."""
    row, reach, top = gap * trellis.steps.shape[1], trellis.reaches[gap], load(logs, k)
    for step in range(1, reach + 1):
        top = larger(top, larger(load(logs, k - step), load(logs, k + step)))
    total = splat(0)
    for step in range(-reach, reach + 1):
        total = fma(load_splat(trellis.steps, row + abs(step)), exp2(load(logs, k + step) - top), total)
    return log2(total) + top


@kernel
def _add_side(values: NDArray, trellis: Trellis, way: int, in_logs: bool, states: NDArray, out: NDArray) -> bool:
    """Add log2 of the weight of all paths from the first block (`way` 1) or the last (-1) to each middle bin.

    Returns whether float32 held the weights. Their logarithms always do, but are five times slower.
    """
    (n_blocks, width), middle, cone, count = values.shape, trellis.middle, trellis.cone, out.size
    end, gain = 0 if way > 0 else n_blocks - 1, splat(trellis.gain)
    if end == middle:
        return True
    margin = trellis.reaches[min(end, middle) : max(end, middle)].sum()
    old, new = states[0], states[1]
    for block in range(end, middle, way):
        gap, row, shift = block - (way > 0), block * width, splat(-trellis.gain * trellis.means[block])
        margin -= trellis.reaches[gap] if block != end else 0
        if block == end or in_logs:
            for k in range(cone - margin, cone + count + margin, LANES):
                own = fma(load(values, row + k), gain, shift)
                if block != end:
                    own = own + _spread_logs(old, k, trellis, gap)
                store(new, k, own if in_logs else exp2(own))
        else:
            for k in range(cone - margin, cone + count + margin, RUN):
                one, two = spread(old, k, trellis, gap)
                store(new, k, one * exp2(fma(load(values, row + k), gain, shift)))
                store(new, k + LANES, two * exp2(fma(load(values, row + k + LANES), gain, shift)))
        old, new = new, old
    gap, least, most = middle - (way > 0), splat(LEAST_SUM), splat(MOST_SUM)
    for k in range(0, count, LANES):
        if in_logs:
            store(out, k, load(out, k) + _spread_logs(old, cone + k, trellis, gap))
            continue
        total = keep_if_below(spread(old, cone + k, trellis, gap)[0], most, most)
        if any_reaches(total, most) or any_reaches(least, total):
            return False
        store(out, k, load(out, k) + log2(total))
    return True


@kernel
def sum_over_paths(values: NDArray, trellis: Trellis, out: NDArray) -> None:
    """Fill `out`, shape (rows, count), from float32 `values`, shape (rows, blocks, at least count + 2 cone + RUN).

    `count` is a multiple of `RUN`, and out[:, 0] is for bin `cone`.
    """
    states = np.zeros((2, values.shape[2] + 2 * RUN), np.float32)
    rest, scale = np.float32(trellis.means.sum() - trellis.means[trellis.middle]), np.float32(1 / trellis.gain)
    for row in range(values.shape[0]):
        own, scores = values[row], out[row]
        for in_logs in (False, True):
            scores[:] = 0
            if _add_side(own, trellis, 1, in_logs, states, scores) and _add_side(
                own, trellis, -1, in_logs, states, scores
            ):
                break
        middle = own[trellis.middle, trellis.cone :]
        for k in range(scores.size):
            scores[k] = scores[k] * scale + rest + middle[k]


@kernel
def best_paths(values: NDArray, trellis: Trellis, rows: NDArray, bins: NDArray) -> NDArray:
    """The likeliest path of each template, at `bins` past the cone in `rows` of `values` (rows, blocks, bins).

    Shape (templates, 1 + blocks): the sum of 2F along the path, then its offset in bins in each block.
    """
    n_blocks, middle, cone = values.shape[1], trellis.middle, trellis.cone
    found, came_by = np.zeros((rows.size, 1 + n_blocks)), np.zeros((n_blocks, 2 * cone + 1), np.int32)
    old, new = np.zeros(2 * cone + 1), np.zeros(2 * cone + 1)
    for hit in range(rows.size):
        own, path = values[rows[hit], :, bins[hit] :], found[hit, 1:]
        for way, end in ((1, n_blocks - 1), (-1, 0)):
            old[cone], margin = 0.0, 0
            for block in range(middle + way, end + way, way):
                gap = block - (way > 0)
                reach = trellis.reaches[gap]
                for k in range(cone - margin - reach, cone + margin + reach + 1):
                    top, source = -np.inf, 0
                    for j in range(max(k - reach, cone - margin), min(k + reach, cone + margin) + 1):
                        weight = old[j] + trellis.log_steps[gap, abs(k - j)]
                        if weight > top:
                            top, source = weight, j
                    new[k], came_by[block, k] = top + trellis.gain * own[block, k], source
                old, new, margin = new, old, margin + reach
            k = cone - margin + int(np.argmax(old[cone - margin : cone + margin + 1]))
            for block in range(end, middle, -way):
                path[block], k = k - cone, came_by[block, k]
        for block in range(n_blocks):
            found[hit, 0] += own[block, cone + int(path[block])]
    return found


def padded_width(count: int, cone: int) -> tuple[int, int]:
    """The numbers of scores and of values that the kernels need for `count` templates."""
    count = -(-count // RUN) * RUN
    return count, -(-(count + 2 * cone) // RUN) * RUN + RUN


def scores_of(values: NDArray, trellis: Trellis) -> NDArray:
    """The statistic, shape (rows, bins - 2 cone), from any array of shape (rows, blocks, bins)."""
    wanted = values.shape[2] - 2 * trellis.cone
    count, width = padded_width(wanted, trellis.cone)
    padded = np.pad(values.astype(np.float32), ((0, 0), (0, 0), (0, width - values.shape[2])), mode="edge")
    sum_over_paths(padded, trellis, out := np.empty((len(values), count), np.float32))
    return out[:, :wanted]
