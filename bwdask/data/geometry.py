"""The Earth's motion and the antenna patterns at each SFT, from LAL."""

from dataclasses import dataclass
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

    Attributes
    ----------
    times
        The start times, in GPS nanoseconds.
    start
        The same times, in seconds after the data set's epoch.
    arrival
        The time at the barycentre that belongs to the SFT's middle, in seconds after the epoch.
    rate
        d(arrival) / d(time at the detector).
    a, b
        The antenna patterns.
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
        arrays = (self.times, self.start, self.arrival, self.rate, self.a, self.b)
        return type(self)(self.detector, *(array[chosen] for array in arrays))

    def antenna_matrix(self, weights: NDArray | float = 1.0) -> NDArray:
        """The weighted sums of the products of a and b, shape (2, 2)."""
        cross = np.sum(weights * self.a * self.b)
        return np.array([[np.sum(weights * self.a**2), cross], [cross, np.sum(weights * self.b**2)]])


def is_well_conditioned(antenna_matrix: NDArray) -> bool:
    """Whether the data tells the two polarisations apart well enough for an F-statistic."""
    smallest, largest = np.linalg.eigvalsh(antenna_matrix)
    return bool(largest < MAX_CONDITION * smallest)


def barycentre(detector: str, times: NDArray, tsft: float, epoch: int, ra: float, dec: float) -> DetectorStates:
    """The states of a detector's SFTs, which start at `times` (GPS ns), for a target at `ra` and `dec` (rad)."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    first = times[0] // NANOSECONDS
    last = times[-1] // NANOSECONDS
    if first < SPAN[0] or last > SPAN[1]:
        raise InputError(
            f"The {detector} data runs from GPS {first} to {last}, but LAL's ephemeris covers "
            f"{SPAN[0]} to {SPAN[1]} (the years 2000 to 2039)."
        )
    stamps = lalpulsar.CreateTimestampVector(times.size)
    stamps.deltaT = tsft
    entries = stamps.data
    # In Jupyter, LAL captures its own output around every call, which takes a thousand times longer than these do.
    with lal.no_swig_redirect_standard_output_error():
        for i, time in enumerate(times.tolist()):
            entries[i] = lal.LIGOTimeGPS(*divmod(time, NANOSECONDS))
    sky = lal.SkyPosition()
    sky.system = lal.COORDINATESYSTEM_EQUATORIAL
    sky.longitude = ra
    sky.latitude = dec
    site = lalpulsar.GetSiteInfo(detector)
    states = lalpulsar.GetDetectorStates(stamps, site, ephemeris(first, last + tsft), tsft / 2)
    timing = lalpulsar.GetSSBtimes(states, sky, lal.LIGOTimeGPS(epoch), lalpulsar.FstatOptionalArgsDefaults.SSBprec)
    patterns = lalpulsar.ComputeAMCoeffs(states, sky)
    return DetectorStates(
        detector=detector,
        times=times,
        start=(times - epoch * NANOSECONDS) / NANOSECONDS,
        arrival=np.array(timing.DeltaT.data, dtype=float),
        rate=np.array(timing.Tdot.data, dtype=float),
        a=np.array(patterns.a.data, dtype=float),
        b=np.array(patterns.b.data, dtype=float),
    )
