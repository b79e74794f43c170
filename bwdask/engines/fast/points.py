"""2F of single templates, segment by segment and detector by detector."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import resample
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.series import series_cache
from bwdask.physics.orbit import Orbit
from bwdask.physics.windows import window_efficiency


def segment_values(band: BandData, templates: NDArray) -> NDArray:
    """Shape (templates, segments, 1 + detectors): the network, then each of the data's detectors.

    NaN where a detector has no F-statistic of its own in a segment.
    """
    data, setting = band.dataset, Setting.of(band, 1)
    step = 1 / max(setting.half_width + setting.width / 2, 16 / data.tsft)
    values = np.full((len(templates), len(data.segments), 1 + len(data.detectors)), np.nan)
    # Samples wrap around this short buffer, which leaves their sum, the spectrum at the carrier, as it is.
    samples = np.empty((2, 512), np.complex64)
    for number, segment in enumerate(data.segments):
        series = series_cache.get(band, number)
        for template, out in zip(templates, values[:, number], strict=True):
            network, orbit = np.zeros(2, complex), Orbit.of(template)
            for one in series:
                samples[:] = 0
                resample(
                    one, orbit, template["freq"], step, data.tsft, data.epoch, samples, band.drift(template["fdot"])
                )
                network += (own := samples.sum(axis=1, dtype=complex))
                if one.states.detector in segment.solo:
                    out[1 + data.detectors.index(one.states.detector)] = np.sum(np.abs(one.to_solo @ own) ** 2)
            out[0] = np.sum(np.abs(network) ** 2)
    return values


def detector_antennas(band: BandData) -> NDArray:
    """The antenna matrices over the noise PSD, shape (segments, detectors, 2, 2): the signal power for h0 = 1."""
    data = band.dataset
    matrices = np.zeros((len(data.segments), len(data.detectors), 2, 2))
    for number, row in enumerate(matrices):
        for one in series_cache.get(band, number):
            row[data.detectors.index(one.states.detector)] = one.antenna
    return matrices * window_efficiency(data.taper)


def segment_sensitivities(band: BandData) -> NDArray:
    """Each segment's share of a steady signal's power, in no particular unit."""
    return np.einsum("sdii->s", detector_antennas(band))
