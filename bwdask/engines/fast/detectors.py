"""Each detector's own sum2F at a few templates, straight from an anchor's spectra.

A template's spectrum is a short sum over the anchor's sidebands, equation (11) of docs/wandering.md:
Z(f) = sum over n of c_n Z_anchor(f - n / P). `network_first.py` chooses the templates.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.anchor import TAPS_BEFORE, SpectrumGrid, sinc_weights
from bwdask.engines.fast.delays import harmonic_terms
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import fast_length
from bwdask.kernels.simd import (
    LANES,
    ComplexVector,
    load,
    load_complex,
    plus_i_times,
    plus_scaled,
    splat,
    splat_complex,
    sum_lanes,
    times,
)


class SidebandSums(NamedTuple):
    """How to get some templates' spectra from the anchor's.

    Attributes
    ----------
    coefficients, reaches
        Each template's c_n, from n = -reach to reach, and then padding; shape (templates, sidebands, 2).
    first_taps, weights
        A template's frequency lies between the anchor's. It is interpolated from the eight that start at its first
        tap, with weights of shape (templates, 8).
    """

    coefficients: NDArray
    reaches: NDArray
    first_taps: NDArray
    weights: NDArray

    @classmethod
    def of(
        cls, layout: Layout, grid: SpectrumGrid, harmonics: NDArray, steps: NDArray, freq: NDArray
    ) -> "SidebandSums":
        """For templates at `freq` Hz, whose x and y are `steps`, in the nodes' steps; shape (2, templates).

        `harmonics` are from `delay_harmonics`.
        """
        reaches = np.ceil(layout.reach(np.hypot(*steps) * layout.node_step)).astype(np.int64)
        n_sidebands = 2 * reaches.max() + 1
        n_phases = fast_length(n_sidebands, unit=4)
        step_delays = harmonic_terms(harmonics, np.arange(n_phases) / n_phases).real.sum(axis=1)
        delays = steps.T @ step_delays.T
        angles = (-2 * np.pi * freq[:, None] * delays).astype(np.float32)
        in_fft_order = np.fft.fft(np.cos(angles) + 1j * np.sin(angles), norm="forward").astype(np.complex64)
        coefficients = np.take_along_axis(in_fft_order, np.arange(n_sidebands) - reaches[:, None], axis=1)

        positions = (freq - grid.first) * grid.duration
        fractions = (positions % 1 * len(sinc_weights())).astype(int)
        return cls(
            coefficients=np.ascontiguousarray(coefficients)[..., None].view(np.float32),
            reaches=reaches,
            first_taps=positions.astype(np.int64) - TAPS_BEFORE,
            weights=sinc_weights()[fractions],
        )


@inline
def _power(with_real: ComplexVector, with_imaginary: ComplexVector, weights: ComplexVector) -> float:
    """|Z|^2 of one polarisation, given its sums at eight frequencies with the real and the imaginary parts of c_n."""
    real, imaginary = times(plus_i_times(with_real, with_imaginary), weights)
    return sum_lanes(real) ** 2 + sum_lanes(imaginary) ** 2


@kernel
def _add_segment(spectra: NDArray, spacing: int, sums: SidebandSums, centring: NDArray, sum2f: NDArray) -> None:
    """Add each template's 2F in one detector and segment, whose `spectra` have shape (2, 2, frequencies).

    `centring` has the phase factors of eight frequencies that move the segment's middle to time 0. Only then is the
    spectrum smooth enough to interpolate.
    """
    coefficients, reaches, first_taps, weights = sums
    row_size = spectra.shape[2]
    centring_real, centring_imaginary = load_complex(centring, 0, LANES)
    for template in range(reaches.size):
        first_with_real = first_with_imaginary = second_with_real = second_with_imaginary = (splat(0), splat(0))
        at = first_taps[template] + reaches[template] * spacing
        coefficient_at = 2 * template * coefficients.shape[1]
        for _ in range(2 * reaches[template] + 1):
            real, imaginary = splat_complex(coefficients, coefficient_at)
            first_polarisation = load_complex(spectra, at, row_size)
            second_polarisation = load_complex(spectra, at + 2 * row_size, row_size)
            first_with_real = plus_scaled(first_with_real, real, first_polarisation)
            first_with_imaginary = plus_scaled(first_with_imaginary, imaginary, first_polarisation)
            second_with_real = plus_scaled(second_with_real, real, second_polarisation)
            second_with_imaginary = plus_scaled(second_with_imaginary, imaginary, second_polarisation)
            at -= spacing
            coefficient_at += 2
        taps = load(weights, LANES * template)
        centred_taps = centring_real * taps, centring_imaginary * taps
        first_power = _power(first_with_real, first_with_imaginary, centred_taps)
        second_power = _power(second_with_real, second_with_imaginary, centred_taps)
        sum2f[template] += first_power + second_power


def detector_sums(layout: Layout, spectra: NDArray, middles: NDArray, sums: SidebandSums) -> NDArray:
    """Each detector's sum2F, shape (templates, detectors), from spectra of shape (detectors, segments, 2, 2, bins).

    `middles` are the segments' middles, in seconds after the epoch.
    """
    angles = 2 * np.pi * np.outer(middles / layout.duration % 1, np.arange(LANES))
    centrings = np.hstack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    sum2f = np.zeros((len(spectra), sums.reaches.size))
    for detector_spectra, detector_sum2f in zip(spectra, sum2f, strict=True):
        for segment_spectra, centring in zip(detector_spectra, centrings, strict=True):
            _add_segment(segment_spectra, layout.spacing, sums, centring, detector_sum2f)
    return sum2f.T
