"""Glitches: bursts of noise that are too narrow in frequency to lower their SFT's weight."""

from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import gammainccinv

# The power is averaged over groups of this many bins.
_WIDTHS = (2, 8, 32)
# The probability that Gaussian noise makes one group of one SFT count as loud.
_FALSE_ALARM = 1e-8
# A loud group is compared with the SFTs at these distances in time.
_NEIGHBOURS = np.arange(-5, 6)
# In those SFTs, the loudest group within this many bins counts. A signal moves by at most a bin from one SFT to the
# next, so it stays within that reach.
_REACH = 8
# A glitch has more than this many times the excess power that is usual in the neighbouring SFTs.
_CONTRAST = 4.0


def glitch_gains(power: NDArray, independent: float) -> tuple[NDArray, NDArray]:
    """The indices of the SFTs with a glitch, and the factors, shape (bins, those SFTs), that bring it to the noise.

    `power`, shape (bins, SFTs), has a mean of 1 in noise. `independent` is the number of independent values for each
    bin, which a window brings below 1.
    """
    in_glitch = np.zeros(power.shape, bool)
    for width in _WIDTHS:
        groups, sfts = _find_glitches(power, width, independent)
        in_glitch[width * groups[:, None] + np.arange(width), sfts[:, None]] = True
    glitched = np.flatnonzero(in_glitch.any(axis=0))
    # Each bin of a glitch, and two more on each side, is divided by the rms of the three bins about it.
    is_scaled = maximum_filter1d(in_glitch[:, glitched], 5, axis=0)
    local_power = np.maximum(1, uniform_filter1d(power[:, glitched], 3, axis=0))
    return glitched, np.where(is_scaled, local_power**-0.5, 1).astype(np.float32)


def _find_glitches(power: NDArray, width: int, independent: float) -> tuple[NDArray, NDArray]:
    """The index of the group of `width` bins, and that of the SFT, for each glitch.

    A glitch is loud in one SFT or a few. A signal or a line would also be loud in most of the SFTs around.
    """
    n_bins, n_sfts = power.shape
    n_groups = n_bins // width
    means = power[: n_groups * width].reshape(-1, width, n_sfts).mean(axis=1)
    n_independent = max(1, width * independent)
    groups, sfts = np.nonzero(means > gammainccinv(n_independent, _FALSE_ALARM) / n_independent)
    if not sfts.size:
        return groups, sfts
    loudest_nearby = maximum_filter1d(means, 2 * ceil(_REACH / width) + 1, axis=0)
    neighbours = _reflected(sfts[:, None] + _NEIGHBOURS, n_sfts)
    usual = np.median(loudest_nearby[groups[:, None], neighbours], axis=1)
    is_glitch = means[groups, sfts] - 1 > _CONTRAST * (usual - 1)
    return groups[is_glitch], sfts[is_glitch]


def _reflected(indices: NDArray, size: int) -> NDArray:
    """The indices, with those beyond either end of an axis of this size mirrored back into it."""
    last = size - 1
    within_period = np.abs(indices) % max(1, 2 * last)
    return last - np.abs(last - within_period)
