"""Stage 8: the templates of the places that the screen passes on, for the toplist, the peaks and the histogram.

The values are those of equation (9) in docs/method.md, from `interpolation.py`.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.interpolation import LINE, Rows, fill_line, may_reach, value_at
from bwdask.engines.fast.screen import SAMPLED, background, bars_for, sampler_of, screen
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, load
from bwdask.toplist.ranking import HISTOGRAM_BINS
from bwdask.toplist.slots import FREQ_SLOTS
from bwdask.toplist.tally import Tally

_CHUNK, _PLACES = 512, 1000
# The histogram counts about this many places of a lone tile's first patch, and fewer of others, down to the second.
SAMPLED_PLACES, _FEWEST_PLACES = 100_000, 2000
# A patch with fewer templates than this for each of those is counted whole, and not screened.
_TEMPLATES_A_PLACE = 15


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
    channels = len(cubes)
    lines, step, per_bin = np.empty(LINE * channels, np.float32), rows.dfreq / block.dfreq, 1 / rows.dfreq
    per_node = 1 / step
    for done in range(len(places)):
        if found >= enough:
            return done, found
        cell, node, kind = places[done]
        own_rows, is_counted = range(rows.starts[cell], rows.starts[cell + 1]), kind == SAMPLED
        # A cell's rows are nearly alike, so one of them is sample enough.
        chosen = own_rows.start + node // LANES % len(own_rows)
        for row in range(chosen, chosen + 1) if is_counted and not counts_all else own_rows:
            if not (is_counted or may_reach(cubes, node, rows, row, lines, load(bars, 2 * bars.shape[1] + node))):
                continue
            fill_line(cubes, node, rows, row, lines, 0)
            own, is_filled = rows.freq[row], False
            start = (own - block.origin) / block.dfreq
            first = max(0, ceil((block.low - own) * per_bin), ceil((node - start) * per_node))
            stop = min(rows.n_bins[row], ceil((block.high - own) * per_bin), ceil((node + LANES - start) * per_node))
            for bin_ in range(first, stop):
                position = start + bin_ * step - node
                value = value_at(lines, 0, rows.frequency_weights, position)
                if is_counted:
                    counts[int(min(max((value - edges[0]) * edges[1], 0), HISTOGRAM_BINS - 1))] += 1
                if (is_counted and not counts_all) or value < lowest:
                    continue
                hits[found, 0], hits[found, 1], hits[found, 2], excess = rows.numbers[row], bin_, value, np.inf
                for channel in range(1, channels):
                    if not is_filled:
                        fill_line(cubes, node + channel * cubes[0].size, rows, row, lines, LINE * channel)
                    hits[found, 2 + channel] = value_at(lines, LINE * channel, rows.frequency_weights, position)
                    excess = min(excess, value - hits[found, 2 + channel])
                freq, is_filled = own + bin_ * rows.dfreq, True
                slot = slot_rows[row], int(min(max((freq - floors.freq) * floors.per_hertz, 0), FREQ_SLOTS - 1))
                ranks = value > floors.sum2f or (value == floors.sum2f and freq <= floors.tie_freq)
                is_peak = value >= floors.slot_sum2f[slot] and excess >= floors.slot_excess[slot]
                found += (ranks and excess >= floors.excess) or is_peak
    return len(places), found


def sample_size(first: float, number: int, n_tiles: int) -> float:
    """The places that the histogram counts of the patch with this number, from 1, in one of a band's `n_tiles`."""
    return max(_FEWEST_PLACES, first / number**2 / np.sqrt(n_tiles))


class Scanner:
    """Feeds a tally from the blocks of one patch, and its histogram from about so many `sampled` places."""

    def __init__(self, tally: Tally, patch: Sheet, rows: Rows, node_dfreq: float, sampled: float) -> None:
        self._tally, self._patch, self._rows, self._counts = tally, patch, rows, np.zeros(HISTOGRAM_BINS, np.int64)
        self._peaks: NDArray | None = None
        self._slot_rows = tally.slots.asini_slots(patch.asini[rows.numbers])
        self._slots_met = np.unique(self._slot_rows)
        sizes, bins_a_place = np.diff(rows.starts), LANES * node_dfreq / patch.dfreq
        places = np.count_nonzero(sizes) * patch.n_bins.max() / max(1, bins_a_place)
        self._counts_all = patch.n_templates <= _TEMPLATES_A_PLACE * sampled
        self._sampler = sampler_of(1 if self._counts_all else max(1, int(places / sampled)))
        self._enough = min(max(1, tally.size // 4), 100_000)
        room = sizes.max() * (min(ceil(bins_a_place), patch.n_bins.max()) + 1)
        self._hits = np.empty((self._enough + room, 3 + len(tally.ranking.detectors)))
        self._places = np.empty((_PLACES + 2 * rows.cells_y * _CHUNK // LANES, 3), np.int64)

    def _floors(self) -> tuple[Floors, float]:
        """With the least sum2F that any of them allows in this patch."""
        tally, slots, (statistic, tie_freq) = self._tally, self._tally.slots, self._tally.floor
        if tally.peaks is not self._peaks:
            needs = tally.ranking.screening_bound(slots.heights(tally.peaks))
            sum2f, excess = (one.reshape(-1, FREQ_SLOTS) for one in needs)
            self._peaks, self._slot_floors = tally.peaks, (np.maximum(sum2f, tally.least_peak), excess)
        limits = *tally.ranking.screening_bound(statistic), np.inf if tally.ranking.detectors else tie_freq
        floor, least_excess, tie_freq = map(float, limits)
        floors = Floors(
            floor, tie_freq, least_excess, float(slots.freq.low), float(slots.per_hertz), *self._slot_floors
        )
        return floors, min(floor, float(floors.slot_sum2f[self._slots_met].min()))

    def _bars(self, lowest: float, level: NDArray) -> NDArray:
        """A sample of every place leaves none for the screen to pass on."""
        return bars_for(np.inf if self._counts_all else lowest, level, self._tally.ranking.n_segments)

    def _offer(self, count: int) -> None:
        hits = self._hits[:count]
        self._tally.offer(self._patch.templates(hits[:, 0].astype(int), hits[:, 1]), hits[:, 2:])

    def scan(self, cubes: NDArray, block: Block) -> None:
        """Search a block of the patch. `cubes` has shape (channels, a `Grid`'s)."""
        rows, ranking, found = self._rows, self._tally.ranking, 0
        low, second = ranking.histogram_edges[:2].tolist()
        first = int((block.low - block.origin) / block.dfreq - 0.01) // LANES * LANES
        stop = LANES * ceil(((block.high - block.origin) / block.dfreq + 0.01) / LANES)
        level, (floors, lowest) = background(cubes[0], rows, stop, ranking.n_segments), self._floors()
        bars = self._bars(lowest, level)
        for node in range(first, stop, _CHUNK):
            nodes, plane = (node, min(stop, node + _CHUNK)), 0
            while plane * rows.cells_y < rows.starts.size - 1:
                plane, count = screen(cubes[0], rows, plane, nodes, bars, self._sampler, self._places)
                places = self._places[:count]
                while len(places):
                    tallies = (low, 1 / (second - low)), self._counts, self._counts_all, self._hits, found, self._enough
                    done, found = _scan(cubes, rows, block, places, bars, floors, lowest, self._slot_rows, *tallies)
                    places = places[done:]
                    if found >= self._enough:
                        self._offer(found)
                        found, (floors, lowest) = 0, self._floors()
                        bars = self._bars(lowest, level)
        if found:
            self._offer(found)

    def end(self) -> None:
        """Add the patch's sample to the histogram, scaled up to all of its templates."""
        total, sample = self._patch.n_templates, np.cumsum(self._counts)
        if not sample[-1] or (self._counts_all and sample[-1] != total):
            raise AssertionError(f"the scan met {sample[-1]} of a patch's {total} templates")
        self._tally.histogram += np.diff(np.round(sample * (total / sample[-1])).astype(np.int64), prepend=0)
