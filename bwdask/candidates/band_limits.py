"""One band's upper limit: from the law of the statistic in Gaussian noise, and from injections into the real data."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.detection import Requirement, critical_amplitudes
from bwdask.candidates.known_lines import KnownLines
from bwdask.candidates.sifting import Sifted
from bwdask.forecast.depth import sensitivity_of
from bwdask.formats.tables import Line
from bwdask.job import Job
from bwdask.pipeline.sensitivity import antennas_by_segment
from bwdask.search.sections import Injection, Target
from bwdask.statistics import orientations
from bwdask.statistics.base import BandNoise
from bwdask.statistics.orientations import Orientations, midpoints
from bwdask.tasks.band_levels import band_antennas
from bwdask.tasks.injections import draw_signal, sampled_templates

# Where the noise is flattened, each of a band's responses is combined with this many quantiles of the bank's loss.
_SAMPLED_LOSSES = 24
# Known lines veto some signals, so a larger share of the others must be found. Above this share, no limit is given.
HIGHEST_CONFIDENCE = 0.995
# Stands for the amplitude of a signal that is never found, since a quantile cannot be taken of infinity.
_NEVER_FOUND = 1e30


class BandFacts(NamedTuple):
    """What a store knows of one band.

    Attributes
    ----------
    loudest
        Its highest rank.
    scale
        Its noise's scale, as in `NoiseModel`.
    antenna, responses
        Its row of the group "sensitivity".
    lines
        The known lines that its signals may touch.
    """

    band: int
    loudest: float
    scale: float
    antenna: NDArray
    responses: NDArray
    lines: list[Line]


class AnalyticLimits(NamedTuple):
    """A band's noise amplitude (1 / sqrt(Hz)), the share of signals that known lines veto, and its limits on h0.

    `h0` has a limit for each of the `populations`, by its name.
    """

    sqrt_sn: float
    vetoed_share: float
    h0: dict[str, float]


def populations(target: Target) -> dict[str, Orientations]:
    """The orientations for which there are limits, by the stored name of the limit from injections."""
    own = orientations.of_target(target)
    return {"h0": orientations.UNKNOWN, "h0_circular": orientations.CIRCULAR} | ({"h0_inclined": own} if own else {})


def _share_vetoed(job: Job, band: int, lines: list[Line]) -> float:
    """The share of a band's signals whose Doppler band touches a known line."""
    if not lines:
        return 0.0
    known_line = KnownLines(lines, job)
    return float(np.mean([bool(known_line(template)) for template in sampled_templates(job, band)]))


def analytic_limits(job: Job, bands: list[BandFacts], segment_antenna: NDArray, confidence: float) -> list:
    """A task: the `AnalyticLimits` of some bands, for Gaussian noise. It reads no data.

    `segment_antenna` is as in the group "sensitivity". A limit is NaN if known lines veto too many signals.
    """
    in_flat_noise = sensitivity_of(job)
    kept_shares = 1 - np.quantile(in_flat_noise.losses, midpoints(_SAMPLED_LOSSES))
    results = []
    for facts in bands:
        sensitivity = in_flat_noise
        if np.any(facts.responses != 1):
            sensitivity = replace(sensitivity, losses=1 - np.outer(kept_shares, facts.responses).ravel())
        sqrt_sn = float(np.sqrt(np.trace(sensitivity.antenna) / np.einsum("dii->", facts.antenna)))
        noise = BandNoise(antennas_by_segment(facts.antenna, segment_antenna), sqrt_sn, job.dataset.solo, facts.scale)
        vetoed_share = _share_vetoed(job, facts.band, facts.lines)

        h0 = {}
        for name, population in populations(job.search.target).items():
            h0[name] = np.nan
            if confidence < HIGHEST_CONFIDENCE * (1 - vetoed_share):
                oriented = replace(sensitivity, orientations=population)
                share_to_find = confidence / (1 - vetoed_share)
                h0[name] = sqrt_sn / job.statistic.depth_in_band(oriented, noise, share_to_find, facts.loudest)
        results.append(AnalyticLimits(sqrt_sn, vetoed_share, h0))
    return results


def numbered_signal(job: Job, band: int, seed: int, number: int) -> Injection:
    """One of a band's random signals, with h0 = 1. It is the same in every call."""
    return draw_signal(job.search, np.random.default_rng([seed, band, number]), 1.0, job.tiling.band(band))


def injected_batch(job: Job, band: int, requirement: Requirement, seed: int, numbers: list[int]) -> list[float]:
    """A task: the h0 from which each of some numbered signals is found in a band's real data."""
    job = replace(job, dataset=replace(job.dataset, recording=job.dataset.recording.keeping()))
    signals = [numbered_signal(job, band, seed, number) for number in numbers]
    return critical_amplitudes(job, band, band_antennas(job, band), requirement, signals)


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


def limit_from_amplitudes(amplitudes: NDArray | list[float], confidence: float) -> tuple[float, float]:
    """The h0 below which the share `confidence` of critical amplitudes lie, and its standard error.

    `amplitudes` has an element, or a row of orientations, for each injection.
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
