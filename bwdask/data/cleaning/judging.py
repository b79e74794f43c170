"""Telling a line from a loud signal: a peak is a line only if it is steadier than any signal of the search can be."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.peaks import FASTEST_DRIFT, Peaks
from bwdask.data.cleaning.shapes import slow_shapes
from bwdask.data.cleaning.stretches import Stretch
from bwdask.physics.orbit import Orbit

_PARTS = 4
# A line has at least this share of its mean amplitude in every part of a stretch.
_LEAST_PRESENCE = 0.4
# The antenna pattern can raise a signal's steadiness by a factor, and noise add to its amplitude.
_MARGIN, _NOISE_HELP = 2.5, 2.0
_SLOW_TERMS = 6


def signal_steadiness(freq: float, orbit: Orbit, stretch: Stretch) -> float:
    """About the largest share of its power in a bin that a signal at `freq` bins can hold in one drifting tone.

    That is where its Doppler shift turns round: there the phase is cubic in time, and the peak is Airy's.
    If it never sweeps much faster than a line may drift, it is half way there, where the phase is quartic.
    """
    depth = 2 * np.pi * freq / stretch.tsft * max(orbit.asini, 1e-9) * (1 - orbit.eccentricity) ** 4
    length = stretch.length * stretch.tsft
    coherent = 3.37 * np.cbrt(2 / depth) / orbit.omega
    if length < orbit.period and depth * orbit.omega**2 / (2 * np.pi) < 2 * FASTEST_DRIFT:
        coherent = max(coherent, 6 / depth**0.25 / orbit.omega)
    in_bin = 2 * np.arccos(max(-1, 1 - 0.44 * orbit.period / (depth * stretch.tsft))) / orbit.omega
    # Gaps can leave just the times at which it stands still.
    passes, live = np.ceil(length / orbit.period), stretch.live * stretch.tsft
    return float(min(1, (passes * coherent) ** 2 / (live * min(live, passes * in_bin))))


def _is_always_there(series: NDArray, weights: NDArray) -> NDArray:
    parts = np.minimum((np.cumsum(weights) - weights / 2) / weights.sum() * _PARTS, _PARTS - 1).astype(int)
    sizes = np.abs((series * weights) @ np.eye(_PARTS)[parts])
    return sizes.min(axis=1) > _LEAST_PRESENCE * sizes.mean(axis=1)


def _least_variation(stretch: Stretch, weights: NDArray) -> float:
    """The smallest share of its power that a signal of any polarisation has in the changes of its amplitude."""
    cosi, psi = (values.reshape(-1, 1) for values in np.meshgrid(np.linspace(0, 1, 13), np.arange(24) * np.pi / 24))
    a, b = stretch.states.a, stretch.states.b
    plus, cross = a * np.cos(psi) + b * np.sin(psi), b * np.cos(psi) - a * np.sin(psi)
    size = np.hypot((1 + cosi**2) / 2 * plus, cosi * cross)
    return float(np.min(1 - (size @ weights) ** 2 / (size**2 @ weights * weights.sum())))


def are_lines(peaks: Peaks, orbit: Orbit, stretch: Stretch, weights: NDArray) -> NDArray:
    """Which peaks no signal on an orbit at least as fast as this one could have made."""
    if weights.size < 2 * _SLOW_TERMS:
        return np.zeros(peaks.freq.size, bool)
    steady, excess = peaks.steady, peaks.excess
    needed = _MARGIN * signal_steadiness(peaks.freq.min(), orbit, stretch)
    if needed < 0.8:
        return (np.sqrt(steady) > np.sqrt(needed * excess) + _NOISE_HELP) & _is_always_there(peaks.series, weights)
    # Such a signal keeps its frequency for the whole stretch, but not its amplitude, as the Earth turns.
    terms = (np.abs(peaks.series) * np.sqrt(weights)) @ slow_shapes(stretch.times, weights)[:, 1:_SLOW_TERMS]
    constant = np.sum(terms**2, axis=1) + 8 < _least_variation(stretch, weights) * excess / 2
    return constant & (steady > 0.3 * excess)
