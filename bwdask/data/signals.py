"""Continuous-wave signals, made directly as SFT bins.

Within each SFT the arrival time is a cubic through the orbit's exact values, so a signal has the
curvature that the F-statistic's straight-line timing leaves out.
"""

from functools import cache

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

# Each SFT gets this many bins about the signal's own frequency at that time, whatever band is being read.
_BINS = 128
_NODES = np.array([-0.46, -0.19, 0.19, 0.46])
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES, increasing=True))


def orbit_of(signal: Injection) -> Orbit:
    return Orbit(signal.asini, signal.period, signal.tasc, signal.kappa, signal.eta)


def complex_amplitudes(signal: Injection) -> tuple[complex, complex]:
    """The factors of a and b in h(t) = Re[(A a + B b) exp(i phase)]."""
    plus, cross = signal.h0 * (1 + signal.cosi**2) / 2, signal.h0 * signal.cosi
    cos, sin, turn = np.cos(2 * signal.psi), np.sin(2 * signal.psi), np.exp(1j * signal.phi0)
    return (plus * cos + 1j * cross * sin) * turn, (plus * sin - 1j * cross * cos) * turn


@cache
def _sampling(taper: float) -> NDArray:
    """Four rows: the times of an SFT's samples, in its length from its middle; its window; and each bin's factor.

    The samples sit at the middles of their intervals, and that factor, real and imaginary, turns their sum into
    the integral.
    """
    samples, offsets = (np.arange(_BINS) + 0.5) / _BINS - 0.5, np.arange(_BINS) / _BINS
    window, twist = tukey(samples, taper), np.exp(-1j * np.pi * offsets) * np.sinc(offsets - 0.5)
    return np.array([samples, window / np.sqrt(np.mean(window**2)), twist.real, twist.imag], np.float32)


@kernel
def _deposit(cubics: NDArray, scales: NDArray, first_bin: int, sampling: NDArray, fourier: Plan, data: NDArray) -> None:
    """Add to each SFT the bins of its scale times e(its cubic). `data` has pairs of floats, from `first_bin` on."""
    bundles, rows, pairs = aligned(2 * _BINS), aligned(2 * _BINS), aligned(2 * _BINS)
    for sft in range(data.shape[0]):
        c0, c1, c2, c3 = cubics[sft]
        # Heterodyne to the lowest bin, whose phase is counted from the start of the SFT.
        lowest = int(np.rint(c1)) - _BINS // 2
        c0, c1, first = c0 - np.floor(c0) - lowest % 2 / 2, c1 - lowest, lowest - first_bin
        for j in range(0, _BINS, LANES):
            time, window = load(sampling, j), load(sampling, _BINS + j)
            cosine, sine = cos_sin(fma(time, fma(time, fma(time, splat(c3), splat(c2)), splat(c1)), splat(c0)))
            store_complex(bundles, 2 * j, LANES, (cosine * window, sine * window))
        transform(bundles, fourier, rows, 0, _BINS)
        scale = splat(scales[sft].real), splat(scales[sft].imag)
        for j in range(0, _BINS, LANES):
            bins = times(times(load_complex(rows, j, _BINS), load_complex(sampling, 2 * _BINS + j, _BINS)), scale)
            store_pairs(pairs, 2 * j, bins[0], bins[1])
        low, high = max(0, -2 * first), max(0, min(2 * _BINS, data.shape[1] - 2 * first))
        source, target = pairs[low:high], data[sft, 2 * first + low :]
        for j in range(source.size):
            target[j] += source[j]


def add_signal(
    data: NDArray, bins: range, states: DetectorStates, signal: Injection, tsft: float, taper: float, epoch: int
) -> None:
    """Add a signal to SFT bins of shape (SFTs, bins), in place.

    Its phase is `phi0` at its `tasc`, plus what a changing frequency has added since its `ref_time`.
    """
    orbit = orbit_of(signal)
    assert signal.is_steady or signal.ref_time is not None, "a prepared search has a reference time"
    lead = epoch - (signal.ref_time or epoch)
    furthest = float(np.abs(states.arrival[[0, -1]] + lead).max()) + tsft + 2 * signal.asini
    drift = (abs(signal.fdot or 0) + (signal.max_fdot or 0)) * furthest
    reach = (signal.freq * (orbit.max_speed + 2e-4) + drift) * tsft + _BINS
    if not bins.start - reach < signal.freq * tsft < bins.stop + reach:
        return
    emission = orbit.emission_time(states.arrival[:, None] + tsft * states.rate[:, None] * _NODES, epoch)[0]
    cycles = signal.freq * (emission - states.arrival[:, None]) @ _TO_POLYNOMIAL.T
    if not signal.is_steady:
        gained = signal.spin(furthest).cycles(emission + lead)
        cycles += (gained - np.floor(gained[:, :1])) @ _TO_POLYNOMIAL.T
    cycles[:, 0] += (signal.freq * states.arrival) % 1 + (signal.freq * (epoch - signal.tasc)) % 1
    factor_a, factor_b = complex_amplitudes(signal)
    scales = (factor_a * states.a + factor_b * states.b) * (tsft / (2 * _BINS))
    _deposit(cycles, scales, bins.start, _sampling(taper), plan(_BINS), data.view(np.float32))
