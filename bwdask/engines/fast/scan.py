"""Stage 6: interpolate the nodes to every lattice template, and feed the toplist and the histogram."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import j0

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import NODE_OVERSAMPLING, TAPS, Layout
from bwdask.engines.ranking import HISTOGRAM_BINS, transition_scale
from bwdask.engines.tally import Tally
from bwdask.simd import (
    LANES,
    any_reaches,
    fma,
    inline,
    kernel,
    larger,
    load,
    load_splat,
    nearest,
    smaller,
    splat,
    store,
    store_truncated,
)

_PHASES = 1024
_CHUNK = 512
_PAIR_STRIDE = HISTOGRAM_BINS + 16
_NO_TEMPLATE = -np.inf


def _best_weights(covariance: Callable[[NDArray], NDArray]) -> NDArray:
    """The least-squares weights of eight nodes, at each fraction of a step past the fourth; they sum to 1."""
    taps, positions = np.arange(TAPS), TAPS // 2 - 1 + np.arange(_PHASES + 1) / _PHASES
    system = np.ones((TAPS + 1, TAPS + 1))
    system[:TAPS, :TAPS], system[TAPS, TAPS] = covariance(taps[:, None] - taps) + 1e-7 * np.eye(TAPS), 0
    targets = np.vstack([covariance(taps[:, None] - positions), np.ones(positions.size)])
    return np.ascontiguousarray(np.linalg.solve(system, targets)[:TAPS].T, np.float32)


@cache
def _orbit_weights() -> NDArray:
    return _best_weights(lambda steps: j0(steps * np.pi / (2 * NODE_OVERSAMPLING)) ** 2)


@lru_cache(maxsize=16)
def _frequency_weights(resolutions_per_step: float) -> NDArray:
    return _best_weights(lambda steps: np.sinc(steps * resolutions_per_step) ** 2)


class Rows(NamedTuple):
    """Where a patch's rows lie among the nodes.

    `x` and `y` hold, for each row, the first of eight nodes and the row of weights. In frequency there are
    `up` fine steps to a node step, and a row's templates lie `first + fraction + down * range(n_bins)` of
    them above the patch's lowest frequency. `x_step` and `y_step` are 0 along an axis with a single node.
    """

    x: NDArray
    y: NDArray
    first: NDArray
    fraction: NDArray
    n_bins: NDArray
    freq: NDArray
    dfreq: float
    up: int
    down: int
    x_step: int
    y_step: int
    orbit_weights: NDArray
    frequency_weights: NDArray


def place_rows(layout: Layout, patch: Sheet, x: NDArray, y: NDArray) -> Rows:
    """Locate rows that lie `x` and `y` radians from the anchor."""
    placed = []
    for offsets, count in zip((x, y), layout.nodes, strict=True):
        position = offsets / layout.node_step + (count - 1) / 2 - (TAPS // 2 - 1) if count > 1 else 0 * offsets
        first = np.clip(np.floor(position), 0, max(0, count - TAPS))
        phase = np.round((position - first) * _PHASES)
        if not np.all((phase >= 0) & (phase <= _PHASES)):
            raise AssertionError("a template lies outside its patch's nodes")
        placed.append(np.column_stack([first, phase]).astype(np.int64))
    up, down = layout.ratio
    first, fraction = np.divmod((patch.freq - patch.freq.min()) * down / patch.dfreq, 1)
    weights = _frequency_weights(round(layout.node_dfreq * layout.setting.span, 2))
    x_step, y_step = (int(count > 1) for count in layout.nodes)
    return Rows(
        placed[0], placed[1], first.astype(np.int64), fraction, patch.n_bins.astype(np.int64), patch.freq, patch.dfreq,
        up, down, x_step, y_step, _orbit_weights(), weights,
    )  # fmt: skip


@inline
def _mix(
    source: NDArray, at: int, stride: int, weights: NDArray, phase: int, out: NDArray, to: int, count: int
) -> None:
    """The weighted sum of eight runs of `source`, `stride` apart."""
    row = TAPS * phase
    w0, w1, w2, w3 = (
        load_splat(weights, row),
        load_splat(weights, row + 1),
        load_splat(weights, row + 2),
        load_splat(weights, row + 3),
    )
    w4, w5, w6, w7 = (
        load_splat(weights, row + 4),
        load_splat(weights, row + 5),
        load_splat(weights, row + 6),
        load_splat(weights, row + 7),
    )
    for j in range(at, at + count, LANES):
        even = fma(w2, load(source, j + 2 * stride), w0 * load(source, j))
        odd = fma(w3, load(source, j + 3 * stride), w1 * load(source, j + stride))
        even = fma(w6, load(source, j + 6 * stride), fma(w4, load(source, j + 4 * stride), even))
        odd = fma(w7, load(source, j + 7 * stride), fma(w5, load(source, j + 5 * stride), odd))
        store(out, to + j - at, even + odd)


@kernel
def _fill_plane(cube: NDArray, rows: Rows, row: int, column: int, count: int, plane: NDArray) -> None:
    """Interpolate along x: every y node, at one row's asini."""
    _, n_y, width = cube.shape
    for j in range(n_y if rows.y_step else 1):
        at = (rows.x[row, 0] * n_y + j) * width + column - (TAPS // 2 - 1)
        _mix(
            cube,
            at,
            rows.x_step * n_y * width,
            rows.orbit_weights,
            rows.x[row, 1],
            plane,
            j * plane.shape[1],
            count + TAPS,
        )


@kernel
def _fill_row(plane: NDArray, rows: Rows, row: int, count: int, line: NDArray, values: NDArray) -> None:
    """Interpolate along y, then frequency. values[u * count + j] is at fine step u past node j."""
    width = plane.shape[1]
    _mix(plane, rows.y[row, 0] * width, rows.y_step * width, rows.orbit_weights, rows.y[row, 1], line, 0, count + TAPS)
    for u in range(rows.up):
        phase = int((u + rows.fraction[row]) / rows.up * _PHASES + 0.5)
        _mix(line, 0, 1, rows.frequency_weights, phase, values, u * count, count)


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
            _fill_plane(cubes[0], rows, row, column, count, planes[0])
            filled, current = 1, (rows.x[row, 0], rows.x[row, 1])
        _fill_row(planes[0], rows, row, count, line, network)
        blanks += _blank(rows, row, node, wanted, count, network)
        if any_reaches(_count_pairs(network, size, limits[0], limits[1], codes, pairs), splat(floor)):
            for channel in range(1, channels):
                if filled < channels:
                    _fill_plane(cubes[channel], rows, row, column, count, planes[channel])
                _fill_row(planes[channel], rows, row, count, line, values[channel])
            filled = channels
            for j in range(size):
                if network[j] < floor or network[j] == _NO_TEMPLATE:
                    continue
                excess = np.inf
                for channel in range(1, channels):
                    excess = min(excess, network[j] - values[channel, j])
                bin_ = ((node + j % count) * rows.up + j // count - rows.first[row]) // rows.down
                if excess >= limits[4] and (network[j] > floor or rows.freq[row] + bin_ * rows.dfreq <= limits[3]):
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

    def _limits(self) -> NDArray:
        ranking = self._tally.ranking
        low, second = ranking.histogram_edges[:2]
        floor, tie_freq = self._tally.floor
        excess = -np.inf
        if ranking.detectors:
            # BSGL is at most what any one term of its denominator allows. The slack covers rounding.
            odds, tie_freq = 2 * floor * np.log(10) - 0.01, np.inf
            floor = odds + 2 * (transition_scale(ranking.n_segments) - np.log(2))
            excess = odds - 2 * np.log(2 * len(ranking.detectors))
        return np.array([1 / (second - low), -low / (second - low) - 0.5, floor, tie_freq, excess])

    def scan(self, cubes: NDArray, patch: Sheet, rows: Rows, nodes: range, column: int) -> None:
        """Search some node frequencies, the first at `column` of `cubes` (channel, x, y, frequency)."""
        chunk = max(16, min(_CHUNK, 2**31 // (len(patch) * rows.up)) // 16 * 16)
        hits = np.empty((rows.up * chunk + min(self._tally.size, 100_000), 2 + len(cubes)))
        for node in nodes[::chunk]:
            wanted, row = min(chunk, nodes.stop - node), 0
            if self._unflushed + len(patch) * rows.up * chunk >= 2**32:
                self.flush()
            self._unflushed += len(patch) * rows.up * chunk
            while row < len(patch):
                place = column + node - nodes.start
                row, found, blanks = _scan(cubes, rows, row, node, place, wanted, self._limits(), self._pairs, hits)
                self._tally.histogram[0] -= blanks
                if found:
                    self._tally.offer(patch.templates(hits[:found, 0].astype(int), hits[:found, 1]), hits[:found, 2:])

    def flush(self) -> None:
        table = self._pairs.reshape(HISTOGRAM_BINS, _PAIR_STRIDE)[:, :HISTOGRAM_BINS]
        self._tally.histogram += table.sum(axis=0, dtype=np.int64) + table.sum(axis=1, dtype=np.int64)
        self._pairs[:], self._unflushed = 0, 0
