"""Stage 3: the products of spectra a whole number of orbital sidebands apart, summed over segments.

This is Q of equation (5) in docs/method.md, filed under the lower of its two frequencies. It holds everything about
the stacked statistic near the anchor, so this is the last stage whose cost grows with the number of segments.
"""

from numpy.typing import NDArray

from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, fma, load, splat, store

SIDEBANDS_AT_ONCE = 4


@inline
def _load_complex(array: NDArray, at: int, apart: int) -> tuple:
    return load(array, at), load(array, at + apart)


@inline
def _add_product(total: tuple, upper: tuple, lower: tuple) -> tuple:
    """total + upper conj(lower), each as real and imaginary vectors."""
    (x, y), (real, imaginary) = upper, lower
    return fma(y, imaginary, fma(x, real, total[0])), fma(x, imaginary * splat(-1), fma(y, real, total[1]))


@kernel
def fold(spectra: NDArray, spacing: int, products: NDArray) -> None:
    """products[d](f) += sum over rows of spectra(f + d spacing) conj(spectra(f)).

    `spectra` has shape (rows, 2, frequencies), real then imaginary. `products` has shape
    (fewer frequencies / 8, sidebands, 2, 8), with the sidebands a multiple of four.
    """
    n_rows, _, width = spectra.shape
    at = 0
    for first in range(0, products.shape[0] * LANES, LANES):
        for d in range(0, products.shape[1], SIDEBANDS_AT_ONCE):
            # Eight frequencies of four sidebands stay in registers while the rows go by.
            q0, q1 = _load_complex(products, at, LANES), _load_complex(products, at + 2 * LANES, LANES)
            q2, q3 = _load_complex(products, at + 4 * LANES, LANES), _load_complex(products, at + 6 * LANES, LANES)
            for row in range(n_rows):
                here = 2 * row * width + first
                lower, there = _load_complex(spectra, here, width), here + d * spacing
                q0 = _add_product(q0, _load_complex(spectra, there, width), lower)
                there += spacing
                q1 = _add_product(q1, _load_complex(spectra, there, width), lower)
                there += spacing
                q2 = _add_product(q2, _load_complex(spectra, there, width), lower)
                there += spacing
                q3 = _add_product(q3, _load_complex(spectra, there, width), lower)
            for part in q0 + q1 + q2 + q3:
                store(products, at, part)
                at += LANES
