"""Fourier transforms that other kernels can call, on data in the layout in which those kernels compute.

No library serves as well. FFTW's timed plans round differently from run to run, and its estimated plans take up to
three times as long as these transforms. docs/performance.md compares them with scipy.fft and rocket-fft.

Complex numbers come in bundles of sixteen floats: eight real parts, then their imaginary parts. Every transform has
the sign exp(-2 pi i jk / n), and is not normalised. For the other sign, swap real and imaginary parts before and after.

`transform_lanes` takes each lane of the bundles as a series of its own, by decimation in frequency. `transform` takes
the bundles as one series, eight times as long: it transforms the lanes, and then joins them with a pass of radix 8.
"""

from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.butterflies import (
    BUNDLE,
    butterfly_3,
    butterfly_4,
    butterfly_5,
    butterfly_8,
    join_into_8,
    load_and_transform_8,
    load_bundle,
    store_8,
    transform_4,
)
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, ComplexVector, lower_halves, times, transpose_halves, upper_halves

# This many bundles take 16 kB, and so stay in the CPU's first cache from one pass to the next.
_CACHED_BUNDLES = 256
# The last pass of `transform` takes eight bundles at a time, so its lengths are multiples of 64.
_LENGTH_UNIT = LANES**2
# The columns of `Plan.passes`.
_RADIX = 0
_SPAN = 1
_FIRST_TWIDDLE = 2
_SMOOTH_NUMBERS = sorted(2**a * 3**b * 5**c for a, b, c in product(range(28), range(4), range(4)))


def fast_length(least: float, unit: int = _LENGTH_UNIT) -> int:
    """The smallest length from `least` on that `plan` accepts or, with a `unit` of 4, that `plan_lanes` accepts."""
    return unit * _SMOOTH_NUMBERS[bisect_left(_SMOOTH_NUMBERS, least / unit)]


def fast_length_below(most: float) -> int:
    """The largest length up to `most` that `plan` accepts, or 0 if there is none."""
    if most < _LENGTH_UNIT:
        return 0
    return _LENGTH_UNIT * _SMOOTH_NUMBERS[bisect_right(_SMOOTH_NUMBERS, most / _LENGTH_UNIT) - 1]


class Plan(NamedTuple):
    """The tables for a transform of one length.

    Attributes
    ----------
    passes
        Shape (passes, 3): each pass's radix, the number of bundles in one of its sub-transforms, and the float at
        which its factors start in `twiddles`.
    twiddles
        The twiddle factors of all passes, as pairs of floats.
    positions
        The passes leave the bundle of frequency k at the float `positions[k]`.
    lane_twiddles
        For `transform` alone: bundles with exp(-2 pi i kl / n) in lane l, for k = 0 to 7, and then for k = 0, 8, 16...
    """

    passes: NDArray
    twiddles: NDArray
    positions: NDArray
    lane_twiddles: NDArray


def _radices(count: int) -> list[int]:
    """Split a length into factors of 5, 3, 4 and 8, in that order, with as many eights as possible."""
    for radix in (5, 3):
        if count % radix == 0:
            return [radix, *_radices(count // radix)]
    n_twos = count.bit_length() - 1
    if count != 2**n_twos or n_twos == 1:
        raise AssertionError("a transform's length must come from fast_length")
    n_fours = -n_twos % 3
    n_eights = (n_twos - 2 * n_fours) // 3
    return [4] * n_fours + [8] * n_eights


@lru_cache(maxsize=64)
def plan_lanes(n_bundles: int) -> Plan:
    """The plan for `transform_lanes`."""
    passes = []
    twiddles = np.empty(0, np.complex64)
    positions = np.zeros(n_bundles, np.int64)
    span = n_bundles
    # Each pass sorts the frequencies by their lowest digit that is left, in its radix.
    digits_left = np.arange(n_bundles)
    for radix in _radices(n_bundles):
        passes.append((radix, span, 2 * twiddles.size))
        cycles = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel() / span
        twiddles = np.append(twiddles, np.exp(-2j * np.pi * cycles).astype(np.complex64))
        span //= radix
        positions += BUNDLE * span * (digits_left % radix)
        digits_left //= radix
    table = np.array(passes, np.int64).reshape(-1, 3)
    return Plan(table, twiddles.view(np.float32), positions, lane_twiddles=np.empty(0, np.float32))


@lru_cache(maxsize=32)
def plan(length: int) -> Plan:
    """The plan for `transform` of `length` complex numbers."""
    frequencies = np.append(np.arange(LANES), np.arange(0, length // LANES, LANES))
    angles = (-2 * np.pi / length * np.outer(frequencies, np.arange(LANES))).astype(np.float32)
    lane_twiddles = np.hstack([np.cos(angles), np.sin(angles)]).ravel()
    return plan_lanes(length // LANES)._replace(lane_twiddles=lane_twiddles)


@inline
def _run_pass(data: NDArray, start: int, stop: int, passes: NDArray, number: int, twiddles: NDArray) -> None:
    """Run one of the passes over the floats from `start` to `stop`."""
    radix = passes[number, _RADIX]
    n_butterflies = passes[number, _SPAN] // radix
    first_twiddle = passes[number, _FIRST_TWIDDLE]
    step = BUNDLE * n_butterflies
    # Each butterfly has radix - 1 twiddle factors, of two floats each.
    while start < stop:
        if radix == 8 and n_butterflies == 1:
            # In the last pass every factor is 1.
            store_8(data, start, BUNDLE, LANES, load_and_transform_8(data, start, BUNDLE))
        elif radix == 8:
            for j in range(n_butterflies):
                butterfly_8(data, start + BUNDLE * j, step, twiddles, first_twiddle + 14 * j)
        elif radix == 4:
            for j in range(n_butterflies):
                butterfly_4(data, start + BUNDLE * j, step, twiddles, first_twiddle + 6 * j)
        elif radix == 5:
            for j in range(n_butterflies):
                butterfly_5(data, start + BUNDLE * j, step, twiddles, first_twiddle + 8 * j)
        else:
            for j in range(n_butterflies):
                butterfly_3(data, start + BUNDLE * j, step, twiddles, first_twiddle + 4 * j)
        start += radix * step


@kernel
def transform_lanes(data: NDArray, passes: NDArray, twiddles: NDArray) -> None:
    """Transform each of the eight lanes by itself, in place. The plan's `positions` say where the results are."""
    if not len(passes):
        return
    first_cached_pass = 0
    while passes[first_cached_pass, _SPAN] > _CACHED_BUNDLES:
        first_cached_pass += 1
    part_size = BUNDLE * passes[first_cached_pass, _SPAN]
    # Depth first, so that each part is finished while a cache holds it. A longer pass runs when its first part is due.
    for start in range(0, BUNDLE * passes[0, _SPAN], part_size):
        for number in range(len(passes)):
            size = max(part_size, BUNDLE * passes[number, _SPAN])
            if start % size == 0:
                _run_pass(data, start, start + size, passes, number, twiddles)


@inline
def _twiddled_halves(data: NDArray, positions: NDArray, lane_twiddles: NDArray, first: int, k: int) -> tuple:
    """The lanes' results at the frequencies `first` + k and `first` + k + 4, times their twiddle factors.

    Returns one complex vector with lanes 0 to 3 of both frequencies, and one with lanes 4 to 7.
    """
    coarse = load_bundle(lane_twiddles, BUNDLE * LANES + 2 * first)
    # An unsigned index spares numba the test for a negative one.
    lower = load_bundle(data, positions[np.uint64(first + k)])
    lower = times(lower, times(coarse, load_bundle(lane_twiddles, BUNDLE * k)))
    upper = load_bundle(data, positions[np.uint64(first + k + 4)])
    upper = times(upper, times(coarse, load_bundle(lane_twiddles, BUNDLE * (k + 4))))
    first_lanes = lower_halves(lower[0], upper[0]), lower_halves(lower[1], upper[1])
    last_lanes = upper_halves(lower[0], upper[0]), upper_halves(lower[1], upper[1])
    return first_lanes, last_lanes


@inline
def _transpose_complex(a: ComplexVector, b: ComplexVector, c: ComplexVector, d: ComplexVector) -> tuple:
    real = transpose_halves(a[0], b[0], c[0], d[0])
    imaginary = transpose_halves(a[1], b[1], c[1], d[1])
    return (real[0], imaginary[0]), (real[1], imaginary[1]), (real[2], imaginary[2]), (real[3], imaginary[3])


@kernel
def transform(data: NDArray, plan: Plan, out: NDArray, real_at: int, imaginary_at: int) -> None:
    """Transform the bundles in `data` as one series, which overwrites them.

    The result goes into the flat array `out`, in order of frequency: its real parts from the float `real_at` on, and
    its imaginary parts from `imaginary_at` on.
    """
    passes, twiddles, positions, lane_twiddles = plan
    transform_lanes(data, passes, twiddles)
    for first in range(0, positions.size, LANES):
        # Transpose eight bundles, so that x0 holds what was lane 0 at eight frequencies, and so on.
        a = _twiddled_halves(data, positions, lane_twiddles, first, 0)
        b = _twiddled_halves(data, positions, lane_twiddles, first, 1)
        c = _twiddled_halves(data, positions, lane_twiddles, first, 2)
        d = _twiddled_halves(data, positions, lane_twiddles, first, 3)
        x0, x1, x2, x3 = _transpose_complex(a[0], b[0], c[0], d[0])
        x4, x5, x6, x7 = _transpose_complex(a[1], b[1], c[1], d[1])
        results = join_into_8(transform_4(x0, x2, x4, x6), transform_4(x1, x3, x5, x7))
        store_8(out, real_at + first, positions.size, imaginary_at - real_at, results)
