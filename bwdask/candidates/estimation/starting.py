"""Where a survivor's posterior peaks, roughly, and whether its frequency is steady."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.bank.templates import templates_of
from bwdask.candidates.boxes import half_widths
from bwdask.candidates.coherence.baseband import Baseband, BasebandMaker, read_whitened
from bwdask.candidates.coherence.refining import refine
from bwdask.candidates.coherence.scrambling import likelihood_of
from bwdask.candidates.standard_tests import fastest_wandering, noise_level, track_of
from bwdask.candidates.survivors import Survivor
from bwdask.data.drift import data_span
from bwdask.job import Job

# The scan for a steady frequency reaches this many bins of 1 / (a segment's length) from the search's.
_SCAN_BINS = 1.5
# Its samples in each segment's length, and its frequencies for each 1 / (the span of the data). Each loses about 1%.
_SAMPLES_A_SEGMENT = 16
_OVERSAMPLING = 8
# To bound the cost, it tries at most this many values of fdot.
_MOST_FDOTS = 4001


class Start(NamedTuple):
    """A `template` near the posterior's peak, and its `baseband`.

    The template's frequency holds at the GPS time `ref_time`. The signal wanders at `max_fdot` Hz/s, or is steady if
    that is 0.
    """

    template: NDArray
    baseband: Baseband
    ref_time: float
    max_fdot: float


def _baseband(job: Job, survivor: Survivor, template: NDArray, track: NDArray) -> Baseband:
    band = survivor.band_data(job)
    maker = BasebandMaker(band, template, track)
    for sfts in read_whitened(band, noise_level(job, survivor.noise_scale)):
        maker.add(sfts)
    return maker.finish()


def _best_steady(baseband: Baseband, segment_length: float, fdot_reach: float) -> tuple[float, float]:
    """The offsets of the frequency (Hz) in the middle of the data, and of fdot, with the highest coherent 2F."""
    times = baseband.time - baseband.segment_times.mean()
    centre = float(np.median(baseband.track))
    whitened = np.linalg.solve(np.linalg.cholesky(baseband.antenna.sum(axis=0)), baseband.amplitudes.T)
    step = segment_length / _SAMPLES_A_SEGMENT
    samples = np.rint((times - times.min()) / step).astype(int)
    length = scipy.fft.next_fast_len(_OVERSAMPLING * (samples.max() + 1))
    offsets = scipy.fft.fftfreq(length, step)
    is_near = np.abs(offsets) <= _SCAN_BINS / segment_length

    # A step of 1 / span^2 in fdot bends the phase by a fifth of a radian, at most.
    n_fdots = min(_MOST_FDOTS, 1 + 2 * int(np.ceil(fdot_reach * np.ptp(times) ** 2)))
    best = (-np.inf, 0.0, 0.0)
    for fdot in np.linspace(-fdot_reach, fdot_reach, n_fdots):
        series = np.zeros((length, 2), complex)
        np.add.at(series, samples, (whitened * np.exp(-2j * np.pi * (centre + fdot / 2 * times) * times)).T)
        powers = np.sum(np.abs(scipy.fft.fft(series, axis=0)[is_near]) ** 2, axis=1)
        best = max(best, (powers.max(), centre + offsets[is_near][np.argmax(powers)], fdot))
    return best[1:]


def find_start(job: Job, survivor: Survivor) -> Start:
    """Refine a survivor's orbit, find its best steady frequency, and weigh that against a wandering one."""
    template = templates_of(survivor.entry).copy()
    track = track_of(job, survivor.band_data(job), template)
    refined = refine(job, template, _baseband(job, survivor, template, track))
    for name, offset in refined.orbit_offsets.items():
        template[name] += offset
    baseband = _baseband(job, survivor, template, track)

    space = job.search.space
    fdot_reach = min(space.width("fdot"), half_widths(job, survivor.entry)["fdot"])
    freq_offset, fdot_offset = _best_steady(baseband, job.dataset.longest_span, fdot_reach)
    middle = baseband.segment_times.mean()
    since_middle = baseband.time - middle
    gained_cycles = (freq_offset + fdot_offset / 2 * since_middle) * since_middle
    baseband = replace(
        baseband,
        amplitudes=baseband.amplitudes * np.exp(-2j * np.pi * gained_cycles)[:, None],
        track=baseband.track - freq_offset if job.statistic.is_tracked else baseband.track,
    )
    ref_time = space.ref_time or sum(data_span(job.dataset)) / 2
    template["freq"] += freq_offset + fdot_offset * (ref_time - job.dataset.epoch - middle)
    template["fdot"] += fdot_offset

    fastest = fastest_wandering(job)
    rate_share = likelihood_of(job, refined._replace(baseband=baseband), fastest).likeliest_rate_share()
    return Start(template, baseband, ref_time, rate_share * fastest)
