"""Stage 6: the sum over lags, equation (8) of docs/method.md, which turns each node's sums into sum2F in place."""

from numpy.typing import NDArray

from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import BUNDLE, Plan, transform
from bwdask.kernels.simd import LANES, aligned, load_complex, minus, picking, plus, splat, store_complex

_backwards = picking(8, 7, 6, 5, 4, 3, 2, 1)


@inline
def _pack(cosine: tuple, sine: tuple, following: tuple, group: int, size: int, out: NDArray) -> tuple:
    """Eight lags of the spectrum whose transform is sum2F at +x in the real part, and at -x in the imaginary part.

    There D = cosine -+ i sine. Negative lags hold the conjugates, backwards from the end, one lane on: so this takes
    what the `following` lags returned.
    """
    total, difference = plus(cosine, sine), minus(cosine, sine)
    store_complex(out, BUNDLE * group, LANES, (difference[0] - difference[1], difference[0] + difference[1]))
    real, imaginary = total[0] + total[1], total[0] - total[1]
    mirrored = _backwards(real, following[0]), _backwards(imaginary, following[1])
    store_complex(out, size - BUNDLE * (group + 1), LANES, mirrored)
    return real, imaginary


@kernel
def sum_over_lags(cube: NDArray, n_groups: int, both_sides: bool, fourier: Plan) -> None:
    """`cube` is as `Grid` has it, and holds what `sum_over_phases` left. Without `both_sides`, -y is not wanted.

    With c and s for cosine and sine, first of x, the node (+-x, +-y) has D = cc -+ i sc -+ i cs - (+-)(+-) ss.
    """
    width, size, flat, zero = cube.shape[3], BUNDLE * fourier.positions.size, cube.reshape(-1), (splat(0), splat(0))
    upper, lower = aligned(size), aligned(size)
    for start in range(0, flat.size, 4 * width):
        for at in range(BUNDLE * n_groups, size - BUNDLE * n_groups, BUNDLE):
            store_complex(upper, at, LANES, zero)
            store_complex(lower, at, LANES, zero)
        above = below = zero
        for group in range(n_groups - 1, -1, -1):
            at = start + 4 * BUNDLE * group
            cc, cs = load_complex(flat, at, LANES), load_complex(flat, at + BUNDLE, LANES)
            sc, ss = load_complex(flat, at + 2 * BUNDLE, LANES), load_complex(flat, at + 3 * BUNDLE, LANES)
            cosine, sine = (cc[0] + cs[1], cc[1] - cs[0]), (sc[0] + ss[1], sc[1] - ss[0])
            above = _pack(cosine, sine, above, group, size, upper)
            cosine, sine = (cc[0] - cs[1], cc[1] + cs[0]), (sc[0] - ss[1], sc[1] + ss[0])
            below = _pack(cosine, sine, below, group, size, lower)
        transform(upper, fourier, flat, start, start + width)
        if both_sides:
            transform(lower, fourier, flat, start + 2 * width, start + 3 * width)
