"""Continuous-wave signals, made directly as SFT bins.

Within each SFT the arrival time is a cubic through the orbit's exact values, so a signal has the
curvature that the F-statistic's straight-line timing leaves out.
"""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.data.geometry import Track
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, cos_sin, fma, load, splat, store_pairs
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


@kernel
def _phasors(polynomials: NDArray, times: NDArray, window: NDArray, out: NDArray) -> None:
    """out[sft] = window exp(2 pi i polynomial(times)), for cubics in cycles, as pairs of floats."""
    for sft in range(out.shape[0]):
        c0, c1, c2, c3 = polynomials[sft]
        for j in range(0, times.size, LANES):
            time = load(times, j)
            cosine, sine = cos_sin(fma(time, fma(time, fma(time, splat(c3), splat(c2)), splat(c1)), splat(c0)))
            store_pairs(out, 2 * (sft * times.size + j), cosine * load(window, j), sine * load(window, j))


@kernel
def _deposit(spectra: NDArray, first_bins: NDArray, scale: NDArray, twist: NDArray, data: NDArray) -> None:
    """Add each spectrum to its row of `data`, from column `first_bins[sft]` on, where the two overlap."""
    for sft in range(data.shape[0]):
        first, factor = first_bins[sft], scale[sft]
        low, high = max(0, -first), max(0, min(twist.size, data.shape[1] - first))
        source, turns, target = spectra[sft, low:high], twist[low:high], data[sft, first + low :]
        for j in range(source.size):
            target[j] += source[j] * turns[j] * factor


def add_signal(
    data: NDArray, bins: range, track: Track, signal: Injection, tsft: float, taper: float, epoch: int
) -> None:
    """Add a signal to SFT bins of shape (SFTs, bins), in place.

    Its phase is `phi0` at its `tasc`, plus what a changing frequency has added since its `ref_time`.
    """
    orbit = orbit_of(signal)
    assert signal.is_steady or signal.ref_time is not None, "a prepared search has a reference time"
    lead = epoch - (signal.ref_time or epoch)
    furthest = float(np.abs(track.arrival[[0, -1]] + lead).max()) + tsft + 2 * signal.asini
    drift = (abs(signal.fdot or 0) + (signal.max_fdot or 0)) * furthest
    reach = (signal.freq * (orbit.max_speed + 2e-4) + drift) * tsft + _BINS
    if not bins.start - reach < signal.freq * tsft < bins.stop + reach:
        return
    emission = orbit.emission_time(track.arrival[:, None] + tsft * track.rate[:, None] * _NODES, epoch)[0]
    cycles = signal.freq * (emission - track.arrival[:, None]) @ _TO_POLYNOMIAL.T
    if not signal.is_steady:
        gained = signal.spin(furthest).cycles(emission + lead)
        cycles += (gained - np.floor(gained[:, :1])) @ _TO_POLYNOMIAL.T
    cycles[:, 0] += (signal.freq * track.arrival) % 1 + (signal.freq * (epoch - signal.tasc)) % 1
    first_bins = np.round(cycles[:, 1]).astype(np.int64) - _BINS // 2
    # Heterodyne to the first bin, whose phase is counted from the start of the SFT.
    cycles[:, 0] = (cycles[:, 0] - first_bins % 2 / 2) % 1
    cycles[:, 1] -= first_bins
    times = (np.arange(_BINS) + 0.5) / _BINS - 0.5
    window = tukey(times, taper)
    series = np.empty((len(track), _BINS), np.complex64)
    _phasors(
        cycles,
        times.astype(np.float32),
        (window / np.sqrt(np.mean(window**2))).astype(np.float32),
        series.view(np.float32),
    )
    factor_a, factor_b = complex_amplitudes(signal)
    scale = (factor_a * track.a + factor_b * track.b) * tsft / (2 * _BINS)
    # Samples sit at the middles of their intervals; the sinc turns their sum into the integral.
    offsets = np.arange(_BINS) / _BINS
    twist = np.exp(-1j * np.pi * offsets) * np.sinc(offsets - 0.5)
    _deposit(
        scipy.fft.fft(series, overwrite_x=True),
        first_bins - bins.start,
        scale.astype(np.complex64),
        twist.astype(np.complex64),
        data,
    )
