"""Telling a line from a loud signal: a peak is a line only if it is steadier than any signal of the search can be."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.peaks import FASTEST_DRIFT, Peaks
from bwdask.data.cleaning.shapes import time_polynomials
from bwdask.data.cleaning.stretches import Stretch
from bwdask.physics.orbit import Orbit

# A line has at least `_LEAST_PRESENCE` of its mean amplitude in each of this many parts of a stretch.
_PARTS = 4
_LEAST_PRESENCE = 0.4
# A line must be this many times steadier than a signal can be, since the antenna pattern can raise a signal's
# steadiness. Its steady amplitude must also clear that by `_NOISE_ALLOWANCE` times the noise's.
_MARGIN = 2.5
_NOISE_ALLOWANCE = 2.0
# If a line would need more steadiness than this, frequency cannot tell it from a signal, and amplitude must.
_MOST_STEADINESS_ASKED = 0.8
# The test of the amplitude fits this many polynomials, the constant included. It adds `_VARIATION_ALLOWANCE` times the
# noise's power to the variation that it finds, and it still asks for `_LEAST_STEADINESS`.
_AMPLITUDE_TERMS = 6
_VARIATION_ALLOWANCE = 8
_LEAST_STEADINESS = 0.3
# The largest magnitude of the integral of exp(i x^3 / 3 + i k x), which is 2 pi times the peak of Airy's function.
_CUBIC_PEAK = 3.37
# The counterpart for a quartic phase, as a round number.
_QUARTIC_PEAK = 6
# A tone this many bins from a bin's centre has half of its power there.
_HALF_POWER_OFFSET = 0.44


def are_lines(peaks: Peaks, orbit: Orbit, stretch: Stretch, weights: NDArray) -> NDArray:
    """Which peaks no signal could have made, if its orbit is at least as fast as `orbit`."""
    if weights.size < 2 * _AMPLITUDE_TERMS:
        return np.zeros(peaks.freq.size, bool)
    needed = _MARGIN * signal_steadiness(peaks.freq.min(), orbit, stretch)
    if needed < _MOST_STEADINESS_ASKED:
        is_steady = np.sqrt(peaks.steady) > np.sqrt(needed * peaks.excess) + _NOISE_ALLOWANCE
        return is_steady & _is_always_there(peaks.series, weights)
    # Such a signal keeps its frequency for the whole stretch. But as the Earth turns, it does not keep its amplitude.
    changing_terms = time_polynomials(stretch.times, weights)[:, 1:_AMPLITUDE_TERMS]
    coefficients = (np.abs(peaks.series) * np.sqrt(weights)) @ changing_terms
    variation = np.sum(coefficients**2, axis=1)
    is_constant = variation + _VARIATION_ALLOWANCE < _least_variation(stretch, weights) * peaks.excess / 2
    return is_constant & (peaks.steady > _LEAST_STEADINESS * peaks.excess)


def signal_steadiness(freq: float, orbit: Orbit, stretch: Stretch) -> float:
    """An estimate of the greatest steadiness of a signal at `freq` (bins).

    Steadiness is the share of the power in a bin that one drifting tone holds. A signal is steadiest where its Doppler
    shift turns round, and its phase is cubic in time. If it never sweeps much faster than a line may drift, it is
    steadiest half way between those turns, where the drift takes up the sweep and leaves a quartic phase.
    """
    # The amplitude of the phase modulation in rad, lowered for the slow part of an eccentric orbit.
    modulation = 2 * np.pi * freq / stretch.tsft * max(orbit.asini, 1e-9) * (1 - orbit.eccentricity) ** 4
    duration = stretch.length * stretch.tsft
    # For each orbit: the seconds for which the signal adds up coherently, and the seconds that it spends in the bin.
    coherent_time = _CUBIC_PEAK * np.cbrt(2 / modulation) / orbit.omega
    fastest_sweep = modulation * orbit.omega**2 / (2 * np.pi)
    if duration < orbit.period and fastest_sweep < 2 * FASTEST_DRIFT:
        coherent_time = max(coherent_time, _QUARTIC_PEAK / modulation**0.25 / orbit.omega)
    cosine_on_leaving = 1 - _HALF_POWER_OFFSET * orbit.period / (modulation * stretch.tsft)
    time_in_bin = 2 * np.arccos(max(-1, cosine_on_leaving)) / orbit.omega
    # At worst, the gaps in the data leave just the times at which the signal stands still.
    n_orbits = np.ceil(duration / orbit.period)
    live_time = stretch.live * stretch.tsft
    return float(min(1, (n_orbits * coherent_time) ** 2 / (live_time * min(live_time, n_orbits * time_in_bin))))


def _is_always_there(series: NDArray, weights: NDArray) -> NDArray:
    """Whether each of the `series`, shape (peaks, SFTs), is present in every part of the stretch, by equal weight."""
    share_before = (np.cumsum(weights) - weights / 2) / weights.sum()
    part_of_sft = np.minimum(share_before * _PARTS, _PARTS - 1).astype(int)
    amplitudes = np.abs((series * weights) @ np.eye(_PARTS)[part_of_sft])
    return amplitudes.min(axis=1) > _LEAST_PRESENCE * amplitudes.mean(axis=1)


def _least_variation(stretch: Stretch, weights: NDArray) -> float:
    """The smallest share of its power that a signal of any polarisation has in the changes of its amplitude."""
    cosi, two_psi = np.meshgrid(np.linspace(0, 1, 13), np.arange(24) * np.pi / 24)
    cosi = cosi.reshape(-1, 1)
    two_psi = two_psi.reshape(-1, 1)
    states = stretch.states
    plus = states.a * np.cos(two_psi) + states.b * np.sin(two_psi)
    cross = states.b * np.cos(two_psi) - states.a * np.sin(two_psi)
    amplitude = np.hypot((1 + cosi**2) / 2 * plus, cosi * cross)
    constant_share = (amplitude @ weights) ** 2 / (amplitude**2 @ weights * weights.sum())
    return float(np.min(1 - constant_share))
