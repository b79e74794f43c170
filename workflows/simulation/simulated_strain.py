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

FLAGS = ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3")
# Seconds: of noise with a random stream of its own; of the filter that colours it; between a signal's exact phases.
_CHUNK, _FILTER, _STEP = 64, 8, 16


def write_hdf5(
    file: Path | IO[bytes], detector: str, start: int, strain: NDArray, mask: NDArray, flags: Sequence[str] = FLAGS
) -> None:
    """`strain` has the shape (seconds, rate), and `mask` a bit for each of the `flags` in each second."""
    with h5py.File(file, "w") as root:
        root["meta/Detector"], root["meta/GPSstart"], root["meta/Duration"] = detector, start, len(strain)
        root["strain/Strain"] = strain.ravel()
        root["strain/Strain"].attrs.update(Xstart=start, Xspacing=1 / strain.shape[1], Npoints=strain.size)
        root["quality/simple/DQmask"], root["quality/simple/DQShortnames"] = mask, np.array(flags, "S")
        # Continuous injections are on: NO_CW_HW_INJ, bit 3, is clear.
        root["quality/injections/Injmask"] = np.full(len(strain), 0b10111)


@cache
def _time_corrections() -> lalpulsar.TimeCorrectionData:
    return lalpulsar.InitTimeCorrections(str(time_ephemeris_path("TDB")))


def signal_from_par(par: str, detector: str, start: int, seconds: int, rate: int) -> NDArray:
    """The strain of the pulsar in a par file's text, shape (seconds, rate), with LAL's reading and timing of it."""
    with tempfile.NamedTemporaryFile("w", suffix=".par") as file:
        file.write(par)
        file.flush()
        pulsar = lalpulsar.ReadTEMPOParFile(file.name)

    def value(*names: str) -> float:
        return next(lalpulsar.PulsarGetREAL8Param(pulsar, n) for n in names if lalpulsar.PulsarCheckParam(pulsar, n))

    nodes = np.arange(-2 * _STEP, seconds + 3 * _STEP, _STEP)
    stamps, site = lalpulsar.CreateTimestampVector(nodes.size), lalpulsar.GetSiteInfo(detector)
    patterns = []
    for place, time in enumerate((start + nodes).tolist()):
        stamps.data[place] = lal.LIGOTimeGPS(time)
        sky = (value("RA", "RAJ"), value("DEC", "DECJ"), value("PSI"), lal.GreenwichMeanSiderealTime(time))
        patterns.append(lal.ComputeDetAMResponse(site.response, *sky))
    clock = (_time_corrections(), lalpulsar.TIMECORRECTION_TDB)
    solar = lalpulsar.HeterodynedPulsarGetSSBDelay(pulsar, stamps, site, ephemeris(), *clock)
    binary = lalpulsar.HeterodynedPulsarGetBSBDelay(pulsar, stamps, solar, ephemeris())
    freq = 2 * lalpulsar.PulsarGetREAL8VectorParamIndividual(pulsar, "F0")
    cosi = np.cos(value("IOTA")) if lalpulsar.PulsarCheckParam(pulsar, "IOTA") else value("COSIOTA")
    envelope = value("H0") * (np.array(patterns) @ [(1 + cosi**2) / 2, -1j * cosi])
    cycles = CubicSpline(nodes, freq * (nodes + solar.data + binary.data) + freq * (start - value("PEPOCH")) % 1)
    # Within a second, the frequency and the antenna pattern are as good as constant.
    middles, within = np.arange(seconds) + 0.5, np.arange(rate) / rate - 0.5
    envelope = CubicSpline(nodes, envelope)(middles)
    turns = (cycles(middles) + np.angle(envelope) / (2 * np.pi))[:, None] + cycles(middles, 1)[:, None] * within
    return np.abs(envelope)[:, None] * np.cos((2 * np.pi * (turns - np.rint(turns))).astype(np.float32))


@dataclass(frozen=True)
class SimulatedRun:
    """Each detector's `observing` times, shape (n, 2), and noise `curves`, as frequencies and ASD; at `rate` Hz.

    `pulsars` are par files' texts, and `lines` each detector's frequencies and amplitudes.
    """

    observing: Mapping[str, NDArray]
    curves: Mapping[str, tuple[NDArray, NDArray]]
    rate: int
    pulsars: Sequence[str] = ()
    lines: Mapping[str, Sequence[tuple[float, float]]] = field(default_factory=dict)
    glitches_an_hour: float = 0

    def _white(self, detector: str, chunk: int) -> NDArray:
        """Noise of unit variance, with glitches of a signal-to-noise ratio from 100 to 10,000."""
        random = np.random.Generator(np.random.SFC64([*detector.encode(), chunk]))
        noise = random.standard_normal(_CHUNK * self.rate)
        count = random.poisson(self.glitches_an_hour * _CHUNK / 3600)
        noise[random.integers(noise.size, size=count)] += 10 ** random.uniform(2, 4, count)
        return noise

    def _noise(self, detector: str, start: int, seconds: int) -> NDArray:
        first, length = start - _FILTER // 2, _FILTER * self.rate
        chunks = range(first // _CHUNK, (first + seconds + _FILTER) // _CHUNK + 1)
        white = np.concatenate([self._white(detector, chunk) for chunk in chunks])[first % _CHUNK * self.rate :]
        gain = np.interp(np.fft.rfftfreq(length, 1 / self.rate), *self.curves[detector]) * np.sqrt(self.rate / 2)
        taps = np.fft.fftshift(np.fft.irfft(gain)) * np.hanning(length + 1)[:-1]
        return oaconvolve(white[: seconds * self.rate + length - 1], taps, "valid").reshape(seconds, self.rate)

    def live(self, detector: str, start: int, seconds: int) -> NDArray:
        """Whether the detector observes, in each second."""
        return np.searchsorted(self.observing[detector].ravel(), start + 0.5 + np.arange(seconds)) % 2 == 1

    def strain(self, detector: str, start: int, seconds: int) -> NDArray:
        """Shape (seconds, rate), with NaN where the detector does not observe."""
        strain = self._noise(detector, start, seconds)
        for par in self.pulsars:
            strain += signal_from_par(par, detector, start, seconds, self.rate)
        for freq, amplitude in self.lines.get(detector, ()):
            each_second = np.exp(2j * np.pi * (freq * (start + np.arange(seconds)) % 1))
            within = amplitude * np.exp(2j * np.pi * freq * np.arange(self.rate) / self.rate)
            strain += np.outer(each_second.real, within.real) - np.outer(each_second.imag, within.imag)
        strain[~self.live(detector, start, seconds)] = np.nan
        return strain

    def write(self, file: Path | IO[bytes], detector: str, start: int, seconds: int) -> None:
        mask = self.live(detector, start, seconds) * (2 ** len(FLAGS) - 1)
        write_hdf5(file, detector, start, self.strain(detector, start, seconds), mask)
