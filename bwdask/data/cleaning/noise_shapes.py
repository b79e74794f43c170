"""The shape of the noise in a panel: its power in each bin, and how that changes within a stretch.

A stretch is cut in time into *pieces* of about two hours. A *cell* is here one piece by a few neighbouring bins, and
has nothing to do with a cell of the bank.

`power` is a cleaned panel's power, over each SFT's broadband level; shape (SFTs, bins). Each cell is later divided by
the mean of its own values, so its mean power becomes that of white noise, whatever the shape was.
"""

from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter, uniform_filter1d
from scipy.special import gammainccinv

# The finest cell in which the noise is measured, in s and Hz. Its 30 values give the noise to 18%, which costs a
# signal 1 / (4 x 30) of its power.
_PIECE_LENGTH = 7200.0
_CELL_WIDTH = 1 / 240
# A cell is enlarged until it holds at least this many values.
_FEWEST_VALUES = 24
# With fewer values than this, as beside a loud signal, a cell takes its noise from its surroundings.
_FEWEST_LEFT = 8
# A spectrum is uneven if its mean over any run of bins, with one of the `_RUN_LENGTHS`, is too far above its median.
# Noise must give that excess with less than the probability `_UNEVEN_FALSE_ALARM`, and the ratio must be at least
# `_LEAST_UNEVENNESS`.
_RUN_LENGTHS = (1, 4, 16, 64)
_UNEVEN_FALSE_ALARM = 1e-8
_LEAST_UNEVENNESS = 1.02
# Each piece is compared with the whole stretch, over runs of `_CHANGE_WIDTHS` cells. The noise counts as changing where
# steady noise would make a piece so loud with less than the probability `_CHANGE_FALSE_ALARM`. A false alarm costs a
# signal only the 1 / (4 x 30) of its power that measuring in single cells does.
_CHANGE_FALSE_ALARM = 1e-4
_CHANGE_WIDTHS = (1, 5, 25)
# Subtracting a rough line leaves its bin nearly empty. No bin is taken to be quieter than this share of its neighbours.
_LEAST_SHARE = 0.4
_NEIGHBOURING_CELLS = 9


def _rare_excess(n_values: NDArray | float, false_alarm: float) -> NDArray:
    """The factor by which a mean of `n_values` independent powers exceeds its expectation with this probability."""
    count = np.maximum(1, n_values)
    return gammainccinv(count, false_alarm) / count


def is_uneven(spectrum: NDArray, n_sfts: int, independent_share: float) -> bool:
    """Whether the mean power of `n_sfts` SFTs has a feature. `independent_share` allows for the SFTs' window."""
    median = np.median(spectrum)
    for length in _RUN_LENGTHS:
        n_values = n_sfts * max(1, length * independent_share)
        # The median of few SFTs' powers lies below their mean.
        typical = median / _rare_excess(n_sfts, 0.5)
        limit = typical * max(_LEAST_UNEVENNESS, _rare_excess(n_values, _UNEVEN_FALSE_ALARM))
        if uniform_filter1d(spectrum, length).max() > limit:
            return True
    return False


def piece_of_each_sft(n_sfts: int, tsft: float) -> NDArray:
    """Cut a stretch into equal pieces, in each of which the noise is taken as steady. Returns each SFT's piece."""
    cell_bins = max(1, round(_CELL_WIDTH * tsft))
    n_pieces = max(1, int(n_sfts / max(_PIECE_LENGTH / tsft, _FEWEST_VALUES / cell_bins)))
    return np.arange(n_sfts) * n_pieces // n_sfts


def _summed_over_bins(values: NDArray, width: int) -> NDArray:
    return uniform_filter1d(values, width, axis=-1, mode="constant") * width


def _steady_shape(sums: NDArray, counts: NDArray, width: int) -> NDArray:
    """The mean power in each bin over the whole stretch.

    A bin with too few values left takes the lower of the nearest known values on each side. Such a bin holds a signal,
    which too high an estimate of the noise would suppress.
    """
    total = _summed_over_bins(sums.sum(axis=0), width)
    count = _summed_over_bins(counts.sum(axis=0), width)
    known = np.flatnonzero(count > _FEWEST_LEFT - 0.5)
    if not known.size:
        return np.ones(total.size)
    means = total[known] / count[known]
    bins = np.arange(total.size)
    at_or_above = np.minimum(np.searchsorted(known, bins), known.size - 1)
    at_or_below = np.maximum(np.searchsorted(known, bins, side="right") - 1, 0)
    return np.minimum(means[at_or_below], means[at_or_above])


def _where_it_changes(sums: NDArray, counts: NDArray, steady: NDArray, width: int, independent_share: float) -> NDArray:
    """The bins in which some piece of the stretch is significantly louder than the `steady` shape."""
    changes = np.zeros(steady.size, bool)
    for n_cells in _CHANGE_WIDTHS:
        n_bins = n_cells * width
        count = np.rint(_summed_over_bins(counts, n_bins))
        total = _summed_over_bins(sums / steady, n_bins)
        # The quantile is slow to compute, so it is computed once for each different count.
        different_counts, which = np.unique(count, return_inverse=True)
        share = max(1 / n_bins, independent_share)
        excess = _rare_excess(different_counts * share, _CHANGE_FALSE_ALARM)[which].reshape(count.shape)
        is_louder = total > np.maximum(1, count) * excess
        changes |= maximum_filter1d(is_louder.any(axis=0), n_bins + 2 * width)
    return changes


def noise_shape(power: NDArray, usable: NDArray, pieces: NDArray, tsft: float, independent_share: float) -> NDArray:
    """The noise's mean `power` in each of a stretch's `pieces` and bins, from the values that are `usable`."""
    firsts = np.flatnonzero(np.diff(pieces, prepend=-1))
    sums = np.add.reduceat(np.where(usable, power, 0).astype(float), firsts)
    counts = np.add.reduceat(usable.astype(float), firsts)
    # An odd width keeps each cell centred on its bin.
    width = max(round(_CELL_WIDTH * tsft), ceil(_FEWEST_VALUES / len(power))) | 1

    steady = np.maximum(_steady_shape(sums, counts, width), 1e-6)
    shape = np.tile(steady, (firsts.size, 1))
    cell_counts = _summed_over_bins(counts, width)
    is_measured = _where_it_changes(sums, counts, steady, width, independent_share) & (cell_counts > _FEWEST_LEFT - 0.5)
    shape[is_measured] = _summed_over_bins(sums, width)[is_measured] / cell_counts[is_measured]

    # Beside a loud feature the median is raised, so the stretch's own level, 1, bounds the comparison too.
    neighbours = np.minimum(1, median_filter(steady, _NEIGHBOURING_CELLS * width, mode="nearest"))
    return np.maximum(shape, _LEAST_SHARE * neighbours)
