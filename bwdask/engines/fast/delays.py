"""Delta of equation (4) in docs/method.md: how much later than the anchor a nearby orbit emits the same wave."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import Layout
from bwdask.physics.orbit import Orbit

# The orbital phases at which the delay is computed: far more than the harmonics that matter.
_N_PHASES = 512
# A harmonic is left out if it turns no node's phase by this many radians: a choice, far below `PHASE_TOLERANCE`.
_NEGLIGIBLE = 1e-3
# The change in orbital phase (rad), to each side, over which the delay's derivative along y is taken.
_PHASE_STEP = 1e-3


def delay_harmonics(layout: Layout, anchor: Orbit, wavenumber: float, epoch: int) -> NDArray:
    """The Fourier series of Delta (s) for one node's step along x and along y; complex, shape (harmonics, 2).

    At the orbital phase theta, Delta is the real part of the sum over h = 1, 2, ... of result[h - 1, axis] e(h theta).
    It comes from the exact Kepler delays of orbits on either side of the anchor. `wavenumber` is 2 pi f.
    """
    emitted = np.arange(_N_PHASES) * anchor.period / _N_PHASES
    arrival = emitted + anchor.delay_at_emission(emitted, epoch)
    step = layout.node_step / wavenumber
    delays = np.zeros((2, _N_PHASES))
    if layout.half_x:
        larger, _ = replace(anchor, asini=anchor.asini + 0.5 * step).emission_time(arrival, epoch)
        smaller, _ = replace(anchor, asini=anchor.asini - 0.5 * step).emission_time(arrival, epoch)
        delays[0] = larger - smaller
    if layout.half_y:
        # Moving the ascending node is the same as moving the arrival times the other way, with less rounding.
        tasc_step = _PHASE_STEP / anchor.omega
        later = anchor.emission_time(arrival - tasc_step, epoch)[0] + tasc_step
        earlier = anchor.emission_time(arrival + tasc_step, epoch)[0] - tasc_step
        delays[1] = (later - earlier) * step / (2 * _PHASE_STEP * anchor.asini)
    harmonics = 2 * np.fft.rfft(delays)[:, 1:].T / _N_PHASES
    radians_at_corner = np.abs(harmonics) @ layout.n_nodes * wavenumber / 2
    last_felt = np.flatnonzero(radians_at_corner > _NEGLIGIBLE).max(initial=0)
    return harmonics[: last_felt + 1]


def harmonic_terms(harmonics: NDArray, phases: NDArray) -> NDArray:
    """Each complex term of that series at some orbital phases, given in orbits; shape (phases, harmonics, 2)."""
    orders = np.arange(1, len(harmonics) + 1)
    return np.exp(2j * np.pi * np.outer(phases, orders))[..., None] * harmonics
