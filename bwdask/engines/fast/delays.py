"""Delta of docs/method.md: how much later than the anchor an orbit near it emits the same wave."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import Layout
from bwdask.physics.orbit import Orbit

_TABLE_LENGTH = 512
# A harmonic of the delay is left out if it turns no node's phase by this many radians.
_NEGLIGIBLE = 1e-3


def delay_harmonics(layout: Layout, anchor: Orbit, wavenumber: float, epoch: int) -> NDArray:
    """Complex, shape (harmonics, 2), from the exact Kepler delays of orbits on either side of the anchor.

    For one node's step along x or y, Delta (s) at the orbital phase theta is the real part of the sum over harmonics
    h of [h - 1, axis] e(h theta).
    """
    emitted = np.arange(_TABLE_LENGTH) * anchor.period / _TABLE_LENGTH
    arrival = emitted + anchor.delay_at_emission(emitted, epoch)
    step, shapes = layout.node_step / wavenumber, np.zeros((2, _TABLE_LENGTH))
    if layout.half_x:
        sides = (replace(anchor, asini=anchor.asini + side * step) for side in (0.5, -0.5))
        shapes[0] = np.subtract(*(orbit.emission_time(arrival, epoch)[0] for orbit in sides))
    if layout.half_y:
        # Moving the ascending node is the same as moving the arrival times the other way, with less rounding.
        shift = 1e-3 / anchor.omega
        later, earlier = (anchor.emission_time(arrival - side, epoch)[0] + side for side in (shift, -shift))
        shapes[1] = (later - earlier) * step / (2e-3 * anchor.asini)
    series = 2 * np.fft.rfft(shapes)[:, 1:].T / _TABLE_LENGTH
    felt = np.flatnonzero(np.abs(series) @ layout.nodes * wavenumber / 2 > _NEGLIGIBLE)
    return series[: felt.max(initial=0) + 1]


def in_phases(harmonics: NDArray, phases: NDArray) -> NDArray:
    """Each harmonic's complex term at these phases (orbits); shape (phases, harmonics, 2)."""
    return np.exp(2j * np.pi * np.outer(phases, np.arange(1, len(harmonics) + 1)))[..., None] * harmonics
