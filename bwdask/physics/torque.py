"""The torque-balance amplitude of an accreting neutron star."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from bwdask.errors import InputError
from bwdask.physics.emission import KILOPARSEC, SOLAR_MASS

# X-ray flux in erg / cm^2 / s, mass in solar masses, and the star's radius and the accretion's lever arm in km.
SCO_X1 = {"flux": 3.9e-7, "mass": 1.4, "radius": 10.0, "lever": 10.0}
# Tesla: 1e9 G, a strong field for an accreting star, and the one that the field's papers take for the Alfvén radius.
_FIELD = 1e5


def torque_balance(freq: NDArray, star: Mapping[str, float] | None = None) -> NDArray:
    """The h0 at which gravitational waves of `freq` (Hz) carry off the angular momentum that the star accretes.

    `star` replaces some of the values in `SCO_X1`.
    """
    for key, value in (star or {}).items():
        if key not in SCO_X1 or not value > 0:
            raise InputError(
                f"Found {key} = {value} for the star, but values above 0 for {', '.join(SCO_X1)} are wanted."
            )
    values = SCO_X1 | dict(star or {})
    flux = 1e-3 * values["flux"]  # W / m^2
    mass = values["mass"]
    # The luminosity is G M Mdot / R, and the torque is Mdot sqrt(G M lever). This is the torque over 4 pi distance^2,
    # in SI units. The distance cancels against that in h0.
    torque = flux * 1e3 * values["radius"] * np.sqrt(1e3 * values["lever"] / (constants.G * mass * SOLAR_MASS))
    return np.sqrt(10 * constants.G * torque / (constants.c**3 * freq))


def alfven_radius(flux: float, distance: float) -> float:
    """The radius (km) at which the star's magnetic field takes hold of the accreted gas; at least the star's own.

    `flux` is in erg / cm^2 / s, and `distance` in kpc. The star is that of `SCO_X1`, with a field of `_FIELD`.
    """
    radius = 1e3 * SCO_X1["radius"]
    gravity = constants.G * SCO_X1["mass"] * SOLAR_MASS
    luminosity = 4 * np.pi * (distance * KILOPARSEC) ** 2 * 1e-3 * flux
    accretion_rate = luminosity * radius / gravity
    # The square of the dipole moment B R^3, in the units of the usual Gaussian formula.
    moment_squared = 4 * np.pi / constants.mu_0 * (_FIELD * radius**3) ** 2
    return max(radius, float(moment_squared**2 / (2 * gravity * accretion_rate**2)) ** (1 / 7)) / 1e3
