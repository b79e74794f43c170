"""LAL's resampling F-statistic for one segment, with its traps fenced off."""

import math
import os
import tempfile

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.data.dataset import MIN_WING, Segment
from bwdask.data.solar_system import ephemeris
from bwdask.formats.sft import write_unchecked
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.lalsuite import lal, lalpulsar
from bwdask.physics.orbit import Orbit
from bwdask.physics.spin import STEADY, Drift
from bwdask.search.fields import level_of

# LAL reads the running median's wings even where the noise level is assumed.
_UNUSED_WING = 64
_SPARE_TIME = 86400


def doppler_parameters(
    ra: float, dec: float, freq: float, orbit: Orbit, near: float, drift: Drift = STEADY
) -> lalpulsar.PulsarDopplerParams:
    """A template in LAL's terms, with its reference time at GPS `near`, and its periapsis within an orbit of that."""
    template = lalpulsar.PulsarDopplerParams()
    template.Alpha, template.Delta, template.refTime = ra, dec, lal.LIGOTimeGPS(near)
    template.fkdot = np.array([freq + drift.fdot * (near - drift.ref_time), drift.fdot, 0, 0, 0, 0, 0])
    template.asini, template.period, template.ecc = orbit.asini, orbit.period, orbit.eccentricity
    template.argp = math.atan2(orbit.eta, orbit.kappa) % (2 * math.pi) if orbit.eccentricity else 0.0
    template.tp = lal.LIGOTimeGPS(near) + ((orbit.tasc - near) % orbit.period + template.argp / orbit.omega)
    return template


class SegmentFstat:
    """2F along rows of frequencies `dfreq` apart, for the network and then each of `detectors`."""

    def __init__(self, band: BandData, segment: Segment, dfreq: float, detectors: tuple[str, ...] = ()) -> None:
        # Measured FFT plans take up to minutes each, and differ from run to run.
        os.environ.setdefault("LAL_FSTAT_FFT_PLAN_MODE", "ESTIMATE")
        # Segments are vetted before noise weights are known. Past its limit LAL would silently return 2F = 4.
        lalpulsar.SetAntennaPatternMaxCond(1e30)
        self._band, self._segment, self._detectors = band, segment, detectors
        self._present = [states.detector for states in segment.detector_states]
        self._quantities = lalpulsar.FSTATQ_2F | (lalpulsar.FSTATQ_2F_PER_DET if detectors else 0)
        self._results = lalpulsar.FstatResults()
        whole = band.dataset.recording.detector_states.values()
        first, last = (pick(states.times[end] for states in whole) / NANOSECONDS for pick, end in ((min, 0), (max, -1)))
        # LAL keeps a pointer to them, and resamples a little beyond the data.
        self._tables = ephemeris(first - _SPARE_TIME, last + _SPARE_TIME)
        bins, tsft = band.read(segment), band.dataset.tsft
        wing = 0 if band.dataset.median_window else min(_UNUSED_WING, bins.held.start)
        # A quarter of a bin inside, so that LAL's rounding lands on exactly the searched bins.
        low, high = (bins.searched[0] + MIN_WING + 0.25) / tsft, (bins.searched[-1] - MIN_WING - 0.25) / tsft
        with tempfile.TemporaryDirectory(prefix="bwdask-") as folder:
            for states, data in zip(segment.detector_states, bins.data, strict=True):
                with open(os.path.join(folder, f"{states.detector}.sft"), "wb") as file:
                    padded = np.pad(data, ((0, 0), (wing, wing)))
                    write_unchecked(file, states.detector, tsft, bins.held.start - wing, states.times, padded)
            catalogue = lalpulsar.SFTdataFind(os.path.join(folder, "*.sft"), None)
            self._input = lalpulsar.CreateFstatInput(catalogue, low, high, dfreq, self._tables, self._options(band))

    def _options(self, band: BandData) -> lalpulsar.FstatOptionalArgs:
        options = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults)
        options.FstatMethod = lalpulsar.FMETHOD_RESAMP_GENERIC
        # The SFT length was checked for the region; padding templates lie just outside it.
        options.allowedMismatchFromSFTLength = 1.0
        options.runningMedianWindow = band.dataset.median_window or 3
        if (assumed := band.search.data.assume_sqrt_sn) is not None:
            self._floor = lalpulsar.MultiNoiseFloor()
            self._floor.length = len(self._present)
            self._floor.sqrtSn[: len(self._present)] = [level_of(assumed, detector) for detector in self._present]
            options.assumeSqrtSX = self._floor
        return options

    def __call__(self, orbit: Orbit, freq: float, n_bins: int, fdot: float = 0.0) -> NDArray:
        """Shape (1 + detectors, n_bins). A detector with no F-statistic of its own here gets 0."""
        target, drift = self._band.search.target, self._band.drift(fdot)
        template = doppler_parameters(target.ra, target.dec, freq, orbit, self._segment.start, drift)
        lalpulsar.ComputeFstat(self._results, self._input, template, n_bins, self._quantities)
        values = np.zeros((1 + len(self._detectors), n_bins))
        values[0] = self._results.twoF[:n_bins]
        for row, detector in enumerate(self._detectors, 1):
            if detector in self._segment.solo:
                values[row] = self._results.twoFPerDet(self._present.index(detector))[:n_bins]
        return values
