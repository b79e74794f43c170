"""The Earth's motion and the antenna patterns at each SFT, from LAL."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.data.solar_system import SPAN, ephemeris
from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS

# LAL's own limit on the condition number of the antenna matrix.
MAX_CONDITION = 1e4


@dataclass(frozen=True)
class DetectorStates:
    """One detector's SFTs as seen from the target. Each array has one entry an SFT.

    `times` are start times in GPS nanoseconds. `start` is the same, and `arrival` the time of the
    SFT's middle at the barycentre, in seconds after the data set's epoch. `rate` is d(arrival) / d(time),
    and `a` and `b` are the antenna patterns.
    """

    detector: str
    times: NDArray
    start: NDArray
    arrival: NDArray
    rate: NDArray
    a: NDArray
    b: NDArray

    def __len__(self) -> int:
        return self.times.size

    def __getitem__(self, chosen: slice | NDArray) -> Self:
        return type(self)(self.detector, *(getattr(self, field.name)[chosen] for field in fields(self)[1:]))

    def antenna_matrix(self, weights: NDArray | float = 1.0) -> NDArray:
        """The weighted sums of the products of a and b, shape (2, 2)."""
        cross = np.sum(weights * self.a * self.b)
        return np.array([[np.sum(weights * self.a**2), cross], [cross, np.sum(weights * self.b**2)]])


def is_well_conditioned(antenna_matrix: NDArray) -> bool:
    """Whether the data tells the two polarisations apart well enough for an F-statistic."""
    smallest, largest = np.linalg.eigvalsh(antenna_matrix)
    return bool(largest < MAX_CONDITION * smallest)


def barycentre(detector: str, times: NDArray, tsft: float, epoch: int, ra: float, dec: float) -> DetectorStates:
    """Barycentre a detector's SFTs for a sky position."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    first, last = times[0] // NANOSECONDS, times[-1] // NANOSECONDS
    if first < SPAN[0] or last > SPAN[1]:
        raise InputError(
            f"The {detector} data runs from GPS {first} to {last}, but LAL's ephemeris covers "
            f"{SPAN[0]} to {SPAN[1]} (the years 2000 to 2039)."
        )
    stamps = lalpulsar.CreateTimestampVector(times.size)
    stamps.deltaT, entries = tsft, stamps.data
    # In Jupyter, LAL captures its own output around every call, which takes a thousand times longer than these do.
    with lal.no_swig_redirect_standard_output_error():
        for i, time in enumerate(times.tolist()):
            entries[i] = lal.LIGOTimeGPS(*divmod(time, NANOSECONDS))
    sky = lal.SkyPosition()
    sky.system, sky.longitude, sky.latitude = lal.COORDINATESYSTEM_EQUATORIAL, ra, dec
    states = lalpulsar.GetDetectorStates(
        stamps, lalpulsar.GetSiteInfo(detector), ephemeris(first, last + tsft), tsft / 2
    )
    timing = lalpulsar.GetSSBtimes(states, sky, lal.LIGOTimeGPS(epoch), lalpulsar.FstatOptionalArgsDefaults.SSBprec)
    patterns = lalpulsar.ComputeAMCoeffs(states, sky)
    vectors = (timing.DeltaT, timing.Tdot, patterns.a, patterns.b)
    start = (times - epoch * NANOSECONDS) / NANOSECONDS
    return DetectorStates(detector, times, start, *(np.array(vector.data, dtype=float) for vector in vectors))
