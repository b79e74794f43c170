"""Continuous-wave signals, made directly as SFT bins.

Within each SFT the arrival time is a cubic through the orbit's exact values, so a signal has the
curvature that the F-statistic's straight-line timing leaves out.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.data.geometry import DetectorStates
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import Plan, plan, transform
from bwdask.kernels.simd import (
    LANES,
    aligned,
    cos_sin,
    fma,
    load,
    load_complex,
    splat,
    store_complex,
    store_pairs,
    times,
)
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import tukey
from bwdask.search.sections import Injection

# Each SFT gets this many bins about the signal's own frequency at that time, whatever band is being read. The bins
# beyond them would hold at most 4 / (pi^2 128) = 0.3% of its power.
_BINS = 128
# The times, in SFT lengths from its middle, at which the cubic is exact: the Chebyshev points, rounded.
_EXACT_TIMES = np.array([-0.46, -0.19, 0.19, 0.46])
# This matrix turns the values at those times into the cubic's coefficients.
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_EXACT_TIMES, increasing=True))
# A generous bound on the Earth's Doppler shift, as a fraction of the frequency.
_EARTH_DOPPLER = 2e-4


def orbit_of(signal: Injection) -> Orbit:
    return Orbit(signal.asini, signal.period, signal.tasc, signal.kappa, signal.eta)


def unit_amplitudes(cosi: Any, psi: Any) -> tuple[Any, Any]:
    """The factors of a and b in h(t) = Re[(A a + B b) exp(i phase)], for h0 = 1. Arrays give arrays."""
    plus = (1 + cosi**2) / 2
    cos = np.cos(2 * psi)
    sin = np.sin(2 * psi)
    return plus * cos + 1j * cosi * sin, plus * sin - 1j * cosi * cos


def complex_amplitudes(signal: Injection) -> tuple[complex, complex]:
    """The same factors for a signal, with its amplitude and its initial phase."""
    factor_a, factor_b = unit_amplitudes(signal.cosi, signal.psi)
    scale = signal.h0 * np.exp(1j * signal.phi0)
    return scale * factor_a, scale * factor_b


@cache
def _sampling(taper: float) -> NDArray:
    """The table with which `_add_cubics` samples an SFT: float32, shape (4, _BINS).

    Row 0 has the samples' times, in SFT lengths from the middle, and row 1 the window at those times. Rows 2 and 3
    are the real and imaginary part of a factor for each bin, which turns the FFT's sum into the Fourier integral.
    """
    sample_times = (np.arange(_BINS) + 0.5) / _BINS - 0.5
    window = tukey(sample_times, taper)
    offsets = np.arange(_BINS) / _BINS
    factors = np.exp(-1j * np.pi * offsets) * np.sinc(offsets - 0.5)
    return np.array([sample_times, window / np.sqrt(np.mean(window**2)), factors.real, factors.imag], np.float32)


@kernel
def _add_cubics(
    cubics: NDArray, scales: NDArray, first_bin: int, sampling: NDArray, fourier: Plan, data: NDArray
) -> None:
    """Add to each SFT the spectrum of scale * exp(2 pi i cubic(t)), with t in SFT lengths from its middle.

    `cubics` has shape (SFTs, 4). A row of `data` has the real and imaginary part of each bin, from `first_bin` on.
    """
    samples = aligned(2 * _BINS)
    spectrum = aligned(2 * _BINS)
    pairs = aligned(2 * _BINS)
    for sft in range(data.shape[0]):
        c0, c1, c2, c3 = cubics[sft]
        # Heterodyne to the lowest bin, whose phase is counted from the start of the SFT.
        lowest = int(np.rint(c1)) - _BINS // 2
        c0 = c0 - np.floor(c0) - lowest % 2 / 2
        c1 = c1 - lowest
        for j in range(0, _BINS, LANES):
            time = load(sampling, j)
            window = load(sampling, _BINS + j)
            cycles = fma(time, fma(time, fma(time, splat(c3), splat(c2)), splat(c1)), splat(c0))
            cosine, sine = cos_sin(cycles)
            store_complex(samples, 2 * j, LANES, (cosine * window, sine * window))
        transform(samples, fourier, spectrum, 0, _BINS)
        scale = (splat(scales[sft].real), splat(scales[sft].imag))
        for j in range(0, _BINS, LANES):
            factors = load_complex(sampling, 2 * _BINS + j, _BINS)
            bins = times(times(load_complex(spectrum, j, _BINS), factors), scale)
            store_pairs(pairs, 2 * j, bins[0], bins[1])
        # Add the part that overlaps the data's bins.
        offset = 2 * (lowest - first_bin)
        start = max(0, -offset)
        stop = max(0, min(2 * _BINS, data.shape[1] - offset))
        source = pairs[start:stop]
        target = data[sft, offset + start :]
        for j in range(source.size):
            target[j] += source[j]


def add_signal(
    data: NDArray, bins: range, states: DetectorStates, signal: Injection, tsft: float, taper: float, epoch: int
) -> None:
    """Add a signal to SFT bins of shape (SFTs, bins), in place.

    Its phase is `phi0` at its `tasc`, plus what a changing frequency has added since its `ref_time`.
    """
    assert signal.is_steady or signal.ref_time is not None, "a prepared search has a reference time"
    orbit = orbit_of(signal)
    epoch_after_reference = epoch - (signal.ref_time or epoch)
    ends_after_reference = states.arrival[[0, -1]] + epoch_after_reference
    longest_time = float(np.abs(ends_after_reference).max()) + tsft + 2 * signal.asini
    largest_drift = (abs(signal.fdot or 0) + (signal.max_fdot or 0)) * longest_time
    reach_in_bins = (signal.freq * (orbit.max_speed + _EARTH_DOPPLER) + largest_drift) * tsft + _BINS
    if not bins.start - reach_in_bins < signal.freq * tsft < bins.stop + reach_in_bins:
        return

    # Each SFT's phase, in cycles, is a cubic. Whole cycles are dropped from its large terms to keep their precision.
    middles = states.arrival[:, None]
    emission, _ = orbit.emission_time(middles + tsft * states.rate[:, None] * _EXACT_TIMES, epoch)
    cubics = signal.freq * (emission - middles) @ _TO_POLYNOMIAL.T
    if not signal.is_steady:
        gained = signal.spin(longest_time).cycles(emission + epoch_after_reference)
        cubics += (gained - np.floor(gained[:, :1])) @ _TO_POLYNOMIAL.T
    cubics[:, 0] += (signal.freq * states.arrival) % 1 + (signal.freq * (epoch - signal.tasc)) % 1
    factor_a, factor_b = complex_amplitudes(signal)
    scales = (factor_a * states.a + factor_b * states.b) * (tsft / (2 * _BINS))
    _add_cubics(cubics, scales, bins.start, _sampling(taper), plan(_BINS), data.view(np.float32))
