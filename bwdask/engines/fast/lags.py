"""The lags stage: one sub-band of the folded products becomes C(theta, lag), equation (6) of docs/method.md.

Where a lag is near a whole number of orbits, all nodes see nearly the same delay, and a few orbital phases are enough.
The lags that need the same number of phases form a *ring*, and each ring has a table of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.buffer import odd_lines
from bwdask.engines.fast.layout import Layout
from bwdask.engines.fast.workspace import Workspace
from bwdask.kernels.butterflies import BUNDLE, load_bundle, store_bundle
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import Plan, plan, plan_lanes, transform, transform_lanes
from bwdask.kernels.simd import (
    LANES,
    aligned,
    load,
    load_complex,
    prefetch,
    reverse,
    splat,
    splat_complex,
    store_complex,
    times,
)

# The products are asked for this many bundles before they are read, to hide the wait for main memory.
_PREFETCH_AHEAD = 12


class Ring(NamedTuple):
    """The lags that share their orbital phases.

    Attributes
    ----------
    bundles
        The numbers of its bundles of lags. Bundle b has the lags from 8 b to 8 b + 7.
    phases
        M evenly spaced phases theta, in orbits after the epoch.
    harmonic_factors
        e(d theta) / M at the first phase, for each harmonic d that the phases resolve; shape (harmonics, 2).
    """

    bundles: NDArray
    phases: NDArray
    harmonic_factors: NDArray


def make_rings(layout: Layout, ascending_phase: float) -> list[Ring]:
    """A patch's rings. Their phases lie in mirror images about that of the ascending node, which is given in orbits."""
    phase_counts = layout.phase_counts()
    rings = []
    for count in np.unique(phase_counts).tolist():
        phases = ascending_phase + (np.arange(count) + 0.5) / count
        harmonics = np.arange(min(layout.n_sidebands, (count + 1) // 2))
        factors = np.exp(2j * np.pi * phases[0] * harmonics) / count
        factor_pairs = factors.astype(np.complex64)[:, None].view(np.float32)
        rings.append(Ring(np.flatnonzero(phase_counts == count), phases, factor_pairs))
    return rings


@kernel
def _integrate_frequency(
    products: NDArray, start: int, spacing: int, window: NDArray, fourier: Plan, out: NDArray
) -> None:
    """The integral over frequency in (6), for each harmonic d, over the sub-band that begins at the sample `start`.

    `out` has shape (harmonics, 2, more than the window's length): real and imaginary, by lag. Lag 0 is repeated after
    the last lag, so that the negative lags can be read backwards from there.
    """
    n_samples = window.size
    bundle_stride = BUNDLE * products.shape[1]
    row_size = out.shape[2]
    flat_out = out.reshape(-1)
    # One sideband's products in order of frequency: the real parts, and then the imaginary parts.
    line_size = n_samples + LANES
    line = aligned(2 * line_size)
    windowed = aligned(2 * n_samples)
    for sideband in range(out.shape[0]):
        # A product is stored at its lower frequency, and (5) wants it midway between its two.
        first_bundle, offset = divmod(start - sideband * spacing // 2, LANES)
        at = first_bundle * bundle_stride + BUNDLE * sideband
        for j in range(0, line_size, LANES):
            prefetch(products, at + _PREFETCH_AHEAD * bundle_stride)
            store_complex(line, j, line_size, load_bundle(products, at))
            at += bundle_stride
        # Swapping the real and imaginary parts before and after the transform gives it the sign of (6).
        for j in range(0, n_samples, LANES):
            real, imaginary = load_complex(line, offset + j, line_size)
            weight = load(window, j)
            store_bundle(windowed, 2 * j, (imaginary * weight, real * weight))
        transform(windowed, fourier, flat_out, (2 * sideband + 1) * row_size, 2 * sideband * row_size)
        out[sideband, 0, n_samples] = out[sideband, 0, 0]
        out[sideband, 1, n_samples] = out[sideband, 1, 0]


@kernel
def _sum_harmonics(rows: NDArray, n_samples: int, centring: NDArray, ring: Ring, fourier: Plan, out: NDArray) -> None:
    """The sum over harmonics d in (6), for one ring. `rows` are from `_integrate_frequency`.

    The term of -d is the conjugate of the term of d at the opposite lag. Each term goes in at the index -d, which
    gives the transform the sign of (6).
    """
    bundles, _, harmonic_factors = ring
    passes, twiddles, positions, _ = fourier
    n_phases = positions.size
    n_harmonics = len(harmonic_factors)
    row_size = rows.shape[2]
    zero = splat(0)
    terms = aligned(BUNDLE * n_phases)
    for number in range(bundles.size):
        lag = LANES * bundles[number]
        for d in range(n_harmonics, n_phases + 1 - n_harmonics):
            store_bundle(terms, BUNDLE * d, (zero, zero))
        for d in range(n_harmonics):
            row_at = 2 * d * row_size
            harmonic_factor = splat_complex(harmonic_factors, 2 * d)
            lag_factors = load_complex(centring[d % 2], lag, centring.shape[2])

            at_opposite_lags = load_complex(rows, row_at + n_samples - lag - LANES + 1, row_size)
            real, imaginary = times(at_opposite_lags, harmonic_factor)
            negative_term = times((reverse(real), zero - reverse(imaginary)), lag_factors)
            store_bundle(terms, BUNDLE * d, negative_term)

            at_lags = load_complex(rows, row_at + lag, row_size)
            positive_term = times(times(at_lags, harmonic_factor), lag_factors)
            store_bundle(terms, BUNDLE * (n_phases - d if d else 0), positive_term)
        transform_lanes(terms, passes, twiddles)
        for phase in range(n_phases):
            store_bundle(out, BUNDLE * (number * n_phases + phase), load_bundle(terms, positions[phase]))


class LagTransform:
    """Computes equation (6) for the sub-bands of one patch."""

    def __init__(self, workspace: Workspace, layout: Layout, rings: list[Ring]) -> None:
        self._workspace = workspace
        self._spacing = layout.spacing
        self._rings = rings

        n_samples = layout.sub_bands.n_samples
        samples = np.arange(n_samples)
        from_nearer_end = np.minimum(samples + 1, n_samples - samples)
        fade = np.clip(from_nearer_end / (layout.taper * layout.duration), 0, 1)
        self._window = (np.sin(np.pi / 2 * fade) ** 2 / n_samples).astype(np.float32)

        # If a product's two frequencies are an odd number of samples apart, its middle is half a sample too high.
        # These factors correct that; shape (even and odd harmonics, real and imaginary, lags).
        angles = np.pi / n_samples * np.outer([0, layout.spacing % 2], np.arange(layout.n_lags))
        self._centring = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)

    def tables(self, products: NDArray, start: int) -> Iterator[NDArray]:
        """Each ring's table, for the sub-band that begins at the sample `start` of one channel's products.

        A table has shape (bundles of lags, phases, 2, 8). It is valid only until the next one is asked for.
        """
        n_samples = self._window.size
        n_harmonics = max(len(ring.harmonic_factors) for ring in self._rings)
        rows = self._workspace.lag_rows.empty(n_harmonics, 2, odd_lines(n_samples + 1))
        _integrate_frequency(products, start, self._spacing, self._window, plan(n_samples), rows)
        for ring in self._rings:
            table = self._workspace.lag_table.empty(ring.bundles.size, ring.phases.size, 2, LANES)
            _sum_harmonics(rows, n_samples, self._centring, ring, plan_lanes(ring.phases.size), table)
            yield table
