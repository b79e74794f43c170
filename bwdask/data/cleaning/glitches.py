"""Bursts that are too narrow for an SFT's own noise weight to notice."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.special import gammainccinv

_WIDTHS = (2, 8, 32)
_FALSE_ALARM = 1e-8
_NEIGHBOURS = np.arange(-5, 6)
# A signal moves by at most a bin from one SFT to the next.
_REACH = 8
_CONTRAST = 4.0


def glitch_gains(power: NDArray, independent: float) -> tuple[NDArray, NDArray]:
    """The SFTs with a burst, and the factors, shape (bins, those SFTs), that bring it down to the noise.

    `power`, shape (bins, SFTs), has a mean of 1 in noise, with `independent` values a bin. A burst is loud in
    one SFT or a few, and not near that frequency in most of those around it, as a signal or a line would be.
    """
    n_bins, n_sfts = power.shape
    in_burst = np.zeros(power.shape, bool)
    for width in _WIDTHS:
        starts = np.arange(0, n_bins - width + 1, width)
        means = power[: starts.size * width].reshape(-1, width, n_sfts).mean(axis=1)
        count = max(1, width * independent)
        groups, sfts = np.nonzero(means > gammainccinv(count, _FALSE_ALARM) / count)
        if not sfts.size:
            continue
        nearby = maximum_filter1d(means, 2 * -(-_REACH // width) + 1, axis=0)
        around = n_sfts - 1 - np.abs(n_sfts - 1 - np.abs(sfts[:, None] + _NEIGHBOURS) % max(1, 2 * n_sfts - 2))
        usual = np.median(nearby[groups[:, None], around], axis=1)
        alone = means[groups, sfts] - 1 > _CONTRAST * (usual - 1)
        groups, sfts = groups[alone], sfts[alone]
        in_burst[starts[groups, None] + np.arange(width), sfts[:, None]] = True
    hit = np.flatnonzero(in_burst.any(axis=0))
    local = np.maximum(1, uniform_filter1d(power[:, hit], 3, axis=0))
    return hit, np.where(maximum_filter1d(in_burst[:, hit], 5, axis=0), local**-0.5, 1).astype(np.float32)
