"""Stage 6: go through every template of a patch, and feed the toplist and the histogram.

The values are those of equation (9) in docs/method.md, from `interpolation.py`.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.interpolation import Rows, fill_plane, fill_row
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, any_reaches, fma, larger, load, nearest, smaller, splat, store_truncated
from bwdask.toplist.ranking import HISTOGRAM_BINS
from bwdask.toplist.slots import FREQ_SLOTS
from bwdask.toplist.tally import Tally

_CHUNK = 512
_PAIR_STRIDE = HISTOGRAM_BINS + 16
_NO_TEMPLATE = -np.inf


class SlotFloors(NamedTuple):
    """What a template needs to become its slot's peak: `network` and `excess`, shape (asini slots, FREQ_SLOTS).

    `of_row` has each row's slot in asini, and `lowest` the least `network` in each. The slots start at `freq`.
    """

    of_row: NDArray
    freq: float
    per_hertz: float
    lowest: NDArray
    network: NDArray
    excess: NDArray


@inline
def _blank(rows: Rows, row: int, node: int, wanted: int, count: int, values: NDArray) -> int:
    """Mark the values that are at no template of this row and chunk, and count them."""
    up, down, blanked = rows.up, rows.down, 0
    start = rows.first[row] - node * up
    stop = min(wanted * up, start + (rows.n_bins[row] - 1) * down + 1)
    for u in range(up):
        low, high = min(count, max(0, (start - u + up - 1) // up)), max(0, (stop - u + up - 1) // up)
        high = max(low, high)
        for j in range(low):
            values[u * count + j] = _NO_TEMPLATE
        for j in range(high, count):
            values[u * count + j] = _NO_TEMPLATE
        blanked += count - (high - low)
        for skip in range(1, down):
            for j in range(low + (start + skip - low) % down, high, down):
                values[np.uint64(j)] = _NO_TEMPLATE
                blanked += 1
    return blanked


@inline
def _count_pairs(values: NDArray, size: int, scale: float, shift: float, codes: NDArray, pairs: NDArray) -> object:
    """Count values two at a time in a table of pairs of bins, which halves the scalar work. Returns the largest."""
    half, top, peak = size // 2, splat(HISTOGRAM_BINS - 1), splat(_NO_TEMPLATE)
    for j in range(0, half, LANES):
        one, other = load(values, j), load(values, half + j)
        peak = larger(peak, larger(one, other))
        major = nearest(larger(smaller(fma(one, splat(scale), splat(shift)), top), splat(0)))
        minor = nearest(larger(smaller(fma(other, splat(scale), splat(shift)), top), splat(0)))
        store_truncated(codes, j, fma(major, splat(_PAIR_STRIDE), minor))
    for j in range(0, half, LANES):
        for k in range(LANES):
            pairs[codes[np.uint64(j + k)]] += np.uint32(1)
    return peak


@kernel
def _scan(
    cubes: NDArray,
    rows: Rows,
    row: int,
    node: int,
    column: int,
    wanted: int,
    limits: NDArray,
    slots: SlotFloors,
    pairs: NDArray,
    hits: NDArray,
) -> tuple[int, int, int]:
    """Search `wanted` node frequencies, from `node`, which is at `column` of the cubes, starting with `row`.

    `limits` holds the histogram's scale and shift, the least sum2F worth keeping, the highest frequency worth
    keeping at exactly that, and the least excess over any one detector. Each hit is its row, bin and sums.
    Stops early when `hits` may overflow. Returns the next row, the hits, and the blanks counted in the lowest bin.
    """
    channels, count = cubes.shape[0], 16 * ((wanted + 15) // 16)
    size, floor = rows.up * count, limits[2]
    planes = np.empty((channels, cubes.shape[2], count + 16), np.float32)
    line, values = np.empty(count + 16, np.float32), np.empty((channels, size), np.float32)
    codes, network = np.empty(size // 2, np.uint32), values[0]
    found, blanks, filled, current = 0, 0, 0, (-1, -1)
    while row < rows.first.size and found + size <= hits.shape[0]:
        if (rows.x[row, 0], rows.x[row, 1]) != current:
            fill_plane(cubes[0], rows, row, column, count, planes[0])
            filled, current = 1, (rows.x[row, 0], rows.x[row, 1])
        fill_row(planes[0], rows, row, count, line, network)
        blanks += _blank(rows, row, node, wanted, count, network)
        slot_row = slots.of_row[row]
        lowest = min(floor, slots.lowest[slot_row])
        if any_reaches(_count_pairs(network, size, limits[0], limits[1], codes, pairs), splat(lowest)):
            for channel in range(1, channels):
                if filled < channels:
                    fill_plane(cubes[channel], rows, row, column, count, planes[channel])
                fill_row(planes[channel], rows, row, count, line, values[channel])
            filled = channels
            for j in range(size):
                if network[j] < lowest or network[j] == _NO_TEMPLATE:
                    continue
                excess = np.inf
                for channel in range(1, channels):
                    excess = min(excess, network[j] - values[channel, j])
                bin_ = ((node + j % count) * rows.up + j // count - rows.first[row]) // rows.down
                freq = rows.freq[row] + bin_ * rows.dfreq
                slot = slot_row, int(min(max((freq - slots.freq) * slots.per_hertz, 0), FREQ_SLOTS - 1))
                ranks = excess >= limits[4] and (network[j] > floor or (network[j] == floor and freq <= limits[3]))
                if ranks or (network[j] >= slots.network[slot] and excess >= slots.excess[slot]):
                    hits[found, 0], hits[found, 1] = row, bin_
                    for channel in range(channels):
                        hits[found, 2 + channel] = values[channel, j]
                    found += 1
        row += 1
    return row, found, blanks


class Scanner:
    """Feeds a tally from blocks of nodes. Call `flush` at the end."""

    def __init__(self, tally: Tally) -> None:
        self._tally = tally
        self._pairs = np.zeros(HISTOGRAM_BINS * _PAIR_STRIDE, np.uint32)
        self._unflushed = 0
        self._peaks: NDArray | None = None

    def _limits(self) -> NDArray:
        ranking = self._tally.ranking
        low, second = ranking.histogram_edges[:2]
        statistic, tie_freq = self._tally.floor
        floor, excess = ranking.needs(statistic)
        tie_freq = np.inf if ranking.detectors else tie_freq
        return np.array([1 / (second - low), -low / (second - low) - 0.5, floor, tie_freq, excess])

    def _slot_floors(self, of_row: NDArray) -> SlotFloors:
        tally, slots = self._tally, self._tally.slots
        if tally.peaks is not self._peaks:
            needs = tally.ranking.needs(slots.heights(tally.peaks))
            network, excess = (one.reshape(-1, FREQ_SLOTS) for one in needs)
            network = np.maximum(network, tally.least_peak)
            self._peaks, self._floors = tally.peaks, (network.min(axis=1), network, excess)
        return SlotFloors(of_row, float(slots.freq.low), slots.per_hertz, *self._floors)

    def scan(self, cubes: NDArray, patch: Sheet, rows: Rows, nodes: range, column: int) -> None:
        """Search some node frequencies, the first at `column` of `cubes` (channel, x, y, frequency)."""
        chunk = max(16, min(_CHUNK, 2**31 // (len(patch) * rows.up)) // 16 * 16)
        hits = np.empty((rows.up * chunk + min(self._tally.size, 100_000), 2 + len(cubes)))
        of_row = self._tally.slots.asini_slots(patch.asini)
        for node in nodes[::chunk]:
            wanted, row = min(chunk, nodes.stop - node), 0
            if self._unflushed + len(patch) * rows.up * chunk >= 2**32:
                self.flush()
            self._unflushed += len(patch) * rows.up * chunk
            while row < len(patch):
                place = column + node - nodes.start
                floors = self._limits(), self._slot_floors(of_row)
                row, found, blanks = _scan(cubes, rows, row, node, place, wanted, *floors, self._pairs, hits)
                self._tally.histogram[0] -= blanks
                if found:
                    self._tally.offer(patch.templates(hits[:found, 0].astype(int), hits[:found, 1]), hits[:found, 2:])

    def flush(self) -> None:
        table = self._pairs.reshape(HISTOGRAM_BINS, _PAIR_STRIDE)[:, :HISTOGRAM_BINS]
        self._tally.histogram += table.sum(axis=0, dtype=np.int64) + table.sum(axis=1, dtype=np.int64)
        self._pairs[:], self._unflushed = 0, 0
