"""The scan stage: from a patch's cubes to the toplist, the peaks and the histogram.

The screen picks voxels, and `hits.py` gives their templates the values of equation (9) in docs/method.md. Whenever
enough hits have gathered, they are offered to the tally. Its floors then rise, and the screen's thresholds with them.
"""

from collections.abc import Iterator
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.hits import HIT_BIN, HIT_ROW, HIT_SCORES, Floors, Histogram, SubBand, scan_voxels
from bwdask.engines.fast.interpolation import Rows
from bwdask.engines.fast.screen import background, new_sampler, screen, thresholds_for
from bwdask.kernels.simd import LANES
from bwdask.toplist.ranking import HISTOGRAM_BINS
from bwdask.toplist.slots import FREQ_SLOTS
from bwdask.toplist.tally import Tally

# The voxels that the histogram samples in the first patch of a band's only tile, and the fewest in any patch. These
# are choices: docs/validation.md gives the histogram's error with them.
SAMPLED_VOXELS = 100_000
_FEWEST_SAMPLED_VOXELS = 2000
# Below this many templates for each sampled voxel, sampling saves nothing, so the histogram counts them all.
_TEMPLATES_PER_SAMPLE = 15
# The screen takes `_FREQS_AT_ONCE` frequencies at a time, and pauses for a scan once it has kept about
# `_VOXELS_AT_ONCE` voxels. So the nodes are still in the CPU's cache when the scan reads them.
_FREQS_AT_ONCE = 512
_VOXELS_AT_ONCE = 1000
# Hits are offered when they would fill a quarter of the toplist, or at this number, which bounds their memory.
_MOST_HITS = 100_000
# A sub-band's edges are widened by this share of a step in frequency, so that rounding cannot leave a voxel out.
_EDGE_SLACK = 0.01


def sample_size(n_sampled: float, patch_number: int, n_tiles: int) -> float:
    """The voxels to sample in a tile's patch with this number, counted from 1, if its band has `n_tiles` tiles.

    `n_sampled` is the size for the first patch of a band's only tile.
    """
    return max(_FEWEST_SAMPLED_VOXELS, n_sampled / patch_number**2 / np.sqrt(n_tiles))


class Scanner:
    """Feeds a tally from one patch. Call `scan` for each sub-band, and then `finish`.

    `node_dfreq` is the step (Hz) between a cube's frequencies. The histogram samples about `n_sampled` voxels.
    """

    def __init__(self, tally: Tally, patch: Sheet, rows: Rows, node_dfreq: float, n_sampled: float) -> None:
        self._tally = tally
        self._patch = patch
        self._rows = rows
        self._asini_slots = tally.slots.asini_slots(patch.asini[rows.numbers])
        self._occupied_asini_slots = np.unique(self._asini_slots)
        # The peaks for which the slots' floors were last worked out.
        self._peaks: NDArray | None = None

        first_edge, second_edge = tally.ranking.histogram_edges[:2].tolist()
        self._histogram = Histogram(
            counts=np.zeros(HISTOGRAM_BINS, np.int64),
            first_edge=first_edge,
            bins_per_unit=1 / (second_edge - first_edge),
            is_complete=bool(patch.n_templates <= _TEMPLATES_PER_SAMPLE * n_sampled),
        )
        rows_per_square = np.diff(rows.square_starts)
        bins_per_voxel = LANES * node_dfreq / patch.dfreq
        n_voxels = np.count_nonzero(rows_per_square) * patch.n_bins.max() / max(1, bins_per_voxel)
        self._sampler = new_sampler(1 if self._histogram.is_complete else max(1, int(n_voxels / n_sampled)))

        # The kernels check no bounds. The screen may list a whole column twice, and the scan finishes a whole voxel.
        most_voxels_in_column = 2 * rows.squares_along_y * _FREQS_AT_ONCE // LANES
        self._voxels = np.empty((_VOXELS_AT_ONCE + most_voxels_in_column, 3), np.int64)
        most_hits_in_voxel = rows_per_square.max() * (min(ceil(bins_per_voxel), patch.n_bins.max()) + 1)
        self._enough_hits = min(max(1, tally.size // 4), _MOST_HITS)
        self._hits = np.empty((self._enough_hits + most_hits_in_voxel, HIT_SCORES + tally.ranking.n_channels))

    def scan(self, cubes: NDArray, sub_band: SubBand) -> None:
        """Search one sub-band of the patch. `cubes` has a cube for each channel."""
        low = (sub_band.low - sub_band.origin) / sub_band.dfreq
        high = (sub_band.high - sub_band.origin) / sub_band.dfreq
        first_freq = int(low - _EDGE_SLACK) // LANES * LANES
        stop_freq = LANES * ceil((high + _EDGE_SLACK) / LANES)
        self._background = background(cubes[0], self._rows, stop_freq, self._tally.ranking.n_segments)
        self._update_floors()

        n_hits = 0
        for voxels in self._screened(cubes[0], first_freq, stop_freq):
            while len(voxels):
                n_done, n_hits = scan_voxels(
                    cubes,
                    self._rows,
                    sub_band,
                    voxels,
                    self._thresholds,
                    self._floors,
                    self._histogram,
                    self._hits,
                    n_hits,
                    self._enough_hits,
                )
                voxels = voxels[n_done:]
                if n_hits >= self._enough_hits:
                    self._offer(n_hits)
                    self._update_floors()
                    n_hits = 0
        if n_hits:
            self._offer(n_hits)

    def finish(self) -> None:
        """Add the patch's sample to the tally's histogram, scaled up to all of the patch's templates."""
        n_templates = self._patch.n_templates
        cumulative = np.cumsum(self._histogram.counts)
        n_counted = cumulative[-1]
        if not n_counted or (self._histogram.is_complete and n_counted != n_templates):
            raise AssertionError(f"the scan met {n_counted} of a patch's {n_templates} templates")
        # Rounding the cumulative counts keeps the total exact.
        scaled = np.round(cumulative * (n_templates / n_counted)).astype(np.int64)
        self._tally.histogram += np.diff(scaled, prepend=0)

    def _screened(self, cube: NDArray, first_freq: int, stop_freq: int) -> Iterator[NDArray]:
        """The picked voxels, in batches. Each batch is screened with the thresholds of that moment."""
        rows = self._rows
        n_columns = (rows.square_starts.size - 1) // rows.squares_along_y
        for start in range(first_freq, stop_freq, _FREQS_AT_ONCE):
            n_freqs = min(_FREQS_AT_ONCE, stop_freq - start)
            column = 0
            while column < n_columns:
                column, n_voxels = screen(
                    cube, rows, column, start, n_freqs, self._thresholds, self._sampler, self._voxels
                )
                yield self._voxels[:n_voxels]

    def _offer(self, n_hits: int) -> None:
        hits = self._hits[:n_hits]
        templates = self._patch.templates(hits[:, HIT_ROW].astype(int), hits[:, HIT_BIN])
        self._tally.offer(templates, hits[:, HIT_SCORES:])

    def _update_floors(self) -> None:
        """Take the floors from the tally as it is now, and the screen's thresholds from them."""
        tally = self._tally
        ranking = tally.ranking
        if tally.peaks is not self._peaks:
            self._peaks = tally.peaks
            for_slots = ranking.screening_bound(tally.slots.heights(tally.peaks))
            self._slot_sum2f = np.maximum(for_slots.score.reshape(-1, FREQ_SLOTS), tally.least_peak)
            self._slot_excess = for_slots.excess.reshape(-1, FREQ_SLOTS)
        for_toplist = ranking.screening_bound(tally.floor.rank)
        lowest = min(float(for_toplist.score), float(self._slot_sum2f[self._occupied_asini_slots].min()))
        self._floors = Floors(
            lowest=lowest,
            sum2f=float(for_toplist.score),
            # A tie in sum2F is a tie in rank only if no detector's own sum2F enters the rank.
            tie_freq=np.inf if ranking.detectors else float(tally.floor.freq),
            excess=float(for_toplist.excess),
            slot_sum2f=self._slot_sum2f,
            slot_excess=self._slot_excess,
            asini_slots=self._asini_slots,
            lowest_freq=float(tally.slots.freq.low),
            slots_per_hertz=float(tally.slots.per_hertz),
        )
        # A complete histogram already visits every voxel, so none needs to be listed as loud.
        least_loud = np.inf if self._histogram.is_complete else lowest
        self._thresholds = thresholds_for(least_loud, self._background, ranking.n_segments)
