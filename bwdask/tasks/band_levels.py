"""What an upper limit needs to know of one band's data, so that it can be set later without the SFTs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.response import flattened_power
from bwdask.engines.fast.points import detector_antennas
from bwdask.job import Job
from bwdask.tasks.injections import sampled_templates

# A band keeps this many quantiles of its signals' responses. A choice, which resolves the worst 2% of them.
N_RESPONSES = 50


class BandLevel(NamedTuple):
    """A band's noise, as its signals meet it.

    Attributes
    ----------
    antennas
        The antenna matrices over the noise PSD, in s Hz; shape (segments, detectors, 2, 2). Except in the
        `reference_band`, all the segments are added up into one.
    responses
        Quantiles of the `flattened_power` of random signals. On a bump's flank, some get far less than the mean.
    """

    antennas: NDArray
    responses: NDArray


def reference_band(job: Job) -> int:
    """The middle band. The noise of every band is taken to change from segment to segment as this band's does."""
    return job.tiling.n_bands // 2


def band_antennas(job: Job, band: int) -> NDArray:
    """The antenna matrices over the band's noise PSD; shape (segments, detectors, 2, 2)."""
    return detector_antennas(job.band_data(band))


def measure_band_level(job: Job, band: int) -> BandLevel:
    """A task: measure a band's level. That reads the band's data, unless this worker has just searched it."""
    antennas = band_antennas(job, band)
    responses = np.ones(N_RESPONSES)
    if job.dataset.cleaner.space:
        sampled = flattened_power(job.band_data(band), antennas, sampled_templates(job, band))
        responses = np.quantile(sampled, (np.arange(N_RESPONSES) + 0.5) / N_RESPONSES)
    if band != reference_band(job):
        antennas = antennas.sum(axis=0, keepdims=True)
    return BandLevel(antennas, responses)
