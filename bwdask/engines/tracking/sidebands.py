"""Each orbit's 2F, as a short sum over the anchor's sidebands: equations (11) and (12) of docs/wandering.md.

`groups.py` has the coefficients. A segment's spectra have shape (4, bins): the real and the imaginary part of the first
polarisation, and then those of the second. `spacing` is the number of bins from one sideband to the next.
"""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.tracking.groups import FIRST_ROW, MIRROR, ORBIT, STOP_ROW, TERM, Group
from bwdask.kernels.butterflies import BUNDLE, load_bundle, store_bundle
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    CACHE_LINE,
    LANES,
    ComplexVector,
    aligned,
    fma,
    load,
    load_complex,
    load_splat,
    minus_i_times,
    plus,
    plus_i_times,
    plus_scaled,
    splat,
    splat_complex,
    store,
    store_complex,
)


@inline
def _fill_middle(
    spectra: NDArray, first_bin: int, coefficients: NDArray, spacing: int, n_bins: int, out: NDArray
) -> None:
    """Equation (11): the spectra of a group's middle, from the anchor's bin `first_bin` on."""
    row_size = spectra.shape[1]
    out_row_size = out.shape[1]
    reach = coefficients.shape[0] // 2
    for k in range(0, n_bins, LANES):
        # Each polarisation has a sum with the real parts of c_n, and one with the imaginary parts.
        first_with_real = first_with_imaginary = second_with_real = second_with_imaginary = (splat(0), splat(0))
        at = first_bin + k + reach * spacing
        for sideband in range(coefficients.shape[0]):
            real, imaginary = splat_complex(coefficients, 2 * sideband)
            first_polarisation = load_complex(spectra, at, row_size)
            second_polarisation = load_complex(spectra, at + 2 * row_size, row_size)
            first_with_real = plus_scaled(first_with_real, real, first_polarisation)
            second_with_real = plus_scaled(second_with_real, real, second_polarisation)
            first_with_imaginary = plus_scaled(first_with_imaginary, imaginary, first_polarisation)
            second_with_imaginary = plus_scaled(second_with_imaginary, imaginary, second_polarisation)
            at -= spacing
        store_complex(out, k, out_row_size, plus_i_times(first_with_real, first_with_imaginary))
        store_complex(out, k + 2 * out_row_size, out_row_size, plus_i_times(second_with_real, second_with_imaginary))


@inline
def _fill_terms(middle: NDArray, at: int, n_harmonics: int, spacing: int, terms: NDArray) -> None:
    """The transforms of z, 2 z cos(theta), 2 z sin(theta), 2 z cos(2 theta)..., in eight of the middle's bins."""
    row_size = middle.shape[1]
    for part in range(4):
        store(terms, part * LANES, load(middle, at + part * row_size))
    for n in range(1, n_harmonics + 1):
        for polarisation in range(2):
            below_at = at + 2 * polarisation * row_size - n * spacing
            below = load_complex(middle, below_at, row_size)
            above = load_complex(middle, below_at + 2 * n * spacing, row_size)
            cosine_at = (2 * n - 1) * TERM + polarisation * BUNDLE
            store_bundle(terms, cosine_at, plus(below, above))
            # The sine's term is (below - above) / i.
            store_bundle(terms, cosine_at + TERM, (below[1] - above[1], above[0] - below[0]))


@inline
def _store_2f(out: NDArray, at: int, adds: bool, first: ComplexVector, second: ComplexVector) -> None:
    """Store or add the power in two polarisations."""
    power = fma(first[0], first[0], first[1] * first[1]) + fma(second[0], second[0], second[1] * second[1])
    store(out, at, power + load(out, at) if adds else power)


@kernel
def segment_values(
    spectra: NDArray, first_bin: int, n_bins: int, group: Group, spacing: int, adds: bool, out: NDArray, stride: int
) -> None:
    """Compute each orbit's 2F in one segment, from the anchor's bin `first_bin` on.

    The values go into the flat array `out`, or are added to it, with the orbits `stride` floats apart.
    """
    pairs = group.pairs
    terms_at = group.terms_at.reshape(-1)
    coefficients = group.coefficients
    wing = group.n_harmonics * spacing
    # An odd number of cache lines, with one to spare.
    n_lines = ((n_bins + 2 * wing + 2 * CACHE_LINE - 1) // CACHE_LINE) | 1
    middle = np.empty((4, CACHE_LINE * n_lines), np.float32)
    terms = aligned((2 * group.n_harmonics + 1) * TERM)
    _fill_middle(spectra, first_bin - wing, group.to_middle, spacing, n_bins + 2 * wing, middle)
    for k in range(0, n_bins, LANES):
        _fill_terms(middle, wing + k, group.n_harmonics, spacing, terms)
        for pair in range(pairs.shape[0]):
            # A and B of equation (12), for the first and the second polarisation.
            first_a = second_a = first_b = second_b = (splat(0), splat(0))
            for row in range(pairs[pair, FIRST_ROW], pairs[pair, STOP_ROW]):
                # Unsigned indices spare numba the test for negative ones.
                a_term_at = terms_at[np.uint64(2 * row)]
                b_term_at = terms_at[np.uint64(2 * row + 1)]
                a_coefficient = load_splat(coefficients, 2 * row)
                first_a = plus_scaled(first_a, a_coefficient, load_bundle(terms, a_term_at))
                second_a = plus_scaled(second_a, a_coefficient, load_bundle(terms, a_term_at + BUNDLE))
                b_coefficient = load_splat(coefficients, 2 * row + 1)
                first_b = plus_scaled(first_b, b_coefficient, load_bundle(terms, b_term_at))
                second_b = plus_scaled(second_b, b_coefficient, load_bundle(terms, b_term_at + BUNDLE))
            if pairs[pair, ORBIT] >= 0:
                at = k + pairs[pair, ORBIT] * stride
                _store_2f(out, at, adds, minus_i_times(first_a, first_b), minus_i_times(second_a, second_b))
            if pairs[pair, MIRROR] >= 0:
                at = k + pairs[pair, MIRROR] * stride
                _store_2f(out, at, adds, plus_i_times(first_a, first_b), plus_i_times(second_a, second_b))


@kernel
def block_values(spectra: NDArray, first_bin: int, group: Group, spacing: int, block_of: NDArray, out: NDArray) -> None:
    """Compute each orbit's 2F, summed over the segments of each block. `block_of` has each segment's block.

    `spectra` has shape (segments, 4, bins), and `out` has shape (orbits, blocks, a multiple of 8).
    """
    n_bins = out.shape[2]
    flat = out.reshape(-1)
    for segment, block in enumerate(block_of):
        adds = segment > 0 and block_of[segment - 1] == block
        segment_values(spectra[segment], first_bin, n_bins, group, spacing, adds, flat[block * n_bins :], out[0].size)
