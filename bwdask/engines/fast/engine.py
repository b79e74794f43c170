"""The `fast` engine's stages, put together for each patch of each sheet. docs/method.md has their equations."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.cube import Grid
from bwdask.engines.fast.delays import delay_harmonics
from bwdask.engines.fast.detectors import Probes, detector_sums, is_worth_scouting, scout_for, settle
from bwdask.engines.fast.fold import fold
from bwdask.engines.fast.frames import Frames
from bwdask.engines.fast.interpolation import place_rows
from bwdask.engines.fast.lags import LagTransform, make_rings
from bwdask.engines.fast.layout import SEGMENTS_AT_ONCE, Layout, Setting
from bwdask.engines.fast.nodes import lag_sines, ring_slopes, sum_over_phases
from bwdask.engines.fast.patches import anchor_of, lay_out, offsets_from, patches
from bwdask.engines.fast.scan import SAMPLED_PLACES, Block, Scanner, sample_size
from bwdask.engines.fast.scratch import Scratch
from bwdask.engines.fast.screen import holds_loud
from bwdask.engines.fast.transform import sum_over_lags
from bwdask.kernels.fft import plan
from bwdask.kernels.simd import LANES
from bwdask.toplist.tally import Tally

# One search runs in a process at a time, so these are shared between its tiles.
_spectra, _products, _cubes = Scratch(), Scratch(), Scratch()


class PatchSearch:
    """A patch with its anchor and layout, and what its stages share."""

    def __init__(self, band: BandData, setting: Setting, patch: Sheet, frames: Frames) -> None:
        self.band, self.patch, self.wavenumber = band, patch, 2 * np.pi * setting.freq
        self.layout, self.anchor = (layout := lay_out(setting, patch)[0]), anchor_of(patch)
        first = patch.band[0] - (layout.margin + layout.lead) / layout.duration
        self.grid = SpectrumGrid(first, layout.spectrum_count, layout.duration, layout.spectrum_length)
        self._fill_spectra = frames.spectra(self.anchor, patch.fdot, self.grid)
        self.rings = make_rings(layout, (self.anchor.tasc - band.dataset.epoch) / self.anchor.period % 1)
        self.to_lags = LagTransform(layout, self.rings)
        self.place_nodes(layout)

    def place_nodes(self, layout: Layout) -> None:
        """Take the nodes of a layout that differs from this one's in its density alone."""
        self.layout, self.nodes = layout, Grid.of(layout)
        self.harmonics = delay_harmonics(layout, self.anchor, self.wavenumber, self.band.dataset.epoch)
        self._slopes = [ring_slopes(layout, self.harmonics, ring) for ring in self.rings]
        self._sines = lag_sines(layout, self._slopes[0].shape[1])

    def folded(self, channels: int, kept: NDArray | None = None) -> NDArray:
        """The folded products, for the network and then the rest of the `channels`. All spectra can be `kept`."""
        layout, n_segments, count = self.layout, self.layout.setting.n_segments, self.grid.count
        products = _products.zeros(channels, layout.folded // LANES, layout.sidebands, 2, LANES)
        for start in range(0, n_segments, SEGMENTS_AT_ONCE):
            numbers = range(start, min(start + SEGMENTS_AT_ONCE, n_segments))
            spectra = _spectra(channels, len(numbers), 2, 2, count) if kept is None else kept[:, start : numbers.stop]
            for slot, number in enumerate(numbers):
                self._fill_spectra(number, spectra[:, slot])
            with timed("fold"):
                for channel in range(channels):
                    fold(spectra[channel].reshape(-1, 2, count), layout.spacing, products[channel])
        if not np.isfinite(products[:, :, 0].sum()):
            raise FloatingPointError(f"2F is not finite near {self.patch.band[0]:.4f} Hz: check the noise level")
        return products

    def fill_cube(self, products: NDArray, start: int, freq: float, cube: NDArray) -> None:
        """sum2F at the nodes, for the block that begins `start` samples into one channel's products, about `freq`."""
        layout, tables, cycles = self.layout, self.to_lags(products, start), (freq * self._sines).astype(np.float32)
        for ring, slopes in zip(self.rings, self._slopes, strict=True):
            with timed("lags"):
                table = next(tables)
            with timed("nodes"):
                sum_over_phases(table, ring.groups, slopes, cycles, cube)
        with timed("transform"):
            sum_over_lags(cube, layout.lags // LANES, layout.nodes[1] > 1, plan(layout.blocks.length))

    def feed(self, tally: Tally, sampled: float) -> None:
        """Add the templates to a tally, with about so many `sampled` places for its histogram."""
        channels = 1 + len(tally.ranking.detectors)
        if holds_loud((products := self.folded(channels))[0], tally.ranking.n_segments):
            self.place_nodes(self.layout.dense)
        self._scan(products, _cubes(channels, *self.nodes.shape), tally, sampled)

    def scout(self, tally: Tally, sampled: float) -> bool:
        """The same with a cube for the network alone, if that is enough. Otherwise the tally is left as it was."""
        cubes, spectra = _cubes.parts((1, *self.nodes.shape), self.layout.spectra_shape)
        if holds_loud((products := self.folded(1, spectra))[0], tally.ranking.n_segments):
            return False
        self._scan(products, cubes, scout := scout_for(tally), sampled)
        return settle(tally, scout, partial(self._own_sums, spectra))

    def _scan(self, products: NDArray, cubes: NDArray, tally: Tally, sampled: float) -> None:
        layout, patch, step = self.layout, self.patch, 1 / self.layout.duration
        with timed("scan"):
            x, y = self.wavenumber * offsets_from(self.anchor, patch.asini, patch.tasc)
            scanner = Scanner(tally, patch, place_rows(layout, self.nodes, patch, x, y), layout.node_dfreq, sampled)
        edges = (patch.band[0] + (layout.blocks.useful * np.arange(layout.blocks.number + 1) - 0.5) * step).tolist()
        for block, (low, high) in enumerate(pairwise(edges)):
            start = layout.lead + block * layout.blocks.useful
            for cube, folded in zip(cubes, products, strict=True):
                self.fill_cube(folded, start, (low + high) / 2, cube)
            with timed("scan"):
                scanner.scan(cubes, Block(self.grid.first + start * step, layout.node_dfreq, low, high))
        scanner.end()

    def _own_sums(self, spectra: NDArray, templates: NDArray) -> NDArray:
        """Each detector's sum2F at some of the patch's templates; shape (templates, detectors)."""
        # In order of frequency, neighbours read the same part of the spectra.
        order, sums = np.argsort(templates["freq"]), np.empty((len(templates), len(spectra) - 1))
        freq, asini, tasc = (templates[name][order] for name in ("freq", "asini", "tasc"))
        steps = self.wavenumber * offsets_from(self.anchor, asini, tasc) / self.layout.node_step
        middles = np.array([one.first_arrival + one.last_arrival for one in self.band.dataset.segments]) / 2
        with timed("scan"):
            probes = Probes.of(self.layout, self.grid, self.harmonics, steps, freq)
            sums[order] = detector_sums(self.layout, spectra[1:], middles, probes)
        return sums


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally, sampled: float = SAMPLED_PLACES) -> None:
    """Add the templates to the tally. With `sampled` infinite, every one gets its value: nothing is screened out."""
    setting, scouts = Setting.of(band, 1 + len(tally.ranking.detectors)), bool(tally.ranking.detectors)
    frames = Frames(band, setting, tally.ranking.detectors)
    for number, patch in enumerate((patch for sheet in sheets for patch in patches(setting, sheet)), 1):
        search, places = PatchSearch(band, setting, patch, frames), sample_size(sampled, number, tally.n_tiles)
        if not (scouts and is_worth_scouting(search.layout, tally.size / number)):
            search.feed(tally, places)
        elif not search.scout(tally, places):
            # What disturbs one patch disturbs the tile's others too.
            scouts = False
            search.feed(tally, places)
