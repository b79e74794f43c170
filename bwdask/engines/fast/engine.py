"""The `fast` engine's stages, put together for each patch of each sheet. docs/method.md has their equations."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fold import SIDEBANDS_AT_ONCE, fold
from bwdask.engines.fast.fourier import Scratch
from bwdask.engines.fast.interpolation import place_rows
from bwdask.engines.fast.lags import LagTransform
from bwdask.engines.fast.layout import SEGMENTS_AT_ONCE, Layout, Setting
from bwdask.engines.fast.nodes import delay_model, node_values
from bwdask.engines.fast.patches import lay_out, patches
from bwdask.engines.fast.scan import Scanner
from bwdask.engines.fast.series import SeriesCache
from bwdask.kernels.simd import LANES
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

# One search runs in a process at a time, so these are shared between its tiles.
series_cache = SeriesCache()
_spectra, _products, _cubes = Scratch(), Scratch(), Scratch()


def _fold_segments(
    band: BandData, layout: Layout, anchor: Orbit, first: float, detectors: tuple[str, ...], fdot: float = 0.0
) -> NDArray:
    """The folded products from `first` Hz up, for the network and each detector."""
    data, channels = band.dataset, layout.setting.channels
    grid = SpectrumGrid(first, layout.spectrum_count, layout.duration, layout.spectrum_length)
    products = _products(channels, layout.folded // LANES, max(layout.sidebands, SIDEBANDS_AT_ONCE), 2, LANES)
    products[:] = 0
    for start in range(0, len(data.segments), SEGMENTS_AT_ONCE):
        numbers = range(start, min(start + SEGMENTS_AT_ONCE, len(data.segments)))
        spectra = _spectra(channels, len(numbers), 2, 2, grid.count)
        for slot, number in enumerate(numbers):
            with timed("series"):
                series = series_cache.get(band, number)
            with timed("anchor"):
                anchor_spectra(
                    series, anchor, grid, data.tsft, data.epoch, detectors, spectra[:, slot], band.drift(fdot)
                )
        with timed("fold"):
            for channel in range(channels):
                fold(spectra[channel].reshape(-1, 2, grid.count), layout.spacing, products[channel])
    if not np.isfinite(products[:, :, 0].sum()):
        raise FloatingPointError(f"2F is not finite near {first:.4f} Hz: check the noise level")
    return products


def search_patch(band: BandData, setting: Setting, patch: Sheet, scanner: Scanner, detectors: tuple[str, ...]) -> None:
    layout = lay_out(setting, patch)[0]
    asini, tasc = ((values.min() + values.max()) / 2 for values in (patch.asini, patch.tasc))
    anchor = Orbit(float(asini), patch.period, float(tasc), patch.kappa, patch.eta)
    wavenumber = 2 * np.pi * setting.freq
    x, y = wavenumber * (patch.asini - asini), wavenumber * patch.asini * anchor.omega * (patch.tasc - tasc)
    rows = place_rows(layout, patch, x, y)
    model = delay_model(layout, anchor, wavenumber, band.dataset.epoch)

    lowest, step = patch.band[0], layout.node_dfreq
    lead = layout.sidebands * layout.spacing // 2
    first = lowest - layout.margin * step - lead / layout.duration
    products = _fold_segments(band, layout, anchor, first, detectors, patch.fdot)

    (n_blocks, useful, length), to_lags = layout.blocks, LagTransform(layout)
    needed = int(np.max(rows.first + (rows.n_bins - 1) * rows.down)) // rows.up + 1
    cubes = _cubes(setting.channels, 2 * model.x.size, len(model.y), length + 16)
    for block in range(n_blocks):
        nodes = range(block * useful, min((block + 1) * useful, needed))
        for cube, folded in zip(cubes, products, strict=True) if nodes else ():
            with timed("lags"):
                by_lag = to_lags(folded, lead + nodes.start * step * layout.duration)
            freq = lowest + (nodes.start + nodes.stop) / 2 * step
            node_values(by_lag, model, freq, to_lags.lag_step / patch.period, cube)
        with timed("scan"):
            scanner.scan(cubes, patch, rows, nodes, layout.margin)


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute sum2F at every template, and add it to the tally."""
    detectors = tally.ranking.detectors
    setting, scanner = Setting.of(band, 1 + len(detectors)), Scanner(tally)
    for sheet in sheets:
        for patch in patches(setting, sheet):
            search_patch(band, setting, patch, scanner, detectors)
    scanner.flush()
