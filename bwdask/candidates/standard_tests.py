"""The standard tests of a candidate: each detector alone, growth with time, and the Doppler modulation switched off.

They compare powers. A power is a sum of 2F less its mean in noise.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.coherence.baseband import BasebandMaker, read_whitened
from bwdask.candidates.coherence.scrambling import Coherence, measure_coherence
from bwdask.candidates.doppler_off import DopplerOff
from bwdask.candidates.survivors import steady_track
from bwdask.data.band import BandData
from bwdask.data.geometry import MAX_CONDITION
from bwdask.forecast.wandering import tolerated_fdot
from bwdask.job import Job
from bwdask.search.sections import MAX_FDOT

# A part of the data fails if its power is further from a signal's than the sum of two allowances. Both are choices.
# For the noise, in standard deviations:
_ALLOWED_SIGMAS = 4
# For errors of calibration and of the template, as a share of the power:
_ALLOWED_SHARE = 0.25
# An untracked search finds signals that wander a little faster than it tolerates. This factor is a choice, not tuned.
_WANDERING_MARGIN = 1.5


class Examination(NamedTuple):
    """What the tests found about a candidate.

    Attributes
    ----------
    coherence
        The outcome of the test of coherence.
    results
        The measured values, by the names of the store's variables.
    failures
        A phrase for each standard test that it failed.
    """

    coherence: Coherence
    results: dict[str, Any]
    failures: list[str]


def fastest_wandering(job: Job) -> float:
    """The fastest wandering (Hz/s) to allow for, in a signal that this search found."""
    return job.statistic.max_fdot or min(MAX_FDOT, _WANDERING_MARGIN * tolerated_fdot(job.dataset))


def noise_level(job: Job, noise_scale: float) -> float:
    """The noise's true power over the assumed power, given that it multiplies the search's scores by `noise_scale`."""
    return float(noise_scale ** (1 / job.statistic.noise_law_type.scale_exponent))


def track_of(job: Job, band: BandData, template: NDArray) -> NDArray:
    """The frequency (Hz) in each segment at which the search scores a template."""
    if job.statistic.is_tracked:
        return job.statistic.evaluate(band, template[None])[0].track
    return steady_track(job, template)


def _detector_power(coherence: Coherence, number: int) -> tuple[float, float, float]:
    """One detector's own power, its degrees of freedom, and the share of a signal's power that it should have."""
    baseband = coherence.baseband
    is_own = baseband.detector == number
    antennas = baseband.segment_sums(baseband.antenna * is_own[:, None, None])
    sums = baseband.segment_sums(baseband.amplitudes * (baseband.along_track * is_own)[:, None])
    # A segment in which the detector has little data may tell only one polarisation, or none.
    inverses = np.linalg.pinv(antennas, 1 / MAX_CONDITION, hermitian=True)
    dof = 2 * np.einsum("sij,sji->", inverses, antennas)
    power = 2 * np.einsum("si,sij,sj->", sums.conj(), inverses, sums).real - dof
    return power, dof, float(coherence.power_in(antennas.sum(axis=0)))


def _each_detector(coherence: Coherence, detectors: tuple[str, ...]) -> tuple[dict[str, Any], list[str]]:
    """Test that each detector has its share of the power. Returns the results and the failures."""
    by_detector = [_detector_power(coherence, number) for number in range(len(detectors))]
    powers, dofs, shares = np.array(by_detector).T
    expected = shares * max(powers.sum(), 0)
    variances = 2 * dofs + 4 * expected
    # The expected power has a share of the noise of every detector, the tested one included.
    scatter = np.sqrt((1 - shares) ** 2 * variances + shares**2 * (variances.sum() - variances))
    is_too_weak = powers < (1 - _ALLOWED_SHARE) * expected - _ALLOWED_SIGMAS * scatter

    results: dict[str, Any] = {}
    failures = []
    for number, detector in enumerate(detectors):
        results[f"power_{detector}"] = powers[number]
        results[f"expected_power_{detector}"] = expected[number]
        if len(detectors) > 1 and is_too_weak[number]:
            failures.append(f"{detector} alone is too weak")
    return results, failures


def _growth(coherence: Coherence) -> tuple[dict[str, Any], list[str]]:
    """Test that the power grows with time as a steady signal's would. Returns the results and the failures."""
    baseband = coherence.baseband
    power = max(baseband.power, 0)
    cumulative = np.cumsum(baseband.two_f - 4)
    expected = power * np.cumsum(coherence.power_in(baseband.segment_sums(baseband.antenna)))
    # The two curves agree at both ends, so they scatter most in the middle, by half as much as the whole sum.
    scatter = np.sqrt(8 * baseband.n_segments + 4 * power) / 2
    is_steady = np.abs(cumulative - expected).max() <= _ALLOWED_SHARE * power + _ALLOWED_SIGMAS * scatter
    results = {"cumulative_power": cumulative, "expected_cumulative_power": expected}
    return results, [] if is_steady else ["its power does not grow steadily with time"]


def examine(job: Job, band: BandData, template: NDArray, noise_scale: float, max_fdot: float) -> Examination:
    """Test a template's coherence, for a wandering of up to `max_fdot` Hz/s, and make the standard tests."""
    track = track_of(job, band, template)
    maker = BasebandMaker(band, template, track)
    doppler_off = DopplerOff(job.dataset, template, track)
    for sfts in read_whitened(band, noise_level(job, noise_scale)):
        maker.add(sfts)
        doppler_off.add(sfts)
    coherence = measure_coherence(job, template, maker.finish(), max_fdot)

    detector_results, detector_failures = _each_detector(coherence, job.dataset.detectors)
    growth_results, growth_failures = _growth(coherence)
    failures = detector_failures + growth_failures
    if doppler_off.power() > coherence.baseband.power:
        failures.append("it is louder with the Doppler modulation off")
    results = {
        "log10_coherence_odds": coherence.log_odds / np.log(10),
        "coherence_false_alarm": coherence.false_alarm,
        "miss_probability": coherence.miss_probability,
        "power": coherence.baseband.power,
        "doppler_off_power": doppler_off.power(),
    }
    return Examination(coherence, results | detector_results | growth_results, failures)
