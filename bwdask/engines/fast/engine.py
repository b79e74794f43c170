"""The `fast` engine's stages, put together for each patch of each sheet. docs/method.md has their equations."""

from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fold import fold
from bwdask.engines.fast.fourier import Scratch
from bwdask.engines.fast.frames import Frames
from bwdask.engines.fast.interpolation import place_rows
from bwdask.engines.fast.lags import LagTransform
from bwdask.engines.fast.layout import SEGMENTS_AT_ONCE, Layout, Setting
from bwdask.engines.fast.nodes import delay_model, node_values
from bwdask.engines.fast.patches import anchor_of, lay_out, patches
from bwdask.engines.fast.scan import SAMPLED_PLACES, Block, Scanner
from bwdask.kernels.simd import LANES
from bwdask.toplist.tally import Tally

# One search runs in a process at a time, so these are shared between its tiles.
_spectra, _products, _cubes = Scratch(), Scratch(), Scratch()


def _fold_segments(layout: Layout, fill_spectra: Callable[[int, NDArray], None]) -> NDArray:
    """The folded products, for the network and each detector."""
    n_segments, channels, count = layout.setting.n_segments, layout.setting.channels, layout.spectrum_count
    products = _products(channels, layout.folded // LANES, layout.sidebands, 2, LANES)
    products[:] = 0
    for start in range(0, n_segments, SEGMENTS_AT_ONCE):
        numbers = range(start, min(start + SEGMENTS_AT_ONCE, n_segments))
        spectra = _spectra(channels, len(numbers), 2, 2, count)
        for slot, number in enumerate(numbers):
            fill_spectra(number, spectra[:, slot])
        with timed("fold"):
            for channel in range(channels):
                fold(spectra[channel].reshape(-1, 2, count), layout.spacing, products[channel])
    return products


def search_patch(band: BandData, setting: Setting, patch: Sheet, frames: Frames, scanner: Scanner) -> None:
    layout, wavenumber, lowest = lay_out(setting, patch)[0], 2 * np.pi * setting.freq, patch.band[0]
    anchor, offsets = anchor_of(patch)
    model, (n_blocks, useful, _, length) = delay_model(layout, anchor, wavenumber, band.dataset.epoch), layout.blocks
    step = 1 / layout.duration
    first = lowest - (layout.margin + layout.lead) * step
    grid = SpectrumGrid(first, layout.spectrum_count, layout.duration, layout.spectrum_length)
    products = _fold_segments(layout, frames.spectra(anchor, patch.fdot, grid))
    if not np.isfinite(products[:, :, 0].sum()):
        raise FloatingPointError(f"2F is not finite near {lowest:.4f} Hz: check the noise level")

    to_lags, edges = LagTransform(layout, model.first_phase), lowest + (useful * np.arange(n_blocks + 1) - 0.5) * step
    cubes = _cubes(setting.channels, max(2, layout.nodes[0]), layout.nodes[1], length + 16)
    with timed("scan"):
        scanner.begin(patch, place_rows(layout, patch, *wavenumber * offsets), layout.node_dfreq)
    for block in range(n_blocks):
        start, (low, high) = layout.lead + block * useful, edges[block : block + 2].tolist()
        for cube, folded in zip(cubes, products, strict=True):
            with timed("lags"):
                table = to_lags(folded, start)
            node_values(table, layout, model, (low + high) / 2, cube)
        with timed("scan"):
            scanner.scan(cubes, Block(first + start * step, layout.node_dfreq, low, high))
    scanner.end()


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally, sampled: float = SAMPLED_PLACES) -> None:
    """Add the templates to the tally. With `sampled` infinite, every one gets its value: nothing is screened out."""
    setting = Setting.of(band, 1 + len(tally.ranking.detectors))
    frames, scanner = Frames(band, setting, tally.ranking.detectors), Scanner(tally, sampled)
    for sheet in sheets:
        for patch in patches(setting, sheet):
            search_patch(band, setting, patch, frames, scanner)
