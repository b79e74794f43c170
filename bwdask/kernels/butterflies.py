"""The butterflies of `fft.py`: transforms of 3, 4, 5 or 8 numbers, in eight lanes at once.

A butterfly reads bundles that lie `step` floats apart, from the float `at` on. It transforms them, multiplies every
result but the first by a twiddle factor, and writes them back over the inputs. Its factors are pairs of floats in
`twiddles`, from `twiddle_at` on. Below, x0, x1, ... are a transform's inputs and y0, y1, ... its outputs.
"""

from numpy.typing import NDArray

from bwdask.kernels.compiling import inline
from bwdask.kernels.simd import (
    LANES,
    ComplexVector,
    fma,
    fnma,
    load_complex,
    minus,
    minus_i_times,
    plus,
    plus_i_times,
    plus_scaled,
    splat,
    splat_complex,
    store_complex,
    times,
)

# The floats in a bundle, which holds eight real parts and then their eight imaginary parts.
BUNDLE = 2 * LANES

# The sines and cosines of some angles, in degrees.
_SIN_45 = 0.70710678
_SIN_60 = 0.86602540
_SIN_72 = 0.95105652
_COS_72 = 0.30901699
_COS_144 = -0.80901699
_SIN_144_OVER_SIN_72 = 0.61803399


@inline
def load_bundle(data: NDArray, at: int) -> ComplexVector:
    return load_complex(data, at, LANES)


@inline
def store_bundle(data: NDArray, at: int, value: ComplexVector) -> None:
    store_complex(data, at, LANES, value)


@inline
def _store_twiddled(data: NDArray, at: int, value: ComplexVector, twiddles: NDArray, twiddle_at: int) -> None:
    store_bundle(data, at, times(value, splat_complex(twiddles, twiddle_at)))


@inline
def _minus_and_plus_i(a: ComplexVector, factor: float, b: ComplexVector) -> tuple[ComplexVector, ComplexVector]:
    """a - i factor b, and a + i factor b."""
    scale = splat(factor)
    with_minus = fma(scale, b[1], a[0]), fnma(scale, b[0], a[1])
    with_plus = fnma(scale, b[1], a[0]), fma(scale, b[0], a[1])
    return with_minus, with_plus


@inline
def transform_4(x0: ComplexVector, x1: ComplexVector, x2: ComplexVector, x3: ComplexVector) -> tuple:
    """The transform of four numbers."""
    even_sum = plus(x0, x2)
    odd_sum = plus(x1, x3)
    even_difference = minus(x0, x2)
    odd_difference = minus(x1, x3)
    y1 = minus_i_times(even_difference, odd_difference)
    y3 = plus_i_times(even_difference, odd_difference)
    return plus(even_sum, odd_sum), y1, minus(even_sum, odd_sum), y3


@inline
def join_into_8(even: tuple, odd: tuple) -> tuple:
    """The transform of eight numbers, from the transforms of x0, x2, x4, x6 and of x1, x3, x5, x7."""
    y2 = minus_i_times(even[2], odd[2])
    y6 = plus_i_times(even[2], odd[2])
    # An eighth of a turn backwards is the factor (1 - i) sin 45.
    turned_1 = minus_i_times(odd[1], odd[1])
    turned_3 = minus_i_times(odd[3], odd[3])
    y3, y7 = _minus_and_plus_i(even[3], _SIN_45, turned_3)
    y1 = plus_scaled(even[1], splat(_SIN_45), turned_1)
    y5 = plus_scaled(even[1], splat(-_SIN_45), turned_1)
    return plus(even[0], odd[0]), y1, y2, y3, minus(even[0], odd[0]), y5, y6, y7


@inline
def _load_and_transform_4(data: NDArray, at: int, step: int) -> tuple:
    x0 = load_bundle(data, at)
    x1 = load_bundle(data, at + step)
    x2 = load_bundle(data, at + 2 * step)
    x3 = load_bundle(data, at + 3 * step)
    return transform_4(x0, x1, x2, x3)


@inline
def load_and_transform_8(data: NDArray, at: int, step: int) -> tuple:
    """The transform of eight bundles, with no twiddle factors."""
    even = _load_and_transform_4(data, at, 2 * step)
    odd = _load_and_transform_4(data, at + step, 2 * step)
    return join_into_8(even, odd)


@inline
def store_8(data: NDArray, at: int, step: int, apart: int, values: tuple) -> None:
    """Store eight complex vectors `step` floats apart, each as `store_complex` does."""
    # The two outputs that come from the same two inputs are stored together, which frees their registers.
    store_complex(data, at, apart, values[0])
    store_complex(data, at + 4 * step, apart, values[4])
    store_complex(data, at + step, apart, values[1])
    store_complex(data, at + 5 * step, apart, values[5])
    store_complex(data, at + 2 * step, apart, values[2])
    store_complex(data, at + 6 * step, apart, values[6])
    store_complex(data, at + 3 * step, apart, values[3])
    store_complex(data, at + 7 * step, apart, values[7])


@inline
def butterfly_3(data: NDArray, at: int, step: int, twiddles: NDArray, twiddle_at: int) -> None:
    x0 = load_bundle(data, at)
    x1 = load_bundle(data, at + step)
    x2 = load_bundle(data, at + 2 * step)
    pair_sum = plus(x1, x2)
    cosine_part = plus_scaled(x0, splat(-0.5), pair_sum)
    y1, y2 = _minus_and_plus_i(cosine_part, _SIN_60, minus(x1, x2))
    store_bundle(data, at, plus(x0, pair_sum))
    _store_twiddled(data, at + step, y1, twiddles, twiddle_at)
    _store_twiddled(data, at + 2 * step, y2, twiddles, twiddle_at + 2)


@inline
def butterfly_4(data: NDArray, at: int, step: int, twiddles: NDArray, twiddle_at: int) -> None:
    y0, y1, y2, y3 = _load_and_transform_4(data, at, step)
    store_bundle(data, at, y0)
    _store_twiddled(data, at + step, y1, twiddles, twiddle_at)
    _store_twiddled(data, at + 2 * step, y2, twiddles, twiddle_at + 2)
    _store_twiddled(data, at + 3 * step, y3, twiddles, twiddle_at + 4)


@inline
def butterfly_5(data: NDArray, at: int, step: int, twiddles: NDArray, twiddle_at: int) -> None:
    x0 = load_bundle(data, at)
    x1 = load_bundle(data, at + step)
    x4 = load_bundle(data, at + 4 * step)
    x2 = load_bundle(data, at + 2 * step)
    x3 = load_bundle(data, at + 3 * step)
    outer_sum = plus(x1, x4)
    inner_sum = plus(x2, x3)
    outer_difference = minus(x1, x4)
    inner_difference = minus(x2, x3)
    # y1 and y4 share their terms in cosines, and have opposite terms in sines. So do y2 and y3.
    cosines_14 = plus_scaled(plus_scaled(x0, splat(_COS_72), outer_sum), splat(_COS_144), inner_sum)
    sines_14 = plus_scaled(outer_difference, splat(_SIN_144_OVER_SIN_72), inner_difference)
    y1, y4 = _minus_and_plus_i(cosines_14, _SIN_72, sines_14)
    cosines_32 = plus_scaled(plus_scaled(x0, splat(_COS_144), outer_sum), splat(_COS_72), inner_sum)
    sines_32 = plus_scaled(inner_difference, splat(-_SIN_144_OVER_SIN_72), outer_difference)
    y3, y2 = _minus_and_plus_i(cosines_32, _SIN_72, sines_32)
    store_bundle(data, at, plus(x0, plus(outer_sum, inner_sum)))
    _store_twiddled(data, at + step, y1, twiddles, twiddle_at)
    _store_twiddled(data, at + 2 * step, y2, twiddles, twiddle_at + 2)
    _store_twiddled(data, at + 3 * step, y3, twiddles, twiddle_at + 4)
    _store_twiddled(data, at + 4 * step, y4, twiddles, twiddle_at + 6)


@inline
def butterfly_8(data: NDArray, at: int, step: int, twiddles: NDArray, twiddle_at: int) -> None:
    y0, y1, y2, y3, y4, y5, y6, y7 = load_and_transform_8(data, at, step)
    store_bundle(data, at, y0)
    _store_twiddled(data, at + 4 * step, y4, twiddles, twiddle_at + 6)
    _store_twiddled(data, at + step, y1, twiddles, twiddle_at)
    _store_twiddled(data, at + 5 * step, y5, twiddles, twiddle_at + 8)
    _store_twiddled(data, at + 2 * step, y2, twiddles, twiddle_at + 2)
    _store_twiddled(data, at + 6 * step, y6, twiddles, twiddle_at + 10)
    _store_twiddled(data, at + 3 * step, y3, twiddles, twiddle_at + 4)
    _store_twiddled(data, at + 7 * step, y7, twiddles, twiddle_at + 12)
