"""Each SFT's broadband noise power, and the SFTs that gating has left empty or nearly so.

A "level" here is the mean noise power in one bin, in the squared units of the SFTs.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

# The numbers in this file are choices, unless a derivation is given.
# An SFT is compared with the median of this many SFTs around it.
_NEIGHBOURS = 41
# An SFT is nearly empty below this share of its neighbours' level.
_EMPTY_SHARE = 0.4
# In a long run of such SFTs the neighbours are empty too. There, the share is of the detector's typical level.
_LONG_RUN_SHARE = 1e-3
# The quick test takes about this many bins, which give the level to about 13%. To allow for that, it passes an SFT only
# above these larger shares of its neighbours' level and of the typical level.
_QUICK_BINS = 96
_QUICK_EMPTY_SHARE = 0.55
_QUICK_LONG_RUN_SHARE = 0.1
# An SFT with this many times the amplitude of the others has a millionth of their weight.
_STAND_IN_AMPLITUDE = 1e3


def typical_size(data: NDArray) -> float:
    """A unit for SFT bins, shape (SFTs, bins), since the square of a strain underflows single precision."""
    few_bins = data[:, :: data.shape[1] // 8 + 1]
    return max(float(np.abs(few_bins).mean()), 1e-30)


def noise_power(power: NDArray, axis: int) -> NDArray:
    """The mean power of the noise along an axis, from the mean logarithm, which a few loud bins hardly move.

    For Gaussian noise, the mean logarithm of the power lies Euler's constant below the logarithm of its mean.
    """
    if not power.all():
        instead_of_zero = 1e-3 * power.mean(axis=axis, keepdims=True) + 1e-30
        power = np.where(power > 0, power, instead_of_zero)
    return np.exp(np.log(power).mean(axis=axis).astype(float) + np.euler_gamma)


def usual_power(levels: NDArray) -> NDArray:
    """For SFTs in order of time, the median of the levels around each SFT."""
    odd_size = levels.size | 1
    return median_filter(levels, min(_NEIGHBOURS, odd_size), mode="mirror")


def sft_levels(data: NDArray, taper: float) -> NDArray:
    """The level of each SFT in `data`, shape (SFTs, bins), without the leakage of loud lines. 0 for an SFT of zeros."""
    unit = typical_size(data)
    scaled = data * np.float32(1 / unit)
    levels = noise_power(np.abs(scaled) ** 2, axis=1)
    if taper < 0.5:
        # This sum of neighbouring bins applies a Hann window, which stops leakage. It has 4 + 1 + 1 times the noise.
        hann = 2 * scaled[:, 1:-1] - scaled[:, 2:] - scaled[:, :-2]
        levels = np.minimum(levels, noise_power(np.abs(hann) ** 2, axis=1) / 6)
    return np.where(data.any(axis=1), levels * unit**2, 0)


def find_empty(data: NDArray, taper: float, typical: float) -> NDArray:
    """Which SFTs, in order of time, hold far less noise than their neighbours and than the `typical` level."""
    if _surely_none_empty(data, typical or 1):
        return np.zeros(len(data), bool)
    levels = sft_levels(data, taper)
    empty = levels < _LONG_RUN_SHARE * typical
    if not empty.all():
        others = levels[~empty]
        empty[~empty] = others < _EMPTY_SHARE * np.minimum(typical, usual_power(others))
    return empty


def _surely_none_empty(data: NDArray, typical: float) -> bool:
    """A quick test on a few bins. Most data has no empty SFT, and this spares it the full one."""
    amplitudes = np.abs(data[:, :: max(1, data.shape[1] // _QUICK_BINS)])
    # A small offset keeps the logarithm of a zero finite.
    amplitudes += np.float32(3e-5 * np.sqrt(typical))
    mean_log = np.log(amplitudes, out=amplitudes).mean(axis=1, dtype=float)
    shares = np.exp(2 * mean_log + np.euler_gamma) / typical
    return bool(np.all(shares > np.maximum(_QUICK_LONG_RUN_SHARE, _QUICK_EMPTY_SHARE * usual_power(shares))))


def leave_out(data: NDArray, empty: NDArray, times: NDArray, typical: float) -> None:
    """Give the `empty` SFTs no weight beside SFTs of the `typical` level, in place.

    LAL takes no weights from outside, so they are filled with noise that is loud enough to count for nothing. Each
    SFT's start time seeds its noise.
    """
    for row in np.flatnonzero(empty):
        noise = np.random.default_rng(times[row]).standard_normal(2 * data.shape[1]).view(complex)
        data[row] = _STAND_IN_AMPLITUDE * np.sqrt(typical) * noise
