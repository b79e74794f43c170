"""The fold stage: products of the anchor's spectra that lie a whole number of sidebands apart, summed over segments.

This is Q of equation (5) in docs/method.md, except that each product is stored at the lower of its two frequencies.
Q holds all that sum2F needs near the anchor, so this is the last stage whose cost grows with the number of segments.
"""

from numpy.typing import NDArray

from bwdask.kernels.butterflies import BUNDLE, load_bundle, store_bundle
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, ComplexVector, fma, fnma, load_complex, prefetch

# The sums of four sidebands take eight of a CPU's sixteen vector registers.
SIDEBANDS_AT_ONCE = 4


@inline
def _add_product(total: ComplexVector, upper: ComplexVector, lower: ComplexVector) -> ComplexVector:
    """total + upper conj(lower)."""
    real = fma(upper[1], lower[1], fma(upper[0], lower[0], total[0]))
    imaginary = fnma(upper[0], lower[1], fma(upper[1], lower[0], total[1]))
    return real, imaginary


@inline
def _fold_four(spectra: NDArray, first_freq: int, separation: int, spacing: int, products: NDArray, at: int) -> None:
    """Add every row's products for eight frequencies and four sidebands to the four bundles from the float `at` on.

    The first of the sidebands has its two frequencies `separation` steps apart.
    """
    q0 = load_bundle(products, at)
    q1 = load_bundle(products, at + BUNDLE)
    q2 = load_bundle(products, at + 2 * BUNDLE)
    q3 = load_bundle(products, at + 3 * BUNDLE)
    for sideband in range(SIDEBANDS_AT_ONCE, 2 * SIDEBANDS_AT_ONCE):
        prefetch(products, at + sideband * BUNDLE)
    width = spectra.shape[2]
    for lower_at in range(first_freq, spectra.size, 2 * width):
        lower = load_complex(spectra, lower_at, width)
        upper_at = lower_at + separation
        q0 = _add_product(q0, load_complex(spectra, upper_at, width), lower)
        q1 = _add_product(q1, load_complex(spectra, upper_at + spacing, width), lower)
        q2 = _add_product(q2, load_complex(spectra, upper_at + 2 * spacing, width), lower)
        q3 = _add_product(q3, load_complex(spectra, upper_at + 3 * spacing, width), lower)
    store_bundle(products, at, q0)
    store_bundle(products, at + BUNDLE, q1)
    store_bundle(products, at + 2 * BUNDLE, q2)
    store_bundle(products, at + 3 * BUNDLE, q3)


@kernel
def fold(spectra: NDArray, spacing: int, products: NDArray) -> None:
    """Add the sum over rows of Z[f + d spacing] conj(Z[f]) to the products of each frequency f and sideband d.

    Parameters
    ----------
    spectra
        Z, shape (rows, 2, frequencies): real, then imaginary. There is a row for each segment and polarisation.
    spacing
        The frequency steps from one sideband to the next.
    products
        Shape (frequencies / 8, sidebands, 2, 8). It has fewer frequencies, and a multiple of four sidebands.
    """
    n_bundles, n_sidebands = products.shape[:2]
    # A run of bundles reuses the cache lines of its sidebands. Those lie further apart for long segments.
    run = min(16, max(4, spacing))
    for start in range(0, n_bundles, run):
        for sideband in range(0, n_sidebands, SIDEBANDS_AT_ONCE):
            for bundle in range(start, min(start + run, n_bundles)):
                first_freq = LANES * bundle
                separation = sideband * spacing
                at = BUNDLE * (bundle * n_sidebands + sideband)
                _fold_four(spectra, first_freq, separation, spacing, products, at)
