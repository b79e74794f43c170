"""The populations of orientations for which a depth or an upper limit holds."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from bwdask.search.fields import Gaussian
from bwdask.search.sections import Target

# The grid of a population. It gives a depth to a fraction of a per cent.
_N_INCLINATIONS = 48
_N_ANGLES = 8


class Orientations(NamedTuple):
    """Equally likely pairs of the inclination's cosine and the polarisation angle (rad)."""

    cosi: NDArray
    psi: NDArray


def midpoints(count: int) -> NDArray:
    """The middles of `count` equal parts of the range from 0 to 1."""
    return (np.arange(count) + 0.5) / count


def _grid(cosi: NDArray, psi: NDArray) -> Orientations:
    return Orientations(*(values.ravel() for values in np.meshgrid(cosi, psi)))


def _angles(angle: float | Gaussian, count: int) -> NDArray:
    """Equally likely values of an angle (rad): `count` quantiles of a Gaussian, or the one value that is given."""
    if isinstance(angle, Gaussian):
        return angle.mean + angle.sigma * ndtri(midpoints(count))
    return np.array([angle])


# A signal's power depends neither on the sign of cosi, nor on a turn of psi by a right angle.
_ANY_COSI = midpoints(_N_INCLINATIONS)
_ANY_PSI = midpoints(_N_ANGLES) * np.pi / 2
UNKNOWN = _grid(_ANY_COSI, _ANY_PSI)
CIRCULAR = Orientations(np.ones(1), np.zeros(1))


def of_target(target: Target) -> Orientations | None:
    """The orientations that a search file gives its star, or None if it gives neither angle."""
    if target.inclination is None and target.psi is None:
        return None
    cosi = _ANY_COSI if target.inclination is None else np.cos(_angles(target.inclination, _N_INCLINATIONS))
    psi = _ANY_PSI if target.psi is None else _angles(target.psi, _N_ANGLES)
    return _grid(cosi, psi)
