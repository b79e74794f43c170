"""Stage 7: the templates of the places that the screen passes on, for the toplist, the peaks and the histogram.

The values are those of equation (9) in docs/method.md, from `interpolation.py`.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.interpolation import BEFORE, Rows, fill_line, value_at
from bwdask.engines.fast.screen import LOUD, SAMPLED, background, least_level, midway_weights, sampler_of, screen
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, any_reaches, larger, load
from bwdask.toplist.ranking import HISTOGRAM_BINS
from bwdask.toplist.slots import FREQ_SLOTS
from bwdask.toplist.tally import Tally

_CHUNK, _PLACES = 512, 1000
# The histogram counts about this many places of a tile's first patch, and ever fewer of the next, down to the second.
SAMPLED_PLACES, _FEWEST_PLACES = 100_000, 2000


class Block(NamedTuple):
    """Node 0 is at `origin` Hz, and the next `dfreq` higher. The block serves templates from `low` to below `high`."""

    origin: float
    dfreq: float
    low: float
    high: float


class Floors(NamedTuple):
    """What a template needs to be offered.

    For the toplist: a `sum2f`, or exactly that up to `tie_freq`, and an `excess` over any one detector. To become its
    slot's peak: `slot_sum2f` and `slot_excess`, shape (asini slots, FREQ_SLOTS). The slots start at `freq`.
    """

    sum2f: float
    tie_freq: float
    excess: float
    freq: float
    per_hertz: float
    slot_sum2f: NDArray
    slot_excess: NDArray


@kernel
def _scan(
    cubes: NDArray,
    rows: Rows,
    block: Block,
    places: NDArray,
    bars: NDArray,
    floors: Floors,
    lowest: float,
    slot_rows: NDArray,
    edges: tuple,
    counts: NDArray,
    counts_all: bool,
    hits: NDArray,
    found: int,
    enough: int,
) -> tuple[int, int]:
    """Go through places until there are `enough` hits, each its row, bin and sums. Returns how many of each there are.

    `lowest` is the least sum2F that any floor allows, and `edges` has the histogram's first edge and scale.
    """
    channels, _, n_y, width = cubes.shape
    lines, step, per_bin = np.empty(2 * LANES * channels, np.float32), rows.dfreq / block.dfreq, 1 / rows.dfreq
    per_node = 1 / step
    for done in range(len(places)):
        if found >= enough:
            return done, found
        cell, node, kind = places[done]
        at = (cell // rows.cells_y * n_y + cell % rows.cells_y) * width + node - BEFORE
        own_rows = range(rows.starts[cell], rows.starts[cell + 1])
        # A cell's rows are nearly alike, so one of them is sample enough.
        chosen = own_rows.start + node // LANES % len(own_rows)
        for row in own_rows if counts_all or kind & LOUD else range(chosen, chosen + 1):
            is_counted = counts_all or (kind & SAMPLED and row == chosen)
            fill_line(cubes, at, rows, row, lines, 0)
            if not (is_counted or any_reaches(larger(load(lines, BEFORE), load(lines, BEFORE + 1)), load(bars, node))):
                continue
            own, is_filled = rows.freq[row], False
            start = (own - block.origin) / block.dfreq
            first = max(0, ceil((block.low - own) * per_bin), ceil((node - start) * per_node))
            stop = min(rows.n_bins[row], ceil((block.high - own) * per_bin), ceil((node + LANES - start) * per_node))
            for bin_ in range(first, stop):
                position = start + bin_ * step - node
                value = value_at(lines, 0, rows.frequency_weights, position)
                if is_counted:
                    counts[int(min(max((value - edges[0]) * edges[1], 0), HISTOGRAM_BINS - 1))] += 1
                if value < lowest:
                    continue
                hits[found, 0], hits[found, 1], hits[found, 2], excess = rows.numbers[row], bin_, value, np.inf
                for channel in range(1, channels):
                    if not is_filled:
                        fill_line(cubes, at + channel * cubes[0].size, rows, row, lines, 2 * LANES * channel)
                    hits[found, 2 + channel] = value_at(lines, 2 * LANES * channel, rows.frequency_weights, position)
                    excess = min(excess, value - hits[found, 2 + channel])
                freq, is_filled = own + bin_ * rows.dfreq, True
                slot = slot_rows[row], int(min(max((freq - floors.freq) * floors.per_hertz, 0), FREQ_SLOTS - 1))
                ranks = value > floors.sum2f or (value == floors.sum2f and freq <= floors.tie_freq)
                is_peak = value >= floors.slot_sum2f[slot] and excess >= floors.slot_excess[slot]
                found += (ranks and excess >= floors.excess) or is_peak
    return len(places), found


class Scanner:
    """Feeds a tally from the blocks of one patch after another. With `sampled` infinite, nothing is screened out."""

    def __init__(self, tally: Tally, sampled: float = SAMPLED_PLACES) -> None:
        self._tally, self._sampled, self._n_patches = tally, sampled, 0
        self._peaks: NDArray | None = None

    def begin(self, patch: Sheet, rows: Rows, node_dfreq: float) -> None:
        tally, self._n_patches = self._tally, self._n_patches + 1
        self._patch, self._rows, self._counts = patch, rows, np.zeros(HISTOGRAM_BINS, np.int64)
        self._slot_rows = tally.slots.asini_slots(patch.asini[rows.numbers])
        self._slots_met = np.unique(self._slot_rows)
        sizes, bins_a_place = np.diff(rows.starts), LANES * node_dfreq / patch.dfreq
        places = np.count_nonzero(sizes) * patch.n_bins.max() / max(1, bins_a_place)
        self._every = max(1, int(places / max(_FEWEST_PLACES, self._sampled / self._n_patches**2)))
        self._sampler = sampler_of(self._every)
        self._enough = min(max(1, tally.size // 4), 100_000)
        room = sizes.max() * (min(ceil(bins_a_place), patch.n_bins.max()) + 1)
        self._hits = np.empty((self._enough + room, 3 + len(tally.ranking.detectors)))
        self._places = np.empty((_PLACES + rows.cells_y * (_CHUNK // LANES + 2), 3), np.int64)

    def _floors(self) -> tuple[Floors, float]:
        """With the least sum2F that any of them allows in this patch."""
        tally, slots, (statistic, tie_freq) = self._tally, self._tally.slots, self._tally.floor
        if tally.peaks is not self._peaks:
            needs = tally.ranking.needs(slots.heights(tally.peaks))
            sum2f, excess = (one.reshape(-1, FREQ_SLOTS) for one in needs)
            self._peaks, self._slot_floors = tally.peaks, (np.maximum(sum2f, tally.least_peak), excess)
        limits = *tally.ranking.needs(statistic), np.inf if tally.ranking.detectors else tie_freq
        floor, least_excess, tie_freq = map(float, limits)
        floors = Floors(
            floor, tie_freq, least_excess, float(slots.freq.low), float(slots.per_hertz), *self._slot_floors
        )
        return floors, min(floor, float(floors.slot_sum2f[self._slots_met].min()))

    def _offer(self, count: int) -> None:
        hits = self._hits[:count]
        self._tally.offer(self._patch.templates(hits[:, 0].astype(int), hits[:, 1]), hits[:, 2:])

    def scan(self, cubes: NDArray, block: Block) -> None:
        """Search a block of the patch. `cubes` has shape (channel, x, y, frequency)."""
        rows, ranking, found = self._rows, self._tally.ranking, 0
        low, second = ranking.histogram_edges[:2].tolist()
        first = int((block.low - block.origin) / block.dfreq - 0.01) // LANES * LANES
        stop = LANES * ceil(((block.high - block.origin) / block.dfreq + 0.01) / LANES)
        noise, (floors, lowest) = background(cubes[0], ranking.n_segments), self._floors()
        bars = noise + np.float32(least_level(lowest, ranking.n_segments))
        for node in range(first, stop, _CHUNK):
            nodes, plane = (node, min(stop, node + _CHUNK)), 0
            while plane * rows.cells_y < rows.starts.size - 1:
                plane, count = screen(cubes[0], rows, plane, nodes, bars, midway_weights(), self._sampler, self._places)
                places = self._places[:count]
                while len(places):
                    tallies = (low, 1 / (second - low)), self._counts, self._every == 1, self._hits, found, self._enough
                    done, found = _scan(cubes, rows, block, places, bars, floors, lowest, self._slot_rows, *tallies)
                    places = places[done:]
                    if found >= self._enough:
                        self._offer(found)
                        found, (floors, lowest) = 0, self._floors()
                        bars = noise + np.float32(least_level(lowest, ranking.n_segments))
        if found:
            self._offer(found)

    def end(self) -> None:
        """Add the patch's sample to the histogram, scaled up to all of its templates."""
        total, sample = self._patch.n_templates, np.cumsum(self._counts)
        if not sample[-1] or (self._every == 1 and sample[-1] != total):
            raise AssertionError(f"the scan met {sample[-1]} of a patch's {total} templates")
        self._tally.histogram += np.diff(np.round(sample * (total / sample[-1])).astype(np.int64), prepend=0)
