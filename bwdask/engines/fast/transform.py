"""The transform stage: the sum over lags, equation (8) of docs/method.md. It turns the nodes' sums into sum2F in place.

sum2F is real, so one complex FFT serves two nodes: +x in its real part, and -x in its imaginary part.
"""

from numpy.typing import NDArray

from bwdask.engines.fast.nodes import FOUR_SUMS
from bwdask.kernels.butterflies import BUNDLE, load_bundle, store_bundle
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import Plan, transform
from bwdask.kernels.simd import ComplexVector, aligned, minus, minus_i_times, picking, plus, plus_i_times, splat

# Lane 0 of the second vector, and then lanes 7 to 1 of the first.
_backwards = picking(8, 7, 6, 5, 4, 3, 2, 1)


@inline
def _pack(
    with_cos_x: ComplexVector, with_sin_x: ComplexVector, later: ComplexVector, bundle: int, size: int, out: NDArray
) -> ComplexVector:
    """Store one bundle of lags, and their negatives, in the input `out` of the FFT for the nodes at +x and -x.

    The two nodes have D = with_cos_x -+ i with_sin_x, and the FFT needs D(+x) + i D(-x). At a negative lag, each D is
    conjugated. The negative lags run backwards from the end of `out`, which has `size` floats, so a bundle of them
    takes one lane from the next bundle of lags. `later` is what this function returned for that bundle.
    """
    difference = minus(with_cos_x, with_sin_x)
    store_bundle(out, BUNDLE * bundle, plus_i_times(difference, difference))
    total = plus(with_cos_x, with_sin_x)
    real = total[0] + total[1]
    imaginary = total[0] - total[1]
    store_bundle(out, size - BUNDLE * (bundle + 1), (_backwards(real, later[0]), _backwards(imaginary, later[1])))
    return real, imaginary


@kernel
def sum_over_lags(cube: NDArray, n_bundles: int, has_negative_y: bool, fourier: Plan) -> None:
    """Replace what `sum_over_phases` left in a cube, for `n_bundles` bundles of lags, by sum2F at every node.

    The four sums are named after their factors, with X first: `cos_sin` has cos X sin Y.
    """
    width = cube.shape[3]
    size = BUNDLE * fourier.positions.size
    flat = cube.reshape(-1)
    zero = (splat(0), splat(0))
    positive_y = aligned(size)
    negative_y = aligned(size)
    for start in range(0, flat.size, 4 * width):
        # Lags longer than a segment have no products.
        for at in range(BUNDLE * n_bundles, size - BUNDLE * n_bundles, BUNDLE):
            store_bundle(positive_y, at, zero)
            store_bundle(negative_y, at, zero)
        later_positive = later_negative = zero
        for bundle in range(n_bundles - 1, -1, -1):
            at = start + FOUR_SUMS * bundle
            cos_cos = load_bundle(flat, at)
            cos_sin = load_bundle(flat, at + BUNDLE)
            sin_cos = load_bundle(flat, at + 2 * BUNDLE)
            sin_sin = load_bundle(flat, at + 3 * BUNDLE)
            # The factor along y is cos Y - i sin Y at +y, and its conjugate at -y.
            with_cos_x = minus_i_times(cos_cos, cos_sin)
            with_sin_x = minus_i_times(sin_cos, sin_sin)
            later_positive = _pack(with_cos_x, with_sin_x, later_positive, bundle, size, positive_y)
            with_cos_x = plus_i_times(cos_cos, cos_sin)
            with_sin_x = plus_i_times(sin_cos, sin_sin)
            later_negative = _pack(with_cos_x, with_sin_x, later_negative, bundle, size, negative_y)
        transform(positive_y, fourier, flat, start, start + width)
        if has_negative_y:
            transform(negative_y, fourier, flat, start + 2 * width, start + 3 * width)
