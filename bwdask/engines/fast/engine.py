"""The `fast` engine's stages, put together for each patch of each sheet. docs/method.md has their equations."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.cube import CubeIndex
from bwdask.engines.fast.delays import delay_harmonics
from bwdask.engines.fast.detectors import SidebandSums, detector_sums
from bwdask.engines.fast.fold import fold
from bwdask.engines.fast.frames import Frames, segment_middles
from bwdask.engines.fast.hits import SubBand
from bwdask.engines.fast.interpolation import locate_rows
from bwdask.engines.fast.lags import LagTransform, make_rings
from bwdask.engines.fast.layout import SEGMENTS_AT_ONCE, Layout, Setting
from bwdask.engines.fast.network_first import network_first_pays, network_tally_for, offer_with_detectors
from bwdask.engines.fast.nodes import lag_sines, ring_slopes, sum_over_phases
from bwdask.engines.fast.patches import anchor_of, lay_out, offsets_from, patches
from bwdask.engines.fast.scan import SAMPLED_VOXELS, Scanner, sample_size
from bwdask.engines.fast.screen import anchor_is_loud
from bwdask.engines.fast.transform import sum_over_lags
from bwdask.engines.fast.workspace import Workspace, thread_workspace
from bwdask.kernels.fft import plan
from bwdask.kernels.simd import LANES
from bwdask.toplist.tally import Tally


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally, n_sampled: float = SAMPLED_VOXELS) -> None:
    """Compute sum2F for the sheets' templates, and add them to the tally.

    `n_sampled` sets the size of the histogram's sample. If it is infinite, every template gets its value, and nothing
    is screened out.
    """
    workspace = thread_workspace()
    setting = Setting.of(band, tally.ranking.n_channels)
    frames = Frames(workspace, band, setting, tally.ranking.detectors)
    try_network_first = bool(tally.ranking.detectors)
    all_patches = (patch for sheet in sheets for patch in patches(setting, sheet))
    for number, patch in enumerate(all_patches, 1):
        search = PatchSearch(workspace, band, setting, patch, frames)
        n_sampled_here = sample_size(n_sampled, number, tally.n_tiles)
        # In noise, the k-th patch brings 1 / k of the toplist.
        if try_network_first and network_first_pays(search.layout, n_entering=tally.size / number):
            if search.feed_network_first(tally, n_sampled_here):
                continue
            # The pass gave up on this patch. Whatever disturbs it also disturbs the tile's other patches.
            try_network_first = False
        search.feed(tally, n_sampled_here)


def spectrum_grid(layout: Layout, patch: Sheet) -> SpectrumGrid:
    """The frequencies of the anchor's spectra: the patch's, with the margins that the later stages use up."""
    first = patch.band[0] - (layout.margin + layout.lead) / layout.duration
    return SpectrumGrid(first, layout.spectrum_count, layout.duration, layout.spectrum_length)


class PatchSearch:
    """The search of one patch: its anchor and layout, and the tables that its sub-bands share."""

    def __init__(self, workspace: Workspace, band: BandData, setting: Setting, patch: Sheet, frames: Frames) -> None:
        self._workspace = workspace
        self._timed = workspace.clock.timed
        self.band = band
        self.patch = patch
        self.wavenumber = 2 * np.pi * setting.freq
        self.anchor = anchor_of(patch)

        layout = lay_out(setting, patch)
        self.grid = spectrum_grid(layout, patch)
        self._fill_spectra = frames.spectra_filler(self.anchor, patch.fdot, self.grid)
        ascending_phase = (self.anchor.tasc - band.dataset.epoch) / self.anchor.period % 1
        self.rings = make_rings(layout, ascending_phase)
        self.lag_transform = LagTransform(workspace, layout, self.rings)
        self._set_nodes(layout)

    def _set_nodes(self, layout: Layout) -> None:
        """Work out all that depends on the density of the nodes."""
        self.layout = layout
        self.cube_index = CubeIndex.of(layout)
        self._harmonics = delay_harmonics(layout, self.anchor, self.wavenumber, self.band.dataset.epoch)
        self._ring_slopes = [ring_slopes(layout, self._harmonics, ring) for ring in self.rings]
        self._lag_sines = lag_sines(layout, n_harmonics=self._ring_slopes[0].shape[1])

    def feed(self, tally: Tally, n_sampled: float) -> None:
        """Add the patch's templates to a tally, with a cube for each channel. The histogram samples some voxels."""
        n_channels = tally.ranking.n_channels
        products = self._fold(n_channels)
        if anchor_is_loud(products[0], tally.ranking.n_segments):
            self._set_nodes(self.layout.dense)
        cubes = self._workspace.cubes.empty(n_channels, *self.cube_index.shape)
        self._scan(products, cubes, tally, n_sampled)

    def feed_network_first(self, tally: Tally, n_sampled: float) -> bool:
        """Try the same with a cube for the network alone. If that is not enough, leave the tally and return False."""
        cubes, spectra = self._workspace.cubes.empty_pair((1, *self.cube_index.shape), self.layout.spectra_shape)
        products = self._fold(1, kept_spectra=spectra)
        if anchor_is_loud(products[0], tally.ranking.n_segments):
            return False
        network = network_tally_for(tally)
        self._scan(products, cubes, network, n_sampled)
        return offer_with_detectors(tally, network, partial(self._detector_sums, spectra[1:]))

    def _fold(self, n_channels: int, kept_spectra: NDArray | None = None) -> NDArray:
        """Equations (3) and (5): the folded products of the first `n_channels` channels.

        The spectra are made a few segments at a time. If `kept_spectra` is given, those of every channel stay there.
        """
        layout = self.layout
        n_segments = layout.setting.n_segments
        products = self._workspace.products.zeros(n_channels, layout.n_folded // LANES, layout.n_sidebands, 2, LANES)
        for start in range(0, n_segments, SEGMENTS_AT_ONCE):
            stop = min(start + SEGMENTS_AT_ONCE, n_segments)
            if kept_spectra is None:
                spectra = self._workspace.spectra.empty(n_channels, stop - start, 2, 2, self.grid.count)
            else:
                spectra = kept_spectra[:, start:stop]
            for number in range(start, stop):
                self._fill_spectra(number, spectra[:, number - start])
            with self._timed("fold"):
                for channel in range(n_channels):
                    fold(spectra[channel].reshape(-1, 2, self.grid.count), layout.spacing, products[channel])
        if not np.isfinite(products[:, :, 0].sum()):
            raise FloatingPointError(f"2F is not finite near {self.patch.band[0]:.4f} Hz: check the noise level")
        return products

    def fill_cube(self, products: NDArray, start: int, central_freq: float, cube: NDArray) -> None:
        """Equations (6) to (8): sum2F at the nodes, for the sub-band from sample `start` of a channel's products."""
        layout = self.layout
        tables = self.lag_transform.tables(products, start)
        sines = (central_freq * self._lag_sines).astype(np.float32)
        for ring, slopes in zip(self.rings, self._ring_slopes, strict=True):
            with self._timed("lags"):
                table = next(tables)
            with self._timed("nodes"):
                sum_over_phases(table, ring.bundles, slopes, sines, cube)
        with self._timed("transform"):
            has_negative_y = layout.n_nodes[1] > 1
            sum_over_lags(cube, layout.n_lags // LANES, has_negative_y, plan(layout.sub_bands.n_freqs))

    def _scan(self, products: NDArray, cubes: NDArray, tally: Tally, n_sampled: float) -> None:
        """Fill the cubes for each sub-band in turn, and add their templates to a tally."""
        layout = self.layout
        patch = self.patch
        with self._timed("scan"):
            x, y = self.wavenumber * offsets_from(self.anchor, patch.asini, patch.tasc)
            rows = locate_rows(layout, self.cube_index, patch, x, y)
            scanner = Scanner(tally, patch, rows, layout.node_dfreq, n_sampled)

        sample_step = 1 / layout.duration
        n_useful = layout.sub_bands.n_useful
        edges = patch.band[0] + (n_useful * np.arange(layout.sub_bands.number + 1) - 0.5) * sample_step
        for number, (low, high) in enumerate(pairwise(edges.tolist())):
            start = layout.lead + number * n_useful
            for cube, channel_products in zip(cubes, products, strict=True):
                self.fill_cube(channel_products, start, (low + high) / 2, cube)
            with self._timed("scan"):
                scanner.scan(cubes, SubBand(self.grid.first + start * sample_step, layout.node_dfreq, low, high))
        scanner.finish()

    def _detector_sums(self, spectra: NDArray, templates: NDArray) -> NDArray:
        """Each detector's sum2F at some of the patch's templates, from their spectra; shape (templates, detectors)."""
        # In order of frequency, neighbours read the same part of the spectra.
        order = np.argsort(templates["freq"])
        ordered = templates[order]
        steps = self.wavenumber * offsets_from(self.anchor, ordered["asini"], ordered["tasc"]) / self.layout.node_step
        sum2f = np.empty((len(templates), len(spectra)))
        with self._timed("scan"):
            sums = SidebandSums.of(self.layout, self.grid, self._harmonics, steps, ordered["freq"])
            sum2f[order] = detector_sums(self.layout, spectra, segment_middles(self.band), sums)
        return sum2f
