"""LAL's resampling F-statistic for one segment, with settings that keep it from failing in silence."""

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

# LAL reads the running median's wings even where the noise level is assumed. It is then given this many bins of zeros
# on each side, and a window of 3 bins.
_UNUSED_WING = 64
_UNUSED_WINDOW = 3
# LAL resamples a little beyond the data, so the ephemeris reaches this many seconds further: a generous choice.
_SPARE_TIME = 86400


def doppler_parameters(
    ra: float, dec: float, freq: float, orbit: Orbit, near: float, drift: Drift = STEADY
) -> lalpulsar.PulsarDopplerParams:
    """A template in LAL's terms, with its reference time at GPS `near`, and its periapsis within an orbit of that."""
    template = lalpulsar.PulsarDopplerParams()
    template.Alpha = ra
    template.Delta = dec
    template.refTime = lal.LIGOTimeGPS(near)
    template.fkdot = np.array([freq + drift.fdot * (near - drift.ref_time), drift.fdot, 0, 0, 0, 0, 0])
    template.asini = orbit.asini
    template.period = orbit.period
    template.ecc = orbit.eccentricity
    template.argp = math.atan2(orbit.eta, orbit.kappa) % (2 * math.pi) if orbit.eccentricity else 0.0
    template.tp = lal.LIGOTimeGPS(near) + ((orbit.tasc - near) % orbit.period + template.argp / orbit.omega)
    return template


def _ephemeris_for(band: BandData) -> lalpulsar.EphemerisData:
    """The tables of the Earth and Sun for all of a search's data, so that its segments share them."""
    all_states = band.dataset.recording.detector_states.values()
    first = min(states.times[0] for states in all_states) / NANOSECONDS
    last = max(states.times[-1] for states in all_states) / NANOSECONDS
    return ephemeris(first - _SPARE_TIME, last + _SPARE_TIME)


class SegmentFstat:
    """Computes one segment's 2F along rows of frequencies `dfreq` Hz apart, for the network and each of `detectors`."""

    def __init__(self, band: BandData, segment: Segment, dfreq: float, detectors: tuple[str, ...] = ()) -> None:
        # Measured FFT plans take up to minutes each, and differ from run to run.
        os.environ.setdefault("LAL_FSTAT_FFT_PLAN_MODE", "ESTIMATE")
        # Past its limit on the antenna matrix's condition, LAL would silently return 2F = 4. We vet segments ourselves.
        lalpulsar.SetAntennaPatternMaxCond(1e30)
        self._band = band
        self._segment = segment
        self._detectors = detectors
        self._present = [states.detector for states in segment.detector_states]
        self._quantities = lalpulsar.FSTATQ_2F | (lalpulsar.FSTATQ_2F_PER_DET if detectors else 0)
        self._results = lalpulsar.FstatResults()
        # LAL keeps only a pointer to the tables, so they must live as long as this object.
        self._ephemeris = _ephemeris_for(band)
        self._input = self._load(dfreq)

    def _load(self, dfreq: float) -> lalpulsar.FstatInput:
        """Hand LAL the very bins that the fast engine reads, by way of temporary SFT files."""
        band = self._band
        tsft = band.dataset.tsft
        bins = band.read(self._segment)
        wing = 0 if band.dataset.median_window else min(_UNUSED_WING, bins.held.start)
        # A quarter of a bin inside, so that LAL's rounding lands on exactly the searched bins.
        low = (bins.searched[0] + MIN_WING + 0.25) / tsft
        high = (bins.searched[-1] - MIN_WING - 0.25) / tsft
        with tempfile.TemporaryDirectory(prefix="bwdask-") as folder:
            for states, data in zip(self._segment.detector_states, bins.data, strict=True):
                with open(os.path.join(folder, f"{states.detector}.sft"), "wb") as file:
                    padded = np.pad(data, ((0, 0), (wing, wing)))
                    write_unchecked(file, states.detector, tsft, bins.held.start - wing, states.times, padded)
            catalogue = lalpulsar.SFTdataFind(os.path.join(folder, "*.sft"), None)
            return lalpulsar.CreateFstatInput(catalogue, low, high, dfreq, self._ephemeris, self._options())

    def _options(self) -> lalpulsar.FstatOptionalArgs:
        options = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults)
        options.FstatMethod = lalpulsar.FMETHOD_RESAMP_GENERIC
        # The SFT length was checked for the region; padding templates lie just outside it.
        options.allowedMismatchFromSFTLength = 1.0
        options.runningMedianWindow = self._band.dataset.median_window or _UNUSED_WINDOW
        assumed = self._band.search.data.assume_sqrt_sn
        if assumed is not None:
            # The options hold only a pointer to this too.
            self._noise = lalpulsar.MultiNoiseFloor()
            self._noise.length = len(self._present)
            self._noise.sqrtSn[: len(self._present)] = [level_of(assumed, detector) for detector in self._present]
            options.assumeSqrtSX = self._noise
        return options

    def __call__(self, orbit: Orbit, freq: float, n_bins: int, fdot: float = 0.0) -> NDArray:
        """2F from `freq` Hz on; shape (1 + detectors, bins). A detector with no F-statistic of its own here gets 0."""
        target = self._band.search.target
        template = doppler_parameters(target.ra, target.dec, freq, orbit, self._segment.start, self._band.drift(fdot))
        lalpulsar.ComputeFstat(self._results, self._input, template, n_bins, self._quantities)
        values = np.zeros((1 + len(self._detectors), n_bins))
        values[0] = self._results.twoF[:n_bins]
        for channel, detector in enumerate(self._detectors, 1):
            if detector in self._segment.solo:
                values[channel] = self._results.twoFPerDet(self._present.index(detector))[:n_bins]
        return values
