"""The torque-balance amplitude of an accreting neutron star."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from bwdask.errors import InputError

# X-ray flux in erg / cm^2 / s, mass in solar masses, and the star's radius and the accretion's lever arm in km.
SCO_X1 = {"flux": 3.9e-7, "mass": 1.4, "radius": 10.0, "lever": 10.0}
_SOLAR_MASS = 1.98841e30


def torque_balance(freq: NDArray, star: Mapping[str, float] | None = None) -> NDArray:
    """The h0 at which gravitational waves carry off the accreted angular momentum. `star` changes `SCO_X1`."""
    for key, value in (star or {}).items():
        if key not in SCO_X1 or not value > 0:
            raise InputError(
                f"Found {key} = {value} for the star, but values above 0 for {', '.join(SCO_X1)} are wanted."
            )
    flux, mass, radius, lever = (SCO_X1 | dict(star or {})).values()
    torque = 1e-3 * flux * 1e3 * radius * np.sqrt(1e3 * lever / (constants.G * mass * _SOLAR_MASS))
    return np.sqrt(10 * constants.G * torque / (constants.c**3 * freq))
