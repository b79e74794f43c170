"""2F of single tracked templates, at every frequency that their paths can reach: equation (3) of docs/method.md."""

from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.kernels.fft import fast_length
from bwdask.physics.orbit import Orbit


def reachable_values(band: BandData, paths: Paths, template: NDArray, detectors: tuple[str, ...]) -> NDArray:
    """2F of the network and of each of `detectors`; shape (1 + detectors, segments, 2 cone + 1).

    The template's own frequency is in the middle. A detector with no F-statistic of its own in a segment has 0.
    """
    workspace = thread_workspace()
    orbit = Orbit.of(template)
    dfreq = paths.grid_step(orbit.period)
    n_bins = 2 * paths.cone + 1
    length = fast_length(max(n_bins, ceil(Setting.of(band, 1).sample_rate() / dfreq)))
    grid = SpectrumGrid(template["freq"] - paths.cone * dfreq, n_bins, 1 / dfreq, length)
    spectra = np.empty((len(band.dataset.segments), 1 + len(detectors), 2, 2, n_bins), np.float32)
    for number, segment_spectra in enumerate(spectra):
        series = workspace.series.get(band, number)
        anchor_spectra(workspace, band, series, orbit, float(template["fdot"]), grid, detectors, segment_spectra)
    return np.sum(spectra.astype(float) ** 2, axis=(2, 3)).transpose(1, 0, 2)
