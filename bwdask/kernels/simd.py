"""Eight-lane float32 vectors for numba kernels.

numba's own vectoriser does not keep a block of accumulators in registers, which the fast engine's
inner loops need. These types lower to LLVM's portable vectors, so they run on any CPU.
Loads and stores take a flat index into a C-contiguous array and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from bwdask.kernels.compiling import inline, kernel

LANES = 8
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INDEX = ir.IntType(32)
_INTEGERS = ir.VectorType(_INDEX, LANES)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="float32x8")


_vector = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _primitive(result: Any, *arguments: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn `emit(builder, *values)` into a numba intrinsic. An argument type of None is an array's data."""

    def define(emit: Callable[..., Any]) -> Any:
        def resolve(*given: Any) -> Any:
            wanted = [kind or found for kind, found in zip(arguments, given, strict=True)]

            def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
                plain = [
                    value if kind else context.make_array(found)(context, builder, value).data
                    for kind, found, value in zip(arguments, signature.args, values, strict=True)
                ]
                emitted = emit(builder, *plain)
                return context.get_dummy_value() if result is types.void else emitted

            return result(*wanted), generate

        # numba reads an intrinsic's arity from its Python signature.
        by_arity = (
            lambda _, a: resolve(a),
            lambda _, a, b: resolve(a, b),
            lambda _, a, b, c: resolve(a, b, c),
            lambda _, a, b, c, d: resolve(a, b, c, d),
        )
        return intrinsic(by_arity[len(arguments) - 1])

    return define


def _llvm(builder: Any, name: str, *values: Any) -> Any:
    signature = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
    declared = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{LANES}f32")
    return builder.call(declared, values)


def _address(builder: Any, data: Any, index: Any, element: Any = _FLOATS) -> Any:
    return builder.bitcast(builder.gep(data, [index]), element.as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(_INTEGERS, lanes))


@_primitive(_vector, None, types.intp)
def load(builder: Any, data: Any, index: Any) -> Any:
    return builder.load(_address(builder, data, index), align=4, typ=_FLOATS)


@_primitive(types.void, None, types.intp, _vector)
def store(builder: Any, data: Any, index: Any, value: Any) -> None:
    builder.store(value, _address(builder, data, index), align=4)


@_primitive(types.void, None, types.intp, _vector, _vector)
def store_pairs(builder: Any, data: Any, index: Any, even: Any, odd: Any) -> None:
    """Sixteen floats, taken from the two vectors in turn."""
    order = [source * LANES + place for place in range(LANES) for source in range(2)]
    both = builder.shuffle_vector(even, odd, ir.Constant(ir.VectorType(_INDEX, 2 * LANES), order))
    builder.store(both, _address(builder, data, index, both.type), align=4)


@_primitive(types.void, None, types.intp)
def prefetch(builder: Any, data: Any, index: Any) -> None:
    """Ask for a cache line ahead of its use. The index may lie outside the array."""
    address = builder.bitcast(builder.gep(data, [index]), ir.IntType(8).as_pointer())
    signature = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
    declared = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(declared, [address, _INDEX(0), _INDEX(2), _INDEX(1)])


def picking(*lanes: int) -> Any:
    """A function that takes these lanes of two vectors, which are numbered from 0 to 15."""
    order = ir.Constant(_INTEGERS, list(lanes))
    return _primitive(_vector, _vector, _vector)(lambda builder, low, high: builder.shuffle_vector(low, high, order))


_evens, _odds = picking(*range(0, 2 * LANES, 2)), picking(*range(1, 2 * LANES, 2))
_lower_pairs, _upper_pairs = picking(0, 8, 1, 9, 4, 12, 5, 13), picking(2, 10, 3, 11, 6, 14, 7, 15)
_lower_twos, _upper_twos = picking(0, 1, 8, 9, 4, 5, 12, 13), picking(2, 3, 10, 11, 6, 7, 14, 15)
lower_halves, upper_halves = picking(0, 1, 2, 3, 8, 9, 10, 11), picking(4, 5, 6, 7, 12, 13, 14, 15)


@inline
def transpose_halves(a: Any, b: Any, c: Any, d: Any) -> tuple:
    """The lower halves of four vectors as a transposed 4 x 4 matrix, and likewise their upper halves."""
    ab, cd, next_ab, next_cd = _lower_pairs(a, b), _lower_pairs(c, d), _upper_pairs(a, b), _upper_pairs(c, d)
    return _lower_twos(ab, cd), _upper_twos(ab, cd), _lower_twos(next_ab, next_cd), _upper_twos(next_ab, next_cd)


@inline
def load_pairs(array: Any, index: int) -> tuple[Any, Any]:
    """The even and the odd ones of sixteen floats."""
    low, high = load(array, index), load(array, index + LANES)
    return _evens(low, high), _odds(low, high)


@kernel
def aligned(size: int) -> Any:
    """Room for float32, on a boundary of 64 bytes, so that no vector spans two cache lines."""
    spare = np.empty(size + 2 * LANES, np.float32)
    return spare[-(spare.ctypes.data // 4) % (2 * LANES) :][:size]


@_primitive(_vector, _vector)
def reverse(builder: Any, value: Any) -> Any:
    return _shuffle(builder, value, list(reversed(range(LANES))))


@_primitive(_vector, types.float32)
def splat(builder: Any, number: Any) -> Any:
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, [0] * LANES)


@_primitive(_vector, None, types.intp)
def load_splat(builder: Any, data: Any, index: Any) -> Any:
    number = builder.load(builder.gep(data, [index]))
    first = builder.insert_element(ir.Constant(_FLOATS, ir.Undefined), number, _INDEX(0))
    return _shuffle(builder, first, [0] * LANES)


@_primitive(types.float32, _vector, types.intp)
def lane(builder: Any, value: Any, index: Any) -> Any:
    return builder.extract_element(value, index)


@_primitive(_vector, _vector)
def sum_pairs(builder: Any, value: Any) -> Any:
    """The sum of the even lanes in lane 0, and of the odd lanes in lane 1."""
    half = builder.fadd(value, _shuffle(builder, value, [4, 5, 6, 7, 4, 5, 6, 7]))
    return builder.fadd(half, _shuffle(builder, half, [2, 3, 2, 3, 6, 7, 6, 7]))


@_primitive(_vector, _vector, _vector, _vector)
def fma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    return _llvm(builder, "fmuladd", left, right, addend)


@_primitive(_vector, _vector)
def nearest(builder: Any, value: Any) -> Any:
    return _llvm(builder, "rint", value)


@_primitive(_vector, _vector, _vector)
def larger(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", left, right), left, right)


@_primitive(_vector, _vector, _vector)
def smaller(builder: Any, left: Any, right: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", left, right), left, right)


@_primitive(_vector, _vector, _vector, _vector)
def keep_if_below(builder: Any, value: Any, limit: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", value, limit), value, otherwise)


@_primitive(types.boolean, _vector, _vector)
def any_reaches(builder: Any, value: Any, limit: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">=", value, limit), ir.IntType(LANES))
    return builder.icmp_unsigned("!=", mask, ir.IntType(LANES)(0))


def _each(number: int) -> Any:
    return ir.Constant(_INTEGERS, [number] * LANES)


@_primitive(_vector, _vector)
def _two_to_the(builder: Any, whole: Any) -> Any:
    return builder.bitcast(builder.shl(builder.add(builder.fptosi(whole, _INTEGERS), _each(127)), _each(23)), _FLOATS)


@_primitive(_vector, _vector)
def as_bits(builder: Any, value: Any) -> Any:
    """The floats whose bits are these numbers, cut to whole ones."""
    return builder.bitcast(builder.fptosi(value, _INTEGERS), _FLOATS)


@_primitive(_vector, _vector)
def _exponent(builder: Any, value: Any) -> Any:
    return builder.sitofp(builder.sub(builder.lshr(builder.bitcast(value, _INTEGERS), _each(23)), _each(127)), _FLOATS)


def _define_operator(symbol: Any, instruction: str) -> None:
    apply = _primitive(_vector, _vector, _vector)(lambda builder, a, b: getattr(builder, instruction)(a, b))
    overload(symbol, jit_options={"forceinline": True})(
        lambda a, b: (lambda a, b: apply(a, b)) if a == _vector and b == _vector else None
    )


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")


@_primitive(_vector, _vector, _vector, _vector)
def fnma(builder: Any, left: Any, right: Any, addend: Any) -> Any:
    """addend - left right."""
    return _llvm(builder, "fmuladd", builder.fneg(left), right, addend)


@inline
def load_complex(array: Any, index: int, apart: int) -> tuple[Any, Any]:
    """Eight complex numbers, as a real and an imaginary vector that lie `apart`."""
    return load(array, index), load(array, index + apart)


@inline
def store_complex(array: Any, index: int, apart: int, value: tuple) -> None:
    store(array, index, value[0])
    store(array, index + apart, value[1])


@inline
def plus(a: tuple, b: tuple) -> tuple[Any, Any]:
    return a[0] + b[0], a[1] + b[1]


@inline
def minus(a: tuple, b: tuple) -> tuple[Any, Any]:
    return a[0] - b[0], a[1] - b[1]


@inline
def times(a: tuple, b: tuple) -> tuple[Any, Any]:
    return fnma(a[1], b[1], a[0] * b[0]), fma(a[0], b[1], a[1] * b[0])


@inline
def cos_sin(cycles: Any) -> Any:
    """The cosine and sine of 2 pi `cycles`, to 2e-5: polynomials for a quarter of the angle, doubled twice."""
    quarter = (cycles - nearest(cycles)) * splat(1.5707963)
    square = quarter * quarter
    sine = quarter * fma(square, fma(square, splat(0.008153), splat(-0.166628)), splat(0.999998))
    cosine = fma(square, fma(square, fma(square, splat(-0.001359), splat(0.041656)), splat(-0.499999)), splat(1))
    cosine, sine = cosine * cosine - sine * sine, (cosine + cosine) * sine
    return cosine * cosine - sine * sine, (cosine + cosine) * sine


@inline
def exp2(value: Any) -> Any:
    """2 to a power, to a part in 1e4. It is infinite from 127.5 on, and never 0."""
    value = smaller(larger(value, splat(-125)), splat(128))
    whole = nearest(value)
    rest = value - whole
    series = fma(rest, fma(rest, fma(rest, splat(0.055089), splat(0.242605)), splat(0.693276)), splat(0.999929))
    return series * _two_to_the(whole)


@inline
def log2(value: Any) -> Any:
    """The logarithm of a positive, normal number, to 1e-5."""
    whole = _exponent(value * splat(1.4142135))
    rest = fma(value, _two_to_the(splat(0) - whole), splat(-1))
    high = fma(rest, fma(rest, splat(-0.202154), splat(0.318104)), splat(-0.367281))
    return fma(rest, fma(rest, fma(rest, fma(rest, high, splat(0.479709)), splat(-0.72116)), splat(1.442708)), whole)
