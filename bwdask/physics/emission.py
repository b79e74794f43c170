"""What a wave's amplitude says about the star. Frequencies are the wave's, in Hz, and distances are in kpc."""

import numpy as np
from numpy.typing import NDArray
from scipy import constants

KILOPARSEC = 1e3 * constants.parsec  # m
SOLAR_MASS = 1.98841e30  # kg
# The customary star of the field's papers: its moment of inertia (kg m^2) and, for r-modes, its mass (kg), its
# radius (m), and its dimensionless canonical angular momentum.
_INERTIA = 1e38
_MASS = 1.4 * SOLAR_MASS
_RADIUS = 11.7e3
_J_TILDE = 0.0164


def ellipticity(h0: NDArray, freq: NDArray, distance: float) -> NDArray:
    """The equatorial ellipticity of a star that spins at half the wave's frequency."""
    return h0 * distance * KILOPARSEC * constants.c**4 / (4 * np.pi**2 * constants.G * _INERTIA * freq**2)


def r_mode_amplitude(h0: NDArray, freq: NDArray, distance: float) -> NDArray:
    """The amplitude alpha of an r-mode, whose wave is at about 4/3 of the spin."""
    current_moment = _MASS * _RADIUS**3 * _J_TILDE
    h0_of_unit_mode = np.sqrt(8 * np.pi / 5) * constants.G / constants.c**5 * (2 * np.pi * freq) ** 3 * current_moment
    return h0 * distance * KILOPARSEC / h0_of_unit_mode
