"""Stage 3: the products of spectra a whole number of orbital sidebands apart, summed over segments.

They hold everything about the stacked statistic near the anchor, so this is the last stage whose cost
grows with the number of segments.
"""

from numpy.typing import NDArray

from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, fma, load, splat, store

SIDEBANDS_AT_ONCE = 4


@kernel
def fold(spectra: NDArray, spacing: int, products: NDArray) -> None:
    """products[d](f) += sum over rows of spectra(f + d spacing) conj(spectra(f)).

    `spectra` has shape (rows, 2, frequencies), real then imaginary. `products` has shape
    (fewer frequencies / 8, sidebands, 2, 8), with the sidebands a multiple of four.
    """
    n_rows, _, width = spectra.shape
    at, minus = 0, splat(-1)
    for first in range(0, products.shape[0] * LANES, LANES):
        for sideband in range(0, products.shape[1], SIDEBANDS_AT_ONCE):
            re0, im0, re1, im1 = (
                load(products, at),
                load(products, at + 8),
                load(products, at + 16),
                load(products, at + 24),
            )
            re2, im2 = load(products, at + 32), load(products, at + 40)
            re3, im3 = load(products, at + 48), load(products, at + 56)
            for row in range(n_rows):
                here = 2 * row * width + first
                real, imaginary = load(spectra, here), load(spectra, here + width)
                negated = imaginary * minus
                there = here + sideband * spacing
                x, y = load(spectra, there), load(spectra, there + width)
                re0, im0 = fma(y, imaginary, fma(x, real, re0)), fma(x, negated, fma(y, real, im0))
                there += spacing
                x, y = load(spectra, there), load(spectra, there + width)
                re1, im1 = fma(y, imaginary, fma(x, real, re1)), fma(x, negated, fma(y, real, im1))
                there += spacing
                x, y = load(spectra, there), load(spectra, there + width)
                re2, im2 = fma(y, imaginary, fma(x, real, re2)), fma(x, negated, fma(y, real, im2))
                there += spacing
                x, y = load(spectra, there), load(spectra, there + width)
                re3, im3 = fma(y, imaginary, fma(x, real, re3)), fma(x, negated, fma(y, real, im3))
            for total in (re0, im0, re1, im1, re2, im2, re3, im3):
                store(products, at, total)
                at += LANES
