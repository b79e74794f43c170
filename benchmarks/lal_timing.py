"""What LAL's resampling F-statistic costs at its best, for `ComputeFstat` alone."""

import os
import time

import lal
import lalpulsar
import numpy as np

from benchmarks.cases import ASINI, PERIOD, START
from bwdask.data.solar_system import ephemeris
from bwdask.engines.lal_fstat import doppler_parameters
from bwdask.formats.tables import NANOSECONDS
from bwdask.job import Job
from bwdask.physics.orbit import Orbit


def _typical_catalogue(job: Job) -> lalpulsar.SFTCatalog:
    """Empty SFTs at the times of the segment that has the median number of them."""
    segments = sorted(job.dataset.segments, key=lambda segment: sum(map(len, segment.detector_states)))
    catalogue = None
    for states in segments[len(segments) // 2].detector_states:
        times = lalpulsar.CreateTimestampVector(len(states))
        times.deltaT = job.dataset.tsft
        for number, nanoseconds in enumerate(states.times.tolist()):
            times.data[number] = lal.LIGOTimeGPS(*divmod(nanoseconds, NANOSECONDS))
        catalogue = lalpulsar.AddToFakeSFTCatalog(catalogue, states.detector, times)
    return catalogue


def _simulated_input(job: Job, low: float, high: float, dfreq: float, plan_mode: str) -> lalpulsar.FstatInput:
    """Gaussian noise in a typical segment, from `low` to `high` Hz, with FFT plans that are made in this mode."""
    noise = lalpulsar.MultiNoiseFloor()
    noise.length = 2
    noise.sqrtSn[:2] = 1.0
    options = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults)
    options.FstatMethod = lalpulsar.FMETHOD_RESAMP_BEST
    options.injectSqrtSX = noise
    options.assumeSqrtSX = noise
    os.environ.update(LAL_FSTAT_FFT_PLAN_MODE=plan_mode, LAL_FSTAT_FFT_PLAN_TIMEOUT="5")
    data = lalpulsar.CreateFstatInput(_typical_catalogue(job), low, high, dfreq, ephemeris(), options)
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"] = "ESTIMATE"
    return data


def _seconds_per_bin(job: Job, dfreq: float, fft_length: int, plan_mode: str) -> float:
    """For one segment of both detectors, with as wide a band as fills an FFT of this length. The best of three."""
    freq = job.tiling.band(0).low
    target = job.search.target
    doppler = freq * 1.01 * (1e-4 + Orbit(ASINI, PERIOD, START).max_speed)
    # LAL's FFT covers the templates' band, the Doppler shifts and some more SFT bins, all padded for its interpolation.
    fft_width = fft_length * dfreq / np.ceil(dfreq * job.dataset.longest_span)
    n_bins = int((fft_width / 1.24 - 2 * doppler - 22 / job.dataset.tsft) / dfreq)
    if n_bins <= 0:
        return np.inf
    data = _simulated_input(job, freq - doppler, freq + n_bins * dfreq + doppler, dfreq, plan_mode)
    results = lalpulsar.FstatResults()
    seconds = []
    for repeat in range(3):
        # A new orbit each time, or LAL would reuse its resampled series.
        template = doppler_parameters(target.ra, target.dec, freq, Orbit(ASINI, PERIOD, START + repeat), START)
        began = time.perf_counter()
        lalpulsar.ComputeFstat(results, data, template, n_bins, lalpulsar.FSTATQ_2F)
        seconds.append(time.perf_counter() - began)
    return min(seconds) / n_bins


def lal_at_its_best(job: Job, dfreq: float) -> float:
    """The seconds for one template: at the best of five band widths, and with the better of two kinds of FFT plan."""
    lengths = [2 ** (int(np.log2(0.8 / dfreq)) + doublings) for doublings in range(5)]
    estimated, best_length = min((_seconds_per_bin(job, dfreq, length, "ESTIMATE"), length) for length in lengths)
    measured = _seconds_per_bin(job, dfreq, best_length, "MEASURE")
    return len(job.dataset.segments) * min(estimated, measured)
