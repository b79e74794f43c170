"""Whitening and noise weights, defined exactly as LAL's F-statistic defines them."""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData, SegmentBins
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, keep_if_below, larger, load, smaller, splat, store
from bwdask.search.fields import level_of


@kernel
def running_median(power: NDArray, window: int) -> NDArray:
    """The median of each run of `window` columns, for each row of a float32 array.

    Eight rows advance together, each keeping its window sorted without a branch.
    """
    n_rows, n_columns = power.shape
    medians = np.empty((n_rows, n_columns - window + 1), np.float32)
    columns = np.zeros((n_columns, LANES), np.float32)
    ranked = np.empty((window + 1, LANES), np.float32)
    for first in range(0, n_rows, LANES):
        count = min(LANES, n_rows - first)
        for row in range(count):
            for j in range(n_columns):
                columns[j, row] = power[first + row, j]
        ranked[:] = np.inf
        for j in range(n_columns):
            entering = load(columns, j * LANES)
            leaving = load(columns, (j - window) * LANES) if j >= window else splat(np.inf)
            below, current = splat(-np.inf), load(ranked, 0)
            for i in range(min(window, j + 1)):
                above = load(ranked, (i + 1) * LANES)
                remaining = keep_if_below(current, leaving, above)
                store(ranked, i * LANES, larger(below, smaller(remaining, entering)))
                below, current = remaining, above
            if j >= window - 1:
                for row in range(count):
                    medians[first + row, j - window + 1] = ranked[window // 2, row]
    return medians


@kernel
def _divide_by_floor(pairs: NDArray, scale: float, window: int, first: int, count: int) -> tuple[NDArray, NDArray]:
    """`count` bins from `first`, as pairs of floats, over the root of their running median; and each SFT's mean one.

    As in LAL, the last bin is left out. `scale` comes first, since the square of a strain underflows single precision.
    """
    n_rows, factor = pairs.shape[0], np.float32(scale)
    power = np.empty((n_rows, pairs.shape[1] // 2 - 1), np.float32)
    for row in range(n_rows):
        bins, own = pairs[row], power[row]
        for j in range(own.size):
            real, imaginary = bins[2 * j] * factor, bins[2 * j + 1] * factor
            own[j] = real * real + imaginary * imaginary
    medians = running_median(power, window)
    whitened, means = np.empty((n_rows, 2 * count), np.float32), np.empty(n_rows)
    for row in range(n_rows):
        bins, floor, own = pairs[row, 2 * first :], medians[row, 1:], whitened[row]
        for j in range(count):
            gain = factor / np.sqrt(floor[j])
            own[2 * j], own[2 * j + 1] = bins[2 * j] * gain, bins[2 * j + 1] * gain
        means[row] = medians[row].sum() / medians.shape[1]
    return whitened, means


def whiten(band: BandData, bins: SegmentBins) -> list[tuple[NDArray, NDArray]]:
    """For each track, the searched bins scaled to unit mean noise power, and each SFT's weight, 1 / S_n (Hz)."""
    dataset, whitened = band.dataset, []
    window, wing = dataset.median_window, dataset.median_wing
    for states, data in zip(bins.segment.detector_states, bins.data, strict=True):
        if (assumed := band.search.data.assume_sqrt_sn) is not None:
            level = level_of(assumed, states.detector)
            scaled = data * np.float32(1 / (level * np.sqrt(dataset.tsft / 2)))
            whitened.append((scaled, np.full(len(states), level**-2.0)))
            continue
        unit, pairs = float(np.median(np.abs(data[:: len(data) // 4 + 1]))), np.ascontiguousarray(data).view(np.float32)
        scaled, medians = _divide_by_floor(pairs, 1 / unit, window, wing, len(bins.searched))
        median_over_mean = np.sum((-1.0) ** np.arange(window) / np.arange(1, window + 1))
        scaled *= np.float32(np.sqrt(median_over_mean))
        whitened.append((scaled.view(np.complex64), dataset.tsft * median_over_mean / (2 * unit**2 * medians)))
    return whitened
