"""Whitening and noise weights, defined exactly as LAL's F-statistic defines them.

The median of a finite window scatters about the true noise level, and dividing by it raises the mean power in noise.
docs/method.md gives the size of that bias in sum2F.
"""

import numpy as np
from numpy.typing import NDArray

from bwdask.data.band import BandData, SegmentBins
from bwdask.data.dataset import DataSet
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, keep_if_below, larger, load, smaller, splat, store
from bwdask.search.fields import level_of


@kernel
def running_median(power: NDArray, window: int) -> NDArray:
    """The median of each run of `window` columns, for each row of a float32 array.

    Eight rows advance together. Each keeps its window sorted, and one pass without a branch takes out the value that
    leaves and puts in the value that enters.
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
            below = splat(-np.inf)
            current = load(ranked, 0)
            for i in range(min(window, j + 1)):
                above = load(ranked, (i + 1) * LANES)
                # The value of rank i once `leaving` is gone. With `entering`, rank i lies between it and `below`.
                remaining = keep_if_below(current, leaving, above)
                store(ranked, i * LANES, larger(below, smaller(remaining, entering)))
                below = remaining
                current = above
            if j >= window - 1:
                for row in range(count):
                    medians[first + row, j - window + 1] = ranked[window // 2, row]
    return medians


@kernel
def _divide_by_median(pairs: NDArray, scale: float, window: int, first: int, count: int) -> tuple[NDArray, NDArray]:
    """Divide `count` bins, from bin `first` on, by the root of their running median. Also give each SFT's mean median.

    `pairs` has the real and imaginary part of each bin, shape (SFTs, 2 * bins), and so has the result. As in LAL, the
    last bin is left out. The bins are multiplied by `scale` first, as the square of a strain underflows float32.
    """
    n_sfts = pairs.shape[0]
    factor = np.float32(scale)
    power = np.empty((n_sfts, pairs.shape[1] // 2 - 1), np.float32)
    for sft in range(n_sfts):
        bins = pairs[sft]
        sft_power = power[sft]
        for j in range(sft_power.size):
            real = bins[2 * j] * factor
            imaginary = bins[2 * j + 1] * factor
            sft_power[j] = real * real + imaginary * imaginary
    medians = running_median(power, window)
    whitened = np.empty((n_sfts, 2 * count), np.float32)
    mean_medians = np.empty(n_sfts)
    for sft in range(n_sfts):
        bins = pairs[sft, 2 * first :]
        floor = medians[sft, 1:]
        result = whitened[sft]
        for j in range(count):
            gain = factor / np.sqrt(floor[j])
            result[2 * j] = bins[2 * j] * gain
            result[2 * j + 1] = bins[2 * j + 1] * gain
        mean_medians[sft] = medians[sft].sum() / medians.shape[1]
    return whitened, mean_medians


def whiten(band: BandData, bins: SegmentBins) -> list[tuple[NDArray, NDArray]]:
    """For each detector of a segment: its searched bins, scaled to a noise power of 1, and its SFTs' weights.

    The bins are complex64, shape (SFTs, searched). A weight is 1 / S_n, in Hz.
    """
    assumed = band.search.data.assume_sqrt_sn
    whitened = []
    for states, data in zip(bins.segment.detector_states, bins.data, strict=True):
        if assumed is None:
            whitened.append(_whiten_by_median(data, len(bins.searched), band.dataset))
        else:
            level = level_of(assumed, states.detector)
            scaled = data * np.float32(1 / (level * np.sqrt(band.dataset.tsft / 2)))
            whitened.append((scaled, np.full(len(states), level**-2.0)))
    return whitened


def _whiten_by_median(data: NDArray, n_searched: int, dataset: DataSet) -> tuple[NDArray, NDArray]:
    window = dataset.median_window
    few_sfts = data[:: len(data) // 4 + 1]
    unit = float(np.median(np.abs(few_sfts)))
    pairs = np.ascontiguousarray(data).view(np.float32)
    scaled, mean_medians = _divide_by_median(pairs, 1 / unit, window, dataset.median_wing, n_searched)
    # The expected median of `window` exponential values of mean 1 is 1 - 1/2 + 1/3 - ..., which tends to ln 2.
    median_over_mean = np.sum((-1.0) ** np.arange(window) / np.arange(1, window + 1))
    scaled *= np.float32(np.sqrt(median_over_mean))
    weights = dataset.tsft * median_over_mean / (2 * unit**2 * mean_medians)
    return scaled.view(np.complex64), weights
