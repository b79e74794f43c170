"""Fourier transforms that other kernels can call, in the layout that they compute in.

FFTW's timed plans would round differently from run to run, and its estimated ones take up to three times as long as
these. Complex numbers come in bundles of sixteen floats: eight real parts, then their imaginary parts. Every transform
has the sign e(-jk / n), and is not normalised. For the other sign, swap real and imaginary parts before and after.
"""

from bisect import bisect_left, bisect_right
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    fma,
    fnma,
    load_complex,
    load_splat,
    lower_halves,
    minus,
    plus,
    splat,
    store_complex,
    times,
    transpose_halves,
    upper_halves,
)

BUNDLE = 2 * LANES
# Passes over at most this many bundles follow each other while those stay in the first cache.
_CACHED = 256
_SMOOTH = sorted(2**a * 3**b * 5**c for a, b, c in product(range(28), range(4), range(4)))


def fast_length(least: float, unit: int = LANES**2) -> int:
    """The first length from `least` on that `plan` takes or, with a `unit` of 4, `plan_lanes`."""
    return unit * _SMOOTH[bisect_left(_SMOOTH, least / unit)]


def fast_length_below(most: float) -> int:
    """The last such length up to `most`, or 0."""
    return LANES**2 * _SMOOTH[bisect_right(_SMOOTH, most / LANES**2) - 1] if most >= LANES**2 else 0


class Plan(NamedTuple):
    """Each row of `passes` is a radix, the bundles that it spans, and its start in `twiddles`.

    They leave frequency k at the float `places[k]`. `transform` also needs `turns`: the bundles of e(-kl / n) in
    lane l, for the first eight k and then for every eighth.
    """

    passes: NDArray
    twiddles: NDArray
    places: NDArray
    turns: NDArray


def _radices(count: int) -> list[int]:
    for radix in (5, 3):
        if count % radix == 0:
            return [radix, *_radices(count // radix)]
    twos = count.bit_length() - 1
    if count != 2**twos or twos == 1:
        raise AssertionError("a transform's length must come from fast_length")
    fours = -twos % 3
    return [4] * fours + [8] * ((twos - 2 * fours) // 3)


@lru_cache(maxsize=64)
def plan_lanes(count: int) -> Plan:
    """For `transform_lanes` on this many bundles."""
    passes, twiddles, span, left = [], np.empty(0, np.complex64), count, np.arange(count)
    places = np.zeros(count, np.int64)
    for radix in _radices(count):
        passes.append((radix, span, 2 * twiddles.size))
        angles = np.outer(np.arange(span // radix), np.arange(1, radix)).ravel() / span
        twiddles, span = np.append(twiddles, np.exp(-2j * np.pi * angles).astype(np.complex64)), span // radix
        places += BUNDLE * span * (left % radix)
        left //= radix
    return Plan(np.array(passes, np.int64).reshape(-1, 3), twiddles.view(np.float32), places, np.empty(0, np.float32))


@lru_cache(maxsize=32)
def plan(length: int) -> Plan:
    """For `transform` of this many complex numbers."""
    frequencies = np.append(np.arange(LANES), np.arange(0, length // LANES, LANES))
    angles = (-2 * np.pi / length * np.outer(frequencies, np.arange(LANES))).astype(np.float32)
    return plan_lanes(length // LANES)._replace(turns=np.hstack([np.cos(angles), np.sin(angles)]).ravel())


@inline
def _get(data: NDArray, at: int) -> tuple:
    return load_complex(data, at, LANES)


@inline
def _put(data: NDArray, at: int, value: tuple) -> None:
    store_complex(data, at, LANES, value)


@inline
def _put_turned(data: NDArray, at: int, value: tuple, twiddles: NDArray, place: int) -> None:
    _put(data, at, times(value, (load_splat(twiddles, place), load_splat(twiddles, place + 1))))


@inline
def _across(a: tuple, b: tuple) -> tuple:
    """a - ib and a + ib."""
    return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])


@inline
def _scaled_onto(factor: float, a: tuple, b: tuple) -> tuple:
    return fma(splat(factor), a[0], b[0]), fma(splat(factor), a[1], b[1])


@inline
def _scaled_across(a: tuple, factor: float, b: tuple) -> tuple:
    """a - i factor b and a + i factor b."""
    by = splat(factor)
    return (fma(by, b[1], a[0]), fnma(by, b[0], a[1])), (fnma(by, b[1], a[0]), fma(by, b[0], a[1]))


@inline
def _four(a: tuple, b: tuple, c: tuple, d: tuple) -> tuple:
    even, odd, (first, third) = plus(a, c), plus(b, d), _across(minus(a, c), minus(b, d))
    return plus(even, odd), first, minus(even, odd), third


@inline
def _eight(even: tuple, odd: tuple) -> tuple:
    """From the transforms of the four even and the four odd numbers."""
    root, (second, sixth) = 0.70710678, _across(even[2], odd[2])
    one, three = (odd[1][0] + odd[1][1], odd[1][1] - odd[1][0]), (odd[3][0] + odd[3][1], odd[3][1] - odd[3][0])
    third, seventh = _scaled_across(even[3], root, three)
    first, fifth = _scaled_onto(root, one, even[1]), _scaled_onto(-root, one, even[1])
    return plus(even[0], odd[0]), first, second, third, minus(even[0], odd[0]), fifth, sixth, seventh


@inline
def _four_from(data: NDArray, at: int, step: int) -> tuple:
    return _four(_get(data, at), _get(data, at + step), _get(data, at + 2 * step), _get(data, at + 3 * step))


@inline
def _butterfly_3(data: NDArray, at: int, step: int, twiddles: NDArray, place: int) -> None:
    a, b, c = _get(data, at), _get(data, at + step), _get(data, at + 2 * step)
    first, second = _scaled_across(_scaled_onto(-0.5, plus(b, c), a), 0.86602540, minus(b, c))
    _put(data, at, plus(a, plus(b, c)))
    _put_turned(data, at + step, first, twiddles, place)
    _put_turned(data, at + 2 * step, second, twiddles, place + 2)


@inline
def _butterfly_4(data: NDArray, at: int, step: int, twiddles: NDArray, place: int) -> None:
    out = _four_from(data, at, step)
    _put(data, at, out[0])
    _put_turned(data, at + step, out[1], twiddles, place)
    _put_turned(data, at + 2 * step, out[2], twiddles, place + 2)
    _put_turned(data, at + 3 * step, out[3], twiddles, place + 4)


@inline
def _butterfly_5(data: NDArray, at: int, step: int, twiddles: NDArray, place: int) -> None:
    a, b, e = _get(data, at), _get(data, at + step), _get(data, at + 4 * step)
    c, d = _get(data, at + 2 * step), _get(data, at + 3 * step)
    outer, inner, outer_odd, inner_odd = plus(b, e), plus(c, d), minus(b, e), minus(c, d)
    # The cosines of one and two fifths of a turn, the sine of one, and the ratio of the sines.
    near, far, sine, ratio = 0.30901699, -0.80901699, 0.95105652, 0.61803399
    one, two = _scaled_onto(far, inner, _scaled_onto(near, outer, a)), _scaled_onto(far, outer, a)
    first, fourth = _scaled_across(one, sine, _scaled_onto(ratio, inner_odd, outer_odd))
    third, second = _scaled_across(_scaled_onto(near, inner, two), sine, _scaled_onto(-ratio, outer_odd, inner_odd))
    _put(data, at, plus(a, plus(outer, inner)))
    _put_turned(data, at + step, first, twiddles, place)
    _put_turned(data, at + 2 * step, second, twiddles, place + 2)
    _put_turned(data, at + 3 * step, third, twiddles, place + 4)
    _put_turned(data, at + 4 * step, fourth, twiddles, place + 6)


@inline
def _butterfly_8(data: NDArray, at: int, step: int, twiddles: NDArray, place: int) -> None:
    out = _eight(_four_from(data, at, 2 * step), _four_from(data, at + step, 2 * step))
    _put(data, at, out[0])
    _put_turned(data, at + 4 * step, out[4], twiddles, place + 6)
    _put_turned(data, at + step, out[1], twiddles, place)
    _put_turned(data, at + 5 * step, out[5], twiddles, place + 8)
    _put_turned(data, at + 2 * step, out[2], twiddles, place + 2)
    _put_turned(data, at + 6 * step, out[6], twiddles, place + 10)
    _put_turned(data, at + 3 * step, out[3], twiddles, place + 4)
    _put_turned(data, at + 7 * step, out[7], twiddles, place + 12)


@inline
def _put_eight(data: NDArray, at: int, step: int, apart: int, values: tuple) -> None:
    store_complex(data, at, apart, values[0])
    store_complex(data, at + 4 * step, apart, values[4])
    store_complex(data, at + step, apart, values[1])
    store_complex(data, at + 5 * step, apart, values[5])
    store_complex(data, at + 2 * step, apart, values[2])
    store_complex(data, at + 6 * step, apart, values[6])
    store_complex(data, at + 3 * step, apart, values[3])
    store_complex(data, at + 7 * step, apart, values[7])


@inline
def _pass(data: NDArray, start: int, stop: int, passes: NDArray, number: int, twiddles: NDArray) -> None:
    """One pass of decimation in frequency, over the floats from `start` to `stop`."""
    radix, count, first = passes[number, 0], passes[number, 1] // passes[number, 0], passes[number, 2]
    step = BUNDLE * count
    while start < stop:
        if radix == 8 and count == 1:
            even, odd = _four_from(data, start, 2 * BUNDLE), _four_from(data, start + BUNDLE, 2 * BUNDLE)
            _put_eight(data, start, BUNDLE, LANES, _eight(even, odd))
        elif radix == 8:
            for j in range(count):
                _butterfly_8(data, start + BUNDLE * j, step, twiddles, first + 14 * j)
        elif radix == 4:
            for j in range(count):
                _butterfly_4(data, start + BUNDLE * j, step, twiddles, first + 6 * j)
        elif radix == 5:
            for j in range(count):
                _butterfly_5(data, start + BUNDLE * j, step, twiddles, first + 8 * j)
        else:
            for j in range(count):
                _butterfly_3(data, start + BUNDLE * j, step, twiddles, first + 4 * j)
        start += radix * step


@kernel
def transform_lanes(data: NDArray, passes: NDArray, twiddles: NDArray) -> None:
    """Transform each of the eight lanes by itself, in place. The plan's `places` say where the results are."""
    if not len(passes):
        return
    leaf = 0
    while passes[leaf, 1] > _CACHED:
        leaf += 1
    size = BUNDLE * passes[leaf, 1]
    # Depth first, so that each part is finished while some cache holds it.
    for start in range(0, BUNDLE * passes[0, 1], size):
        for number in range(len(passes)):
            span = max(size, BUNDLE * passes[number, 1])
            if start % span == 0:
                _pass(data, start, start + span, passes, number, twiddles)


@inline
def _halves(data: NDArray, places: NDArray, turns: NDArray, first: int, k: int) -> tuple:
    """Frequencies k and k + 4 after `first`, turned: a bundle of the first four lanes of both, and one of the rest."""
    coarse, fine = _get(turns, BUNDLE * LANES + 2 * first), BUNDLE * k
    a = times(_get(data, places[np.uint64(first + k)]), times(coarse, _get(turns, fine)))
    b = times(_get(data, places[np.uint64(first + k + 4)]), times(coarse, _get(turns, fine + 4 * BUNDLE)))
    return (lower_halves(a[0], b[0]), lower_halves(a[1], b[1])), (upper_halves(a[0], b[0]), upper_halves(a[1], b[1]))


@inline
def _transposed(a: tuple, b: tuple, c: tuple, d: tuple) -> tuple:
    real, imaginary = transpose_halves(a[0], b[0], c[0], d[0]), transpose_halves(a[1], b[1], c[1], d[1])
    return (real[0], imaginary[0]), (real[1], imaginary[1]), (real[2], imaginary[2]), (real[3], imaginary[3])


@kernel
def transform(data: NDArray, plan: Plan, out: NDArray, real: int, imaginary: int) -> None:
    """Transform bundles, which are spoiled, into two rows of `out` that start at the floats `real` and `imaginary`."""
    passes, twiddles, places, turns = plan
    transform_lanes(data, passes, twiddles)
    for k in range(0, places.size, LANES):
        a, b = _halves(data, places, turns, k, 0), _halves(data, places, turns, k, 1)
        c, d = _halves(data, places, turns, k, 2), _halves(data, places, turns, k, 3)
        low, high = _transposed(a[0], b[0], c[0], d[0]), _transposed(a[1], b[1], c[1], d[1])
        values = _eight(_four(low[0], low[2], high[0], high[2]), _four(low[1], low[3], high[1], high[3]))
        _put_eight(out, real + k, places.size, imaginary - real, values)
