"""One band's upper limit: from the law of the statistic in Gaussian noise, and from injections into the real data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.detection import Requirement, critical_amplitudes
from bwdask.candidates.known_lines import KnownLines
from bwdask.candidates.sifting import Sifted
from bwdask.data.response import flattened_power
from bwdask.engines.fast.points import detector_antennas
from bwdask.forecast.depth import sensitivity_of
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.statistics.base import BandNoise
from bwdask.tasks.injections import draw_signal, template_of

# The share of signals that known lines veto is taken from this many, which gives it to 1% where it is a few per cent.
_SAMPLED_SIGNALS = 300
# Where the noise is flattened, each sampled signal's response is combined with this many quantiles of the bank's loss.
_SAMPLED_LOSSES = 24
# Known lines veto some signals, so a larger share of the others must be found. Above this share, no limit is given.
_HIGHEST_CONFIDENCE = 0.995
# Stands for the amplitude of a signal that is never found, since a quantile cannot be taken of infinity.
_NEVER_FOUND = 1e30


class AnalyticLimit(NamedTuple):
    """A band's noise amplitude (1 / sqrt(Hz)), the share of signals that known lines veto, and its limit on h0."""

    sqrt_sn: float
    vetoed_share: float
    h0: float


def band_antennas(job: Job, band: int) -> NDArray:
    """The antenna matrices over the band's noise PSD; shape (segments, detectors, 2, 2)."""
    return detector_antennas(job.band_data(band))


def _share_vetoed(job: Job, band: int, lines: list[Line]) -> float:
    """The share of a band's signals whose Doppler band touches a known line."""
    if not lines:
        return 0.0
    known_line = KnownLines(lines, job)
    random = np.random.default_rng(0)
    signals = [draw_signal(job.search, random, 1.0, job.tiling.band(band)) for _ in range(_SAMPLED_SIGNALS)]
    return float(np.mean([bool(known_line(template_of(signal))) for signal in signals]))


def _sampled_responses(job: Job, band: int, antennas: NDArray) -> NDArray:
    """The `flattened_power` of random signals in a band. On a bump's flank, some get far less than the mean."""
    random = np.random.default_rng(0)
    signals = [draw_signal(job.search, random, 1.0, job.tiling.band(band)) for _ in range(_SAMPLED_SIGNALS)]
    return flattened_power(job.band_data(band), antennas, np.array([template_of(signal) for signal in signals]))


def analytic_limit(
    job: Job, band: int, loudest: float, scale: float, confidence: float, lines: list[Line]
) -> AnalyticLimit:
    """A task: a band's limit if its noise is Gaussian. It is NaN if known lines veto too many signals.

    `loudest` is the band's highest rank, and `scale` is its noise's scale, as in `NoiseModel`.
    """
    antennas = band_antennas(job, band)
    sensitivity = sensitivity_of(job)
    responses = _sampled_responses(job, band, antennas)
    if np.any(responses != 1):
        kept_shares = 1 - np.quantile(sensitivity.losses, (np.arange(_SAMPLED_LOSSES) + 0.5) / _SAMPLED_LOSSES)
        sensitivity = sensitivity_of(job, 1 - np.outer(kept_shares, responses).ravel())
    sqrt_sn = float(np.sqrt(np.trace(sensitivity.antenna) / np.einsum("sdii->", antennas)))
    vetoed_share = _share_vetoed(job, band, lines)
    if confidence >= _HIGHEST_CONFIDENCE * (1 - vetoed_share):
        return AnalyticLimit(sqrt_sn, vetoed_share, np.nan)
    noise = BandNoise(antennas, sqrt_sn, job.dataset.solo, scale)
    depth = job.statistic.depth_in_band(sensitivity, noise, confidence / (1 - vetoed_share), loudest)
    return AnalyticLimit(sqrt_sn, vetoed_share, sqrt_sn / depth)


def injected_batch(
    job: Job, band: int, requirement: Requirement, lines: list[Line], seed: int, numbers: list[int]
) -> list[float]:
    """A task: the h0 from which each of some random signals is found in a band's real data, in no particular order."""
    job = replace(job, dataset=replace(job.dataset, recording=job.dataset.recording.keeping()))
    signals = [
        draw_signal(job.search, np.random.default_rng([seed, band, number]), 1.0, job.tiling.band(band))
        for number in numbers
    ]
    known_line = KnownLines(lines, job)
    not_vetoed = [signal for signal in signals if not known_line(template_of(signal))]
    amplitudes = critical_amplitudes(job, band, band_antennas(job, band), requirement, not_vetoed)
    return amplitudes + [np.inf] * (len(signals) - len(not_vetoed))


def band_requirement(job: Job, sifted: Sifted, band: int, loudest: float) -> Requirement:
    """What a signal needs in one band, whose highest rank is `loudest`.

    It must outrank the whole band. Where the band has an artefact, it need outrank only the other outliers. But then
    it must also be an outlier itself, and the peak of its slot, or the search would not have kept it.
    """
    outliers = sifted.outliers
    vetoes = outliers.band_vetoes[band]
    in_band = slice(*np.searchsorted(outliers.bands, [band, band + 1]))
    in_artefact = sifted.in_artefact[in_band]
    if not in_artefact.any():
        return Requirement(rank=loudest, score=0.0, peak_ranks=[], vetoes=vetoes)

    entries = outliers.entries[in_band]
    rank = entries["rank"][~in_artefact].max(initial=outliers.floors[band])
    peak_ranks = job.slots(band).heights(entries[outliers.is_peak[in_band]])
    return Requirement(float(rank), vetoes.threshold, peak_ranks.tolist(), vetoes, tuple(sifted.unreliable))


def limit_from_amplitudes(amplitudes: list[float], confidence: float) -> tuple[float, float]:
    """The h0 below which the share `confidence` of critical amplitudes lie, and its standard error.

    The share below a quantile has a binomial error, and the quantiles on either side turn that into h0.
    Both results are NaN if too many signals are never found.
    """
    share_error = np.sqrt(confidence * (1 - confidence) / len(amplitudes))
    shares = np.clip(confidence + np.array([-share_error, 0, share_error]), 0, 1)
    low, limit, high = np.quantile(np.minimum(amplitudes, _NEVER_FOUND), shares, method="median_unbiased")
    highest_found = np.max(amplitudes, where=np.isfinite(amplitudes), initial=0)
    if limit > highest_found:
        return np.nan, np.nan
    error = (high - low) / 2 if high <= highest_found else np.inf
    return float(limit), float(error)
