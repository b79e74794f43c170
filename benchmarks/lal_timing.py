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


def _seconds_a_bin(job: Job, dfreq: float, fft_length: int, plan_mode: str) -> float:
    """One segment, both detectors, with as wide a band as fills an FFT of this length."""
    freq, target, tsft = job.tiling.band(0).low, job.search.target, job.dataset.tsft
    doppler = freq * 1.01 * (1e-4 + Orbit(ASINI, PERIOD, START).max_speed)
    n_bins = int(
        (fft_length * dfreq / np.ceil(dfreq * job.dataset.longest_span) / 1.24 - 2 * doppler - 22 / tsft) / dfreq
    )
    if n_bins <= 0:
        return np.inf
    os.environ.update(LAL_FSTAT_FFT_PLAN_MODE=plan_mode, LAL_FSTAT_FFT_PLAN_TIMEOUT="5")
    options, noise = lalpulsar.FstatOptionalArgs(lalpulsar.FstatOptionalArgsDefaults), lalpulsar.MultiNoiseFloor()
    noise.length, noise.sqrtSn[:2] = 2, 1.0
    options.FstatMethod, options.injectSqrtSX, options.assumeSqrtSX = lalpulsar.FMETHOD_RESAMP_BEST, noise, noise
    band = freq - doppler, freq + n_bins * dfreq + doppler
    data = lalpulsar.CreateFstatInput(_typical_catalogue(job), *band, dfreq, ephemeris(), options)
    os.environ["LAL_FSTAT_FFT_PLAN_MODE"] = "ESTIMATE"
    results, seconds = lalpulsar.FstatResults(), []
    for step in range(3):
        template = doppler_parameters(target.ra, target.dec, freq, Orbit(ASINI, PERIOD, START + step), START)
        began = time.perf_counter()
        lalpulsar.ComputeFstat(results, data, template, n_bins, lalpulsar.FSTATQ_2F)
        seconds.append(time.perf_counter() - began)
    return min(seconds) / n_bins


def lal_at_its_best(job: Job, dfreq: float) -> float:
    """Seconds a template: the best band width with estimated FFT plans, then with a measured plan too."""
    lengths = (2 ** (int(np.log2(0.8 / dfreq)) + step) for step in range(5))
    seconds, length = min((_seconds_a_bin(job, dfreq, length, "ESTIMATE"), length) for length in lengths)
    return len(job.dataset.segments) * min(seconds, _seconds_a_bin(job, dfreq, length, "MEASURE"))
