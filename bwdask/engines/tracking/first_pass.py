"""The first pass: a rough track2F, equation (10) of docs/wandering.md, for every template of a group.

It goes block by block, so that nothing leaves the CPU's caches. And it takes a block's weight from straight lines
between the powers of 2, which is good to 4%: the integer (p + 127) 2^23, read as a float32, is about 2^p.
"""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.tracking.groups import Group
from bwdask.engines.tracking.path_sums import (
    BACKWARD,
    FORWARD,
    RUN,
    Trellis,
    gap_into,
    is_out_of_range,
    outer_block,
    reach_to_middle,
    spread,
)
from bwdask.engines.tracking.sidebands import segment_values
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, aligned, as_bits, fma, load, log2, smaller, splat, store

# The mean and the standard deviation of the straight line's error in log2, which is log2(1 + u) - u for u in [0, 1].
_ERROR_MEAN = 0.0573
_ERROR_DEVIATION = 0.026
# The margin, in standard deviations of a whole path's error: a choice, which tests/engines/tracking checks.
_MARGIN_DEVIATIONS = 5
# A float32's bits: the unit of its exponent, the exponent of 1, and that of infinity.
_EXPONENT_UNIT = 2.0**23
_EXPONENT_OF_ONE = 127
_EXPONENT_OF_INFINITY = 255
# Where V is 0, a weight is 2^-(gain mean). Beyond this power, float32 could not hold it.
_DEEPEST_POWER = 120
# In place of a gap, for the outermost block.
_NO_GAP = -1


def error_margin(trellis: Trellis) -> float:
    """How far below its exact score the first pass may put a template."""
    return float(_MARGIN_DEVIATIONS * _ERROR_DEVIATION * np.sqrt(trellis.means.size) / trellis.gain)


@inline
def _advance(values: NDArray, trellis: Trellis, block: int, gap: int, n_bins: int, weights: NDArray) -> None:
    """Take one orbit's weights across a gap and through a block, in place. Their bins move down by the gap's reach."""
    gain = splat(trellis.gain * _EXPONENT_UNIT)
    offset = splat((_EXPONENT_OF_ONE - _ERROR_MEAN - trellis.gain * trellis.means[block]) * _EXPONENT_UNIT)
    infinity = splat(_EXPONENT_OF_INFINITY * _EXPONENT_UNIT)
    reach = 0 if gap == _NO_GAP else trellis.reaches[gap]
    for k in range(0, n_bins, RUN):
        lower = as_bits(smaller(fma(load(values, k), gain, offset), infinity))
        upper = as_bits(smaller(fma(load(values, k + LANES), gain, offset), infinity))
        if gap >= 0:
            arriving_lower, arriving_upper = spread(weights, k + reach, trellis, gap)
            lower = lower * arriving_lower
            upper = upper * arriving_upper
        store(weights, k, lower)
        store(weights, k + LANES, upper)


@inline
def _add_to_scores(weights: NDArray, trellis: Trellis, gap: int, scores: NDArray) -> bool:
    """Take one orbit's weights across the last gap, into its scores. Returns whether float32 could hold them."""
    per_log2 = splat(1 / trellis.gain)
    for k in range(0, scores.size, LANES):
        weight, _ = spread(weights, k + trellis.reaches[gap], trellis, gap)
        if is_out_of_range(weight):
            return False
        store(scores, k, fma(log2(weight), per_log2, load(scores, k)))
    return True


@kernel
def rough_scores(
    spectra: NDArray, first_bin: int, group: Group, spacing: int, block_edges: NDArray, trellis: Trellis, out: NDArray
) -> bool:
    """Fill `out`, shape (orbits, a multiple of `RUN`), for the templates from the anchor's bin `first_bin` on.

    `spectra` has shape (segments, 4, bins), and `spacing` is the bins from one sideband to the next. `block_edges` has
    each block's first segment, and then the number of segments.

    Returns False if float32 cannot hold the weights, as happens near a loud signal or a line.
    """
    if trellis.gain * trellis.means.max() > _DEEPEST_POWER:
        return False
    n_orbits, n_templates = out.shape
    middle = trellis.middle
    # An odd number of cache lines for each orbit, so that the orbits do not evict each other.
    stride = RUN * (((n_templates + 2 * trellis.cone) // RUN + 3) | 1)
    values = aligned(n_orbits * stride)
    weights = aligned(n_orbits * stride)
    values[:] = 0
    weights[:] = 1

    # A score is the middle block's V, the means that are taken out of the other blocks, and a term from each side.
    out[:] = trellis.means.sum() - trellis.means[middle]
    for segment in range(block_edges[middle], block_edges[middle + 1]):
        segment_values(spectra[segment], first_bin, n_templates, group, spacing, True, out.reshape(-1), n_templates)
    for direction in (FORWARD, BACKWARD):
        outer = outer_block(trellis, direction)
        if outer == middle:
            continue
        # The bins on each side of the templates' own that can still reach them.
        wing = reach_to_middle(trellis, outer)
        for block in range(outer, middle, direction):
            gap = _NO_GAP
            if block != outer:
                gap = gap_into(block, direction)
                wing -= trellis.reaches[gap]
            n_bins = n_templates + 2 * wing
            for segment in range(block_edges[block], block_edges[block + 1]):
                adds = segment > block_edges[block]
                segment_values(spectra[segment], first_bin - wing, n_bins, group, spacing, adds, values, stride)
            for at in range(0, n_orbits * stride, stride):
                _advance(values[at:], trellis, block, gap, n_bins, weights[at:])
        for orbit in range(n_orbits):
            if not _add_to_scores(weights[orbit * stride :], trellis, gap_into(middle, direction), out[orbit]):
                return False
    return True
