"""A first pass over a group's templates, block by block, so that nothing leaves the CPU's caches.

It takes each block's weight from a straight line between powers of 2, which is good to 4%.
"""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.tracking.path_sums import LEAST_SUM, MOST_SUM, RUN, Trellis, spread
from bwdask.engines.tracking.sidebands import Group, segment_values
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    aligned,
    any_reaches,
    as_bits,
    fma,
    keep_if_below,
    load,
    log2,
    smaller,
    splat,
    store,
)

# The mean and the standard deviation of that line's error, in log2.
_BIAS, _ERROR = 0.0573, 0.026
_MANTISSA = 2.0**23
# A block of more segments than float32's exponent can span is left to the exact sum.
_DEEPEST = 120


def margin(trellis: Trellis) -> float:
    """Five standard deviations of the first pass's error in a score."""
    return float(5 * _ERROR * np.sqrt(trellis.means.size) / trellis.gain)


@inline
def _step(values: NDArray, trellis: Trellis, block: int, gap: int, count: int, weights: NDArray) -> None:
    """Take one orbit's `weights` through a gap, if it is not -1, and a block. They move down by the gap's reach."""
    gain, most = splat(trellis.gain * _MANTISSA), splat(255 * _MANTISSA)
    shift = splat((127 - _BIAS - trellis.gain * trellis.means[block]) * _MANTISSA)
    reach = trellis.reaches[gap]
    for k in range(0, count, RUN):
        one = as_bits(smaller(fma(load(values, k), gain, shift), most))
        two = as_bits(smaller(fma(load(values, k + LANES), gain, shift), most))
        if gap >= 0:
            before = spread(weights, k + reach, trellis, gap)
            one, two = one * before[0], two * before[1]
        store(weights, k, one)
        store(weights, k + LANES, two)


@inline
def _close(weights: NDArray, trellis: Trellis, gap: int, scores: NDArray) -> bool:
    """Add the weights that reach the middle block to an orbit's scores. Returns whether float32 held them."""
    least, most, scale = splat(LEAST_SUM), splat(MOST_SUM), splat(1 / trellis.gain)
    for k in range(0, scores.size, LANES):
        total = keep_if_below(spread(weights, k + trellis.reaches[gap], trellis, gap)[0], most, most)
        if any_reaches(total, most) or any_reaches(least, total):
            return False
        store(scores, k, fma(log2(total), scale, load(scores, k)))
    return True


@kernel
def rough_scores(
    spectra: NDArray, first: int, group: Group, spacing: int, firsts: NDArray, trellis: Trellis, out: NDArray
) -> bool:
    """Fill `out`, shape (orbits, a multiple of `RUN`), for templates from the anchor's bin `first` on.

    `spectra` has shape (segments, 4, bins). `firsts` has each block's first segment, and then their number.
    Returns False if float32 cannot hold the weights, as near a loud signal or a line.
    """
    (n_orbits, count), middle, reaches = out.shape, trellis.middle, trellis.reaches
    if trellis.gain * trellis.means.max() > _DEEPEST:
        return False
    stride = RUN * ((count + 2 * trellis.cone) // RUN + 3 | 1)
    values, weights = aligned(n_orbits * stride), aligned(n_orbits * stride)
    values[:], weights[:], out[:] = 0, 1, trellis.means.sum() - trellis.means[middle]
    for segment in range(firsts[middle], firsts[middle + 1]):
        segment_values(spectra[segment], first, count, group, spacing, True, out.reshape(-1), count)
    for way, end in ((1, 0), (-1, reaches.size)):
        wing = reaches[min(end, middle) : max(end, middle)].sum()
        for block in range(end, middle, way):
            gap = block - (way > 0) if block != end else -1
            wing -= reaches[gap] if block != end else 0
            for segment in range(firsts[block], firsts[block + 1]):
                adds = segment > firsts[block]
                segment_values(spectra[segment], first - wing, count + 2 * wing, group, spacing, adds, values, stride)
            for at in range(0, n_orbits * stride, stride):
                _step(values[at:], trellis, block, gap, count + 2 * wing, weights[at:])
        for orbit in range(n_orbits if end != middle else 0):
            if not _close(weights[orbit * stride :], trellis, middle - (way > 0), out[orbit]):
                return False
    return True
