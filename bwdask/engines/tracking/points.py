"""2F of single tracked templates, at every frequency that their paths can reach."""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.series import series_cache
from bwdask.kernels.fft import fast_length
from bwdask.physics.orbit import Orbit


def reachable_values(band: BandData, paths: Paths, template: NDArray, detectors: tuple[str, ...]) -> NDArray:
    """Shape (1 + detectors, segments, 2 cone + 1). A detector with no F-statistic of its own in a segment has 0."""
    data, setting, orbit = band.dataset, Setting.of(band, 1), Orbit.of(template)
    step, count = paths.grid_step(orbit.period), 2 * paths.cone + 1
    rate = max(setting.half_width + setting.width / 2, 16 / data.tsft)
    grid = SpectrumGrid(
        template["freq"] - paths.cone * step, count, 1 / step, fast_length(max(count, ceil(rate / step)))
    )
    spectra = np.empty((len(data.segments), 1 + len(detectors), 2, 2, count), np.float32)
    for number, out in enumerate(spectra):
        series = series_cache.get(band, number)
        anchor_spectra(series, orbit, grid, data.tsft, data.epoch, detectors, out, band.drift(float(template["fdot"])))
    return np.sum(spectra.astype(float) ** 2, axis=(2, 3)).transpose(1, 0, 2)
