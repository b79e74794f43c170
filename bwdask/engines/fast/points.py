"""2F of single templates, by segment and by detector: equation (3) of docs/method.md at one frequency."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import channel_of, resample
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import window_efficiency

# Only the sum of a segment's samples is needed, so they may wrap around rows this short, which stay in the CPU's cache.
_ROW_LENGTH = 512


def segment_values(band: BandData, templates: NDArray) -> NDArray:
    """2F, shape (templates, segments, 1 + detectors): the network's, and then that of each detector of the data.

    It is NaN where a detector has no F-statistic of its own in a segment.
    """
    data = band.dataset
    step = 1 / Setting.of(band, 1).sample_rate()
    samples = np.empty((2, _ROW_LENGTH), np.complex64)
    values = np.full((len(templates), len(data.segments), 1 + len(data.detectors)), np.nan)
    for number, segment in enumerate(data.segments):
        all_series = thread_workspace().series.get(band, number)
        for template, channels in zip(templates, values[:, number], strict=True):
            orbit = Orbit.of(template)
            network_spectrum = np.zeros(2, complex)
            for series in all_series:
                samples[:] = 0
                resample(band, series, orbit, template["fdot"], template["freq"], step, samples)
                spectrum = samples.sum(axis=1, dtype=complex)
                network_spectrum += spectrum
                if series.states.detector in segment.solo:
                    channels[channel_of(series, data.detectors)] = np.sum(np.abs(series.to_solo @ spectrum) ** 2)
            channels[0] = np.sum(np.abs(network_spectrum) ** 2)
    return values


def detector_antennas(band: BandData) -> NDArray:
    """The antenna matrices over the noise PSD, which give the power for h0 = 1; shape (segments, detectors, 2, 2)."""
    data = band.dataset
    matrices = np.zeros((len(data.segments), len(data.detectors), 2, 2))
    for number in range(len(data.segments)):
        for series in thread_workspace().series.get(band, number):
            matrices[number, data.detectors.index(series.states.detector)] = series.antenna
    return matrices * window_efficiency(data.taper)


def segment_sensitivities(band: BandData) -> NDArray:
    """Each segment's share of a steady signal's power, in no particular unit."""
    return np.einsum("sdii->s", detector_antennas(band))
