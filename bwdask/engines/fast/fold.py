"""Stage 3: the products of spectra a whole number of orbital sidebands apart, summed over segments.

This is Q of equation (5) in docs/method.md, filed under the lower of its two frequencies. It holds everything about
the stacked statistic near the anchor, so this is the last stage whose cost grows with the number of segments.
"""

from numpy.typing import NDArray

from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import BUNDLE
from bwdask.kernels.simd import LANES, fma, fnma, load_complex, prefetch, store_complex

SIDEBANDS_AT_ONCE = 4


@inline
def _add_product(total: tuple, upper: tuple, lower: tuple) -> tuple:
    """total + upper conj(lower), each as real and imaginary vectors."""
    (x, y), (real, imaginary) = upper, lower
    return fma(y, imaginary, fma(x, real, total[0])), fnma(x, imaginary, fma(y, real, total[1]))


@inline
def _fold_four(spectra: NDArray, first: int, apart: int, spacing: int, products: NDArray, at: int) -> None:
    """Eight frequencies of four sidebands, from the one that is `apart`, stay in registers while the rows go by."""
    q0, q1 = load_complex(products, at, LANES), load_complex(products, at + BUNDLE, LANES)
    q2, q3 = load_complex(products, at + 2 * BUNDLE, LANES), load_complex(products, at + 3 * BUNDLE, LANES)
    for sideband in range(SIDEBANDS_AT_ONCE, 2 * SIDEBANDS_AT_ONCE):
        prefetch(products, at + sideband * BUNDLE)
    width = spectra.shape[2]
    for here in range(first, spectra.size, 2 * width):
        lower, there = load_complex(spectra, here, width), here + apart
        q0 = _add_product(q0, load_complex(spectra, there, width), lower)
        q1 = _add_product(q1, load_complex(spectra, there + spacing, width), lower)
        q2 = _add_product(q2, load_complex(spectra, there + 2 * spacing, width), lower)
        q3 = _add_product(q3, load_complex(spectra, there + 3 * spacing, width), lower)
    for total in (q0, q1, q2, q3):
        store_complex(products, at, LANES, total)
        at += BUNDLE


@kernel
def fold(spectra: NDArray, spacing: int, products: NDArray) -> None:
    """products[d](f) += sum over rows of spectra(f + d spacing) conj(spectra(f)).

    `spectra` has shape (rows, 2, frequencies), real then imaginary. `products` has shape
    (fewer frequencies / 8, sidebands, 2, 8), with the sidebands a multiple of four.
    """
    # A run of frequencies reuses the cache lines of its sidebands, which lie further apart for long segments.
    (n_groups, sidebands), run = products.shape[:2], min(16, max(4, spacing))
    for start in range(0, n_groups, run):
        for d in range(0, sidebands, SIDEBANDS_AT_ONCE):
            for group in range(start, min(start + run, n_groups)):
                _fold_four(spectra, LANES * group, d * spacing, spacing, products, BUNDLE * (group * sidebands + d))
