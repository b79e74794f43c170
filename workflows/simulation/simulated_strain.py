"""Simulated strain in GWOSC's form, made a file at a time. Any time has the same samples in whichever file it is."""

import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import IO

import h5py
import lal
import lalpulsar
import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import CubicSpline
from scipy.signal import oaconvolve
from solar_system_ephemerides.paths import time_ephemeris_path

from bwdask.data.solar_system import ephemeris

# The bits of GWOSC's data-quality mask in O3.
FLAGS = ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3")
# Bit 3, NO_CW_HW_INJ, is clear: continuous injections are on.
_INJECTION_MASK = 0b10111
# Seconds of noise that have a random stream of their own.
_CHUNK_SECONDS = 64
# The length (s) of the filter that colours the noise.
_FILTER_SECONDS = 8
# Seconds between the knots at which LAL gives a signal's exact phase. A spline fills in between them.
_KNOT_SPACING = 16


def write_hdf5(
    file: Path | IO[bytes], detector: str, start: int, strain: NDArray, mask: NDArray, flags: Sequence[str] = FLAGS
) -> None:
    """Write a file as GWOSC does. `strain` has the shape (seconds, rate), and `mask` a value for each second."""
    seconds, rate = strain.shape
    with h5py.File(file, "w") as root:
        root["meta/Detector"] = detector
        root["meta/GPSstart"] = start
        root["meta/Duration"] = seconds
        root["strain/Strain"] = strain.ravel()
        root["strain/Strain"].attrs.update(Xstart=start, Xspacing=1 / rate, Npoints=strain.size)
        root["quality/simple/DQmask"] = mask
        root["quality/simple/DQShortnames"] = np.array(flags, "S")
        root["quality/injections/Injmask"] = np.full(seconds, _INJECTION_MASK)


@cache
def _time_corrections() -> lalpulsar.TimeCorrectionData:
    return lalpulsar.InitTimeCorrections(str(time_ephemeris_path("TDB")))


def _read_par(par: str) -> lalpulsar.PulsarParameters:
    with tempfile.NamedTemporaryFile("w", suffix=".par") as file:
        file.write(par)
        file.flush()
        return lalpulsar.ReadTEMPOParFile(file.name)


def _parameter(pulsar: lalpulsar.PulsarParameters, *names: str) -> float:
    """Return the value of the first of the `names` that the pulsar has."""
    name = next(name for name in names if lalpulsar.PulsarCheckParam(pulsar, name))
    return lalpulsar.PulsarGetREAL8Param(pulsar, name)


def _amplitudes(pulsar: lalpulsar.PulsarParameters, site: lal.Detector, times: list[int]) -> NDArray:
    """Return the signal's complex amplitude in a detector at each GPS time."""
    ra = _parameter(pulsar, "RA", "RAJ")
    dec = _parameter(pulsar, "DEC", "DECJ")
    psi = _parameter(pulsar, "PSI")
    if lalpulsar.PulsarCheckParam(pulsar, "IOTA"):
        cosi = np.cos(_parameter(pulsar, "IOTA"))
    else:
        cosi = _parameter(pulsar, "COSIOTA")
    sidereal_times = map(lal.GreenwichMeanSiderealTime, times)
    plus_and_cross = np.array([lal.ComputeDetAMResponse(site.response, ra, dec, psi, gmst) for gmst in sidereal_times])
    return _parameter(pulsar, "H0") * (plus_and_cross @ [(1 + cosi**2) / 2, -1j * cosi])


def _delays(pulsar: lalpulsar.PulsarParameters, site: lal.Detector, times: list[int]) -> tuple[NDArray, NDArray]:
    """Return the delays (s) of the solar system and of the binary, at each GPS time."""
    timestamps = lalpulsar.CreateTimestampVector(len(times))
    for index, time in enumerate(times):
        timestamps.data[index] = lal.LIGOTimeGPS(time)
    solar = lalpulsar.HeterodynedPulsarGetSSBDelay(
        pulsar, timestamps, site, ephemeris(), _time_corrections(), lalpulsar.TIMECORRECTION_TDB
    )
    binary = lalpulsar.HeterodynedPulsarGetBSBDelay(pulsar, timestamps, solar, ephemeris())
    return solar.data.copy(), binary.data.copy()


def signal_from_par(par: str, detector: str, start: int, seconds: int, rate: int) -> NDArray:
    """Make the strain of the pulsar in a par file's text, shape (seconds, rate), with LAL's reading and timing."""
    pulsar = _read_par(par)
    site = lalpulsar.GetSiteInfo(detector)
    knots = np.arange(-2 * _KNOT_SPACING, seconds + 3 * _KNOT_SPACING, _KNOT_SPACING)
    knot_times = (start + knots).tolist()
    solar_delay, binary_delay = _delays(pulsar, site, knot_times)
    freq = 2 * lalpulsar.PulsarGetREAL8VectorParamIndividual(pulsar, "F0")
    cycles_at_start = freq * (start - _parameter(pulsar, "PEPOCH")) % 1
    cycles = CubicSpline(knots, freq * (knots + solar_delay + binary_delay) + cycles_at_start)

    # Within a second, the frequency and the antenna pattern are as good as constant.
    middles = np.arange(seconds) + 0.5
    from_middle = np.arange(rate) / rate - 0.5
    amplitudes = CubicSpline(knots, _amplitudes(pulsar, site, knot_times))(middles)
    cycles_at_middles = cycles(middles) + np.angle(amplitudes) / (2 * np.pi)
    frequencies = cycles(middles, nu=1)
    sample_cycles = cycles_at_middles[:, None] + frequencies[:, None] * from_middle
    phases = 2 * np.pi * (sample_cycles - np.rint(sample_cycles))
    return np.abs(amplitudes)[:, None] * np.cos(phases.astype(np.float32))


@dataclass(frozen=True)
class SimulatedRun:
    """An observing run, whose strain can be made for any time.

    Attributes
    ----------
    observing
        Each detector's GPS segments, shape (n, 2).
    curves
        Each detector's noise curve: frequencies (Hz), and the ASD at each.
    rate
        The sample rate in Hz.
    pulsars
        The text of each signal's par file.
    lines
        Each detector's lines: a frequency (Hz) and a strain amplitude for each.
    glitches_an_hour
        The mean rate of glitches, which have signal-to-noise ratios from 100 to 10,000.
    """

    observing: Mapping[str, NDArray]
    curves: Mapping[str, tuple[NDArray, NDArray]]
    rate: int
    pulsars: Sequence[str] = ()
    lines: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    glitches_an_hour: float = 0

    def _white_chunk(self, detector: str, chunk: int) -> NDArray:
        """Make one chunk of white noise of unit variance, in which each glitch is one loud sample."""
        random = np.random.Generator(np.random.SFC64([*detector.encode(), chunk]))
        noise = random.standard_normal(_CHUNK_SECONDS * self.rate)
        n_glitches = random.poisson(self.glitches_an_hour * _CHUNK_SECONDS / 3600)
        glitch_samples = random.integers(noise.size, size=n_glitches)
        noise[glitch_samples] += 10 ** random.uniform(2, 4, n_glitches)
        return noise

    def _colouring_filter(self, detector: str) -> NDArray:
        n_taps = _FILTER_SECONDS * self.rate
        asd = np.interp(np.fft.rfftfreq(n_taps, 1 / self.rate), *self.curves[detector])
        gain = asd * np.sqrt(self.rate / 2)
        return np.fft.fftshift(np.fft.irfft(gain)) * np.hanning(n_taps + 1)[:-1]

    def _noise(self, detector: str, start: int, seconds: int) -> NDArray:
        taps = self._colouring_filter(detector)
        white_start = start - _FILTER_SECONDS // 2
        first_chunk, skipped_seconds = divmod(white_start, _CHUNK_SECONDS)
        last_chunk = (white_start + seconds + _FILTER_SECONDS) // _CHUNK_SECONDS
        white = np.concatenate([self._white_chunk(detector, chunk) for chunk in range(first_chunk, last_chunk + 1)])
        first = skipped_seconds * self.rate
        white = white[first : first + seconds * self.rate + taps.size - 1]
        return oaconvolve(white, taps, "valid").reshape(seconds, self.rate)

    def _line(self, freq: float, amplitude: float, start: int, seconds: int) -> NDArray:
        """A line is the real part of its phasor at each whole second, times its phasor within a second."""
        at_seconds = np.exp(2j * np.pi * (freq * (start + np.arange(seconds)) % 1))
        within_second = amplitude * np.exp(2j * np.pi * freq * np.arange(self.rate) / self.rate)
        return np.outer(at_seconds.real, within_second.real) - np.outer(at_seconds.imag, within_second.imag)

    def live(self, detector: str, start: int, seconds: int) -> NDArray:
        """Return whether the detector observes, for each second from GPS `start`."""
        edges_passed = np.searchsorted(self.observing[detector].ravel(), start + 0.5 + np.arange(seconds))
        return edges_passed % 2 == 1

    def strain(self, detector: str, start: int, seconds: int) -> NDArray:
        """Make strain of shape (seconds, rate), with NaN where the detector does not observe."""
        strain = self._noise(detector, start, seconds)
        for par in self.pulsars:
            strain += signal_from_par(par, detector, start, seconds, self.rate)
        for freq, amplitude in self.lines.get(detector, ()):
            strain += self._line(freq, amplitude, start, seconds)
        strain[~self.live(detector, start, seconds)] = np.nan
        return strain

    def write(self, file: Path | IO[bytes], detector: str, start: int, seconds: int) -> None:
        """Write an HDF5 file, in which each second of observing passes every flag."""
        mask = self.live(detector, start, seconds) * (2 ** len(FLAGS) - 1)
        write_hdf5(file, detector, start, self.strain(detector, start, seconds), mask)
