"""The scan's kernel: equation (9) of docs/method.md at every template of some voxels.

A *hit* is a template that is loud enough to be offered to the tally. `scan.py` runs this kernel, and offers the hits.
"""

from math import ceil
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.interpolation import LINE, Rows, fill_line, may_reach, value_at
from bwdask.engines.fast.screen import FOR_ROW, SAMPLED
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, load
from bwdask.toplist.ranking import HISTOGRAM_BINS
from bwdask.toplist.slots import FREQ_SLOTS

# The columns of the array of hits: the row in the patch, the bin in that row, and then each channel's sum2F.
HIT_ROW = 0
HIT_BIN = 1
HIT_SCORES = 2


class SubBand(NamedTuple):
    """A cube's frequencies are `dfreq` Hz apart from `origin` Hz. It serves templates from `low` to below `high` Hz."""

    origin: float
    dfreq: float
    low: float
    high: float


class Floors(NamedTuple):
    """What a template needs to be a hit. Its excess is the least amount by which the network beats a detector.

    Attributes
    ----------
    lowest
        The least sum2F that any of the other floors allows in this patch.
    sum2f, tie_freq, excess
        For the toplist: more than this sum2F, or just this sum2F at up to `tie_freq` Hz; and this excess.
    slot_sum2f, slot_excess
        For the peak of each slot; shape (asini slots, frequency slots).
    asini_slots
        The asini slot of each of the `Rows`.
    lowest_freq, slots_per_hertz
        Where the frequency slots lie.
    """

    lowest: float
    sum2f: float
    tie_freq: float
    excess: float
    slot_sum2f: NDArray
    slot_excess: NDArray
    asini_slots: NDArray
    lowest_freq: float
    slots_per_hertz: float


class Histogram(NamedTuple):
    """The `counts` of sum2F, in bins that start at `first_edge`, with `bins_per_unit` to each unit of sum2F.

    If it `is_complete`, the screen samples every voxel, and every template is counted. Those voxels then give the hits
    too. Otherwise one row of each sampled voxel is counted, and only the loud voxels give hits.
    """

    counts: NDArray
    first_edge: float
    bins_per_unit: float
    is_complete: bool


@inline
def _count(histogram: Histogram, sum2f: float) -> None:
    position = (sum2f - histogram.first_edge) * histogram.bins_per_unit
    histogram.counts[int(min(max(position, 0), HISTOGRAM_BINS - 1))] += 1


@inline
def _is_hit(floors: Floors, row: int, freq: float, sum2f: float, excess: float) -> bool:
    beats_toplist = sum2f > floors.sum2f or (sum2f == floors.sum2f and freq <= floors.tie_freq)
    freq_slot = int(min(max((freq - floors.lowest_freq) * floors.slots_per_hertz, 0), FREQ_SLOTS - 1))
    slot = floors.asini_slots[row], freq_slot
    may_be_peak = sum2f >= floors.slot_sum2f[slot] and excess >= floors.slot_excess[slot]
    return (beats_toplist and excess >= floors.excess) or may_be_peak


@inline
def _bins_in_voxel(rows: Rows, row: int, sub_band: SubBand, first_freq: int, start: float, step: float) -> range:
    """The bins of a row that lie in both the sub-band and a voxel. Bin b is at the cube's frequency start + b step."""
    bins_per_hertz = 1 / rows.dfreq
    bins_per_step = 1 / step
    first_in_sub_band = ceil((sub_band.low - rows.freq[row]) * bins_per_hertz)
    stop_in_sub_band = ceil((sub_band.high - rows.freq[row]) * bins_per_hertz)
    first_in_voxel = ceil((first_freq - start) * bins_per_step)
    stop_in_voxel = ceil((first_freq + LANES - start) * bins_per_step)
    return range(max(0, first_in_sub_band, first_in_voxel), min(rows.n_bins[row], stop_in_sub_band, stop_in_voxel))


@inline
def _scan_row(
    cubes: NDArray,
    rows: Rows,
    row: int,
    sub_band: SubBand,
    first_freq: int,
    is_sampled: bool,
    floors: Floors,
    histogram: Histogram,
    lines: NDArray,
    hits: NDArray,
    n_hits: int,
) -> int:
    """Go through one row's templates in the voxel that starts at `first_freq`. Returns the new number of hits."""
    n_channels, n_x, n_y, n_mirrors, width = cubes.shape
    cube_size = n_x * n_y * n_mirrors * width
    gives_hits = histogram.is_complete or not is_sampled
    start = (rows.freq[row] - sub_band.origin) / sub_band.dfreq
    step = rows.dfreq / sub_band.dfreq
    fill_line(cubes, first_freq, rows, row, lines, 0)
    # Few rows need the detectors' lines, so those are made at the first template that does.
    has_detector_lines = False
    for bin_number in _bins_in_voxel(rows, row, sub_band, first_freq, start, step):
        position = start + bin_number * step - first_freq
        sum2f = value_at(lines, 0, rows.frequency_weights, position)
        if is_sampled:
            _count(histogram, sum2f)
        if not gives_hits or sum2f < floors.lowest:
            continue

        # The template is written as the next hit, and is overwritten if it turns out not to be one.
        hits[n_hits, HIT_ROW] = rows.numbers[row]
        hits[n_hits, HIT_BIN] = bin_number
        hits[n_hits, HIT_SCORES] = sum2f
        excess = np.inf
        for channel in range(1, n_channels):
            if not has_detector_lines:
                fill_line(cubes, first_freq + channel * cube_size, rows, row, lines, LINE * channel)
            hits[n_hits, HIT_SCORES + channel] = value_at(lines, LINE * channel, rows.frequency_weights, position)
            excess = min(excess, sum2f - hits[n_hits, HIT_SCORES + channel])
        has_detector_lines = True
        n_hits += _is_hit(floors, row, rows.freq[row] + bin_number * rows.dfreq, sum2f, excess)
    return n_hits


@kernel
def scan_voxels(
    cubes: NDArray,
    rows: Rows,
    sub_band: SubBand,
    voxels: NDArray,
    thresholds: NDArray,
    floors: Floors,
    histogram: Histogram,
    hits: NDArray,
    n_hits: int,
    enough_hits: int,
) -> tuple[int, int]:
    """Scan the voxels that the screen listed, and add their hits after the first `n_hits`, until there are enough.

    `cubes` has a cube for each channel. Returns the number of voxels that are done, and the new number of hits.
    """
    lines = np.empty(LINE * len(cubes), np.float32)
    row_thresholds_at = FOR_ROW * thresholds.shape[1]
    for n_done in range(len(voxels)):
        if n_hits >= enough_hits:
            return n_done, n_hits
        square, first_freq, reason = voxels[n_done]
        is_sampled = reason == SAMPLED
        first_row = rows.square_starts[square]
        stop_row = rows.square_starts[square + 1]
        if is_sampled and not histogram.is_complete:
            # A square's rows are nearly alike, so one of them is sample enough. They take turns along frequency.
            first_row += first_freq // LANES % (stop_row - first_row)
            stop_row = first_row + 1
        row_threshold = load(thresholds, row_thresholds_at + first_freq)
        for row in range(first_row, stop_row):
            if is_sampled or may_reach(cubes, first_freq, rows, row, lines, row_threshold):
                n_hits = _scan_row(
                    cubes, rows, row, sub_band, first_freq, is_sampled, floors, histogram, lines, hits, n_hits
                )
    return len(voxels), n_hits
