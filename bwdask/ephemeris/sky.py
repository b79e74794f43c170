"""A par file's two frames for the sky, equatorial and ecliptic, and the rotation between them."""

from typing import NamedTuple

import erfa
import numpy as np
from numpy.typing import NDArray

from bwdask.formats.par import ParFile

# The obliquity of the ecliptic in arcseconds, by the par file's ECL, as in TEMPO's table `ecliptic.dat`.
_OBLIQUITY = {"IAU1976": 84381.448, "IERS1992": 84381.412, "DE403": 84381.412, "IERS2003": 84381.4059}
_DEFAULT_OBLIQUITY = 84381.406


class Frame(NamedTuple):
    """The names of the terms for a position, and for a proper motion, in one frame."""

    position: tuple[str, str]
    motion: tuple[str, str]


EQUATORIAL = Frame(("RAJ", "DECJ"), ("PMRA", "PMDEC"))
ECLIPTIC = Frame(("ELONG", "ELAT"), ("PMELONG", "PMELAT"))


def frames_with_position(par: ParFile) -> list[Frame]:
    """Return the frames in which the file gives both coordinates, the equatorial one first."""
    return [frame for frame in (EQUATORIAL, ECLIPTIC) if set(frame.position) <= par.terms.keys()]


def to_equatorial(par: ParFile, frame: Frame) -> NDArray:
    """Return the matrix that turns a vector of `frame` into an equatorial one."""
    if frame == EQUATORIAL:
        return np.eye(3)
    obliquity = _OBLIQUITY.get(par.others.get("ECL", "").upper(), _DEFAULT_OBLIQUITY) * erfa.DAS2R
    return erfa.rx(-obliquity, np.eye(3))


def east_and_north(par: ParFile, frame: Frame, direction: NDArray) -> NDArray:
    """Return the unit vectors along a frame's longitude and latitude, at a point on the sky.

    `direction` and the two rows of the result are equatorial vectors.
    """
    rotation = to_equatorial(par, frame)
    longitude, latitude = erfa.c2s(rotation.T @ direction)
    east = erfa.s2c(longitude + np.pi / 2, 0.0)
    north = erfa.s2c(longitude, latitude + np.pi / 2)
    return np.array([rotation @ east, rotation @ north])
