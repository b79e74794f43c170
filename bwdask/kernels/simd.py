"""Eight-lane float32 vectors for numba kernels.

numba's own vectoriser does not keep a block of accumulators in registers, which the fast engine's inner loops need.
These vectors become LLVM's portable ones, so they run on any CPU. They exist only inside compiled code.

Vectors have the operators +, - and *. Loads and stores take a flat index, counted in floats, into a C-contiguous
array of any shape, and check no bounds. A function under `@_primitive` is written with LLVM's `builder` as its first
argument, and a kernel calls it without that: `load(array, index)`.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import NDArray

from bwdask.kernels.compiling import inline, kernel

LANES = 8
# The floats in a cache line of 64 bytes.
CACHE_LINE = 16

# For annotations: eight floats, and eight complex numbers as their real and their imaginary parts.
Vector: TypeAlias = Any
ComplexVector: TypeAlias = tuple[Vector, Vector]

_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INT32 = ir.IntType(32)
_INTEGERS = ir.VectorType(_INT32, LANES)
# The layout of a float32.
_MANTISSA_BITS = 23
_EXPONENT_BIAS = 127


# The type, and how its operations are defined.


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_VECTOR = _VectorType()
# As an argument's type: any array, of which the primitive is given the address of the data.
_ARRAY = None


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _primitive(result: Any, *arguments: Any, name: str = "") -> Callable[[Callable[..., Any]], Any]:
    """A decorator that turns `emit(builder, *values)` into a function for kernels, with these numba types.

    The cache knows a primitive by its `name`, which is that of `emit` by default. So no two may share a name.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            plain_values = list(values)
            for position, declared in enumerate(arguments):
                if declared is _ARRAY:
                    array = context.make_array(signature.args[position])(context, builder, values[position])
                    plain_values[position] = array.data
            emitted = emit(builder, *plain_values)
            return context.get_dummy_value() if result is types.void else emitted

        def resolve(*given_types: Any) -> Any:
            pairs = zip(arguments, given_types, strict=True)
            wanted_types = [given if declared is _ARRAY else declared for declared, given in pairs]
            return result(*wanted_types), generate

        # numba reads the number of an intrinsic's arguments from its Python signature.
        by_count = {
            1: lambda _, a: resolve(a),
            2: lambda _, a, b: resolve(a, b),
            3: lambda _, a, b, c: resolve(a, b, c),
            4: lambda _, a, b, c, d: resolve(a, b, c, d),
        }
        definition = by_count[len(arguments)]
        definition.__name__ = name or emit.__name__
        return intrinsic(definition)

    return define


def _call_llvm(builder: Any, name: str, *vectors: Any) -> Any:
    """Call one of LLVM's own functions of vectors."""
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(vectors))
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(function, vectors)


def _address(builder: Any, data: Any, index: Any, element_type: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [index]), element_type.as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTEGERS, lanes))


def _broadcast(builder: Any, number: Any) -> Any:
    in_first_lane = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), number, _INT32(0))
    return _shuffle(builder, in_first_lane, [0] * LANES)


def _integers(number: int) -> Any:
    return ir.Constant(_INTEGERS, [number] * LANES)


# Memory.


@kernel
def aligned(size: int) -> NDArray:
    """An empty float32 array that starts on a cache line, so that none of its whole vectors spans two lines."""
    spare = np.empty(size + CACHE_LINE, np.float32)
    start = -(spare.ctypes.data // 4) % CACHE_LINE
    return spare[start:][:size]


@_primitive(_VECTOR, _ARRAY, types.intp)
def load(builder: Any, data: Any, index: Any) -> Any:
    """The eight floats from an index on."""
    return builder.load(_address(builder, data, index), align=4, typ=_FLOATS)


@_primitive(_VECTOR, _ARRAY, types.intp)
def load_splat(builder: Any, data: Any, index: Any) -> Any:
    """The float at an index, in every lane."""
    return _broadcast(builder, builder.load(builder.gep(data, [index])))


@_primitive(types.void, _ARRAY, types.intp, _VECTOR)
def store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index), align=4)


@_primitive(types.void, _ARRAY, types.intp, _VECTOR, _VECTOR)
def store_pairs(builder: Any, data: Any, index: Any, even: Any, odd: Any) -> None:
    """Store sixteen floats, taken from the two vectors in turn. That is how NumPy lays out complex numbers."""
    order = [source * LANES + number for number in range(LANES) for source in range(2)]
    both = builder.shuffle_vector(even, odd, ir.Constant(ir.VectorType(_INT32, 2 * LANES), order))
    builder.store(both, _address(builder, data, index, both.type), align=4)


@inline
def load_pairs(array: NDArray, index: int) -> ComplexVector:
    """The inverse of `store_pairs`: of sixteen floats, those at even positions and those at odd ones."""
    low = load(array, index)
    high = load(array, index + LANES)
    return _evens(low, high), _odds(low, high)


@_primitive(types.void, _ARRAY, types.intp)
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """Ask for a cache line ahead of its use. The index may lie outside the array."""
    address = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    # The flags say: for reading, with locality 2 of 3, and data rather than code.
    builder.call(function, [address, _INT32(0), _INT32(2), _INT32(1)])


# Moving lanes.


@_primitive(_VECTOR, types.float32)
def splat(builder: Any, number: Any) -> Any:
    """A number in every lane."""
    return _broadcast(builder, number)


@_primitive(types.float32, _VECTOR, types.intp)
def lane(builder: Any, value: Any, index: Any) -> Any:
    """The number in one lane."""
    return builder.extract_element(value, index)


@_primitive(_VECTOR, _VECTOR)
def reverse(builder: Any, value: Any) -> Any:
    return _shuffle(builder, value, list(reversed(range(LANES))))


def picking(*lanes: int) -> Any:
    """Make a primitive that takes these lanes from two vectors, whose lanes are numbered 0 to 7 and 8 to 15."""

    @_primitive(_VECTOR, _VECTOR, _VECTOR, name="pick_" + "_".join(map(str, lanes)))
    def pick(builder: Any, first: Any, second: Any) -> Any:
        return builder.shuffle_vector(first, second, ir.Constant(_INTEGERS, list(lanes)))

    return pick


lower_halves = picking(0, 1, 2, 3, 8, 9, 10, 11)
upper_halves = picking(4, 5, 6, 7, 12, 13, 14, 15)
_evens = picking(0, 2, 4, 6, 8, 10, 12, 14)
_odds = picking(1, 3, 5, 7, 9, 11, 13, 15)
_interleave_low = picking(0, 8, 1, 9, 4, 12, 5, 13)
_interleave_high = picking(2, 10, 3, 11, 6, 14, 7, 15)
_low_pairs = picking(0, 1, 8, 9, 4, 5, 12, 13)
_high_pairs = picking(2, 3, 10, 11, 6, 7, 14, 15)


@inline
def transpose_halves(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """Transpose the 4 x 4 matrix that the lower halves of four vectors form, and likewise that of the upper halves."""
    low_ab = _interleave_low(a, b)
    low_cd = _interleave_low(c, d)
    high_ab = _interleave_high(a, b)
    high_cd = _interleave_high(c, d)
    return (
        _low_pairs(low_ab, low_cd),
        _high_pairs(low_ab, low_cd),
        _low_pairs(high_ab, high_cd),
        _high_pairs(high_ab, high_cd),
    )


# Arithmetic and comparison, lane by lane unless it says otherwise.


def _define_operator(symbol: Any, instruction: str) -> None:
    """Make a Python operator on two vectors stand for an LLVM instruction."""

    @_primitive(_VECTOR, _VECTOR, _VECTOR, name=instruction)
    def apply(builder: Any, left: Any, right: Any) -> Any:
        return getattr(builder, instruction)(left, right)

    # numba wants these two functions' signatures to be the same, annotations included.
    def implementation(left: Any, right: Any) -> Any:
        return apply(left, right)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left: Any, right: Any) -> Any:
        return implementation if left == _VECTOR and right == _VECTOR else None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@_primitive(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    """addend + left * right, in one instruction if the CPU has it."""
    return _call_llvm(builder, "fmuladd", left, right, addend)


@_primitive(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def fnma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    """addend - left * right, in one instruction if the CPU has it."""
    return _call_llvm(builder, "fmuladd", builder.fneg(left), right, addend)


@_primitive(_VECTOR, _VECTOR)
def sum_pairs(builder: Any, value: Any) -> Any:
    """A vector with the sum of the even lanes in lane 0, and that of the odd lanes in lane 1."""
    halves_added = builder.fadd(value, _shuffle(builder, value, [4, 5, 6, 7, 4, 5, 6, 7]))
    return builder.fadd(halves_added, _shuffle(builder, halves_added, [2, 3, 2, 3, 6, 7, 6, 7]))


@inline
def sum_lanes(value: Vector) -> float:
    """The sum of all eight lanes."""
    sums = sum_pairs(value)
    return lane(sums, 0) + lane(sums, 1)


@_primitive(_VECTOR, _VECTOR)
def nearest(builder: Any, value: Any) -> Any:
    """The nearest whole numbers."""
    return _call_llvm(builder, "rint", value)


@_primitive(_VECTOR, _VECTOR, _VECTOR)
def larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_primitive(_VECTOR, _VECTOR, _VECTOR)
def smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


@_primitive(_VECTOR, _VECTOR, _VECTOR, _VECTOR)
def keep_if_below(builder: Any, value: Any, limit: Any, otherwise: Any) -> Any:
    """`value` where it is below `limit`, and `otherwise` where it is not, or is NaN."""
    return builder.select(builder.fcmp_ordered("<", value, limit), value, otherwise)


@_primitive(types.boolean, _VECTOR, _VECTOR)
def any_reaches(builder: Any, value: Any, limit: Any) -> Any:
    """Whether value >= limit in any lane."""
    mask = builder.bitcast(builder.fcmp_ordered(">=", value, limit), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, ir.IntType(LANES)(0))


# Complex numbers.


@inline
def load_complex(array: NDArray, index: int, apart: int) -> ComplexVector:
    """Eight complex numbers, whose imaginary parts lie `apart` floats after their real parts."""
    return load(array, index), load(array, index + apart)


@inline
def store_complex(array: NDArray, index: int, apart: int, value: ComplexVector) -> None:
    """The inverse of `load_complex`."""
    store(array, index, value[0])
    store(array, index + apart, value[1])


@inline
def splat_complex(array: NDArray, index: int) -> ComplexVector:
    """The complex number that is stored as two floats at an index, in every lane."""
    return load_splat(array, index), load_splat(array, index + 1)


@inline
def plus(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    return a[0] + b[0], a[1] + b[1]


@inline
def minus(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    return a[0] - b[0], a[1] - b[1]


@inline
def times(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    return fnma(a[1], b[1], a[0] * b[0]), fma(a[0], b[1], a[1] * b[0])


@inline
def plus_scaled(a: ComplexVector, factor: Vector, b: ComplexVector) -> ComplexVector:
    """a + factor b, for a real factor."""
    return fma(factor, b[0], a[0]), fma(factor, b[1], a[1])


@inline
def plus_i_times(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    """a + ib."""
    return a[0] - b[1], a[1] + b[0]


@inline
def minus_i_times(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    """a - ib."""
    return a[0] + b[1], a[1] - b[0]


# Elementary functions. Each polynomial is a fit over the range to which its argument has been reduced.


@_primitive(_VECTOR, _VECTOR)
def as_bits(builder: Any, value: Any) -> Any:
    """Truncate to integers, and read their bits as floats."""
    return builder.bitcast(builder.fptosi(value, _INTEGERS), _FLOATS)


@_primitive(_VECTOR, _VECTOR)
def _two_to_the(builder: Any, whole: Any) -> Any:
    exponent_bits = builder.add(builder.fptosi(whole, _INTEGERS), _integers(_EXPONENT_BIAS))
    return builder.bitcast(builder.shl(exponent_bits, _integers(_MANTISSA_BITS)), _FLOATS)


@_primitive(_VECTOR, _VECTOR)
def _floor_log2(builder: Any, value: Any) -> Any:
    exponent_bits = builder.lshr(builder.bitcast(value, _INTEGERS), _integers(_MANTISSA_BITS))
    return builder.sitofp(builder.sub(exponent_bits, _integers(_EXPONENT_BIAS)), _FLOATS)


@inline
def _double_angle(cosine: Vector, sine: Vector) -> ComplexVector:
    return cosine * cosine - sine * sine, (cosine + cosine) * sine


@inline
def cos_sin(cycles: Vector) -> ComplexVector:
    """The cosine and sine of 2 pi `cycles`, to 2e-5: polynomials for a quarter of the angle, doubled twice."""
    angle = (cycles - nearest(cycles)) * splat(1.5707963)
    square = angle * angle
    sine = angle * fma(square, fma(square, splat(0.008153), splat(-0.166628)), splat(0.999998))
    cosine = fma(square, fma(square, fma(square, splat(-0.001359), splat(0.041656)), splat(-0.499999)), splat(1))
    cosine, sine = _double_angle(cosine, sine)
    return _double_angle(cosine, sine)


@inline
def exp2(power: Vector) -> Vector:
    """2 to a power, to a part in 1e4. The result is never 0, and is infinite for a power from 127.5 on."""
    power = smaller(larger(power, splat(-125)), splat(128))
    whole = nearest(power)
    rest = power - whole
    series = fma(rest, fma(rest, fma(rest, splat(0.055089), splat(0.242605)), splat(0.693276)), splat(0.999929))
    return series * _two_to_the(whole)


@inline
def log2(value: Vector) -> Vector:
    """The logarithm of a positive, normal number, to 1e-5."""
    # value = 2^whole (1 + rest), where 1 + rest is within a factor sqrt(2) of 1.
    whole = _floor_log2(value * splat(1.4142135))
    rest = fma(value, _two_to_the(splat(0) - whole), splat(-1))
    tail = fma(rest, fma(rest, splat(-0.202154), splat(0.318104)), splat(-0.367281))
    series = fma(rest, fma(rest, fma(rest, tail, splat(0.479709)), splat(-0.72116)), splat(1.442708))
    return fma(rest, series, whole)
