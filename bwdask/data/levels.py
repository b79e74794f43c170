"""Each SFT's broadband noise level, and the SFTs that gating has left empty or nearly so."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

_NEIGHBOURS, _GLANCED_BINS = 41, 96
# An SFT is nearly empty below this share of its neighbours' power or, in a long run of them, of the detector's.
_EMPTY_SHARE, _LONG_RUN_SHARE = 0.4, 1e-3
# An SFT this much louder than the rest has a millionth of their weight.
_STAND_IN = 1e3


def typical_size(data: NDArray) -> float:
    """A unit for SFT bins, shape (SFTs, bins), since the square of a strain underflows single precision."""
    return max(float(np.abs(data[:, :: data.shape[1] // 8 + 1]).mean()), 1e-30)


def noise_power(power: NDArray, axis: int) -> NDArray:
    """The mean power of the noise along an axis, from the mean logarithm, which a few loud bins hardly move."""
    if not power.all():
        power = np.where(power > 0, power, 1e-3 * power.mean(axis=axis, keepdims=True) + 1e-30)
    return np.exp(np.log(power).mean(axis=axis).astype(float) + np.euler_gamma)


def usual_power(levels: NDArray) -> NDArray:
    """For each of some SFTs in order of time, the median level of those around it."""
    return median_filter(levels, min(_NEIGHBOURS, levels.size | 1), mode="mirror")


def sft_levels(data: NDArray, taper: float) -> NDArray:
    """The noise power in a bin of each SFT, shape (SFTs, bins), without the leakage of loud lines."""
    unit = typical_size(data)
    scaled = data * np.float32(1 / unit)
    levels = noise_power(np.abs(scaled) ** 2, axis=1)
    if taper < 0.5:
        hann = 2 * scaled[:, 1:-1] - scaled[:, 2:] - scaled[:, :-2]
        levels = np.minimum(levels, noise_power(np.abs(hann) ** 2, axis=1) / 6)
    return np.where(data.any(axis=1), levels * unit**2, 0)


def find_empty(data: NDArray, taper: float, typical: float) -> NDArray:
    """Which SFTs, in order of time, hold far less noise than those around them and than the detector's `typical`."""
    # Most data has none, and a few of its bins show that cheaply.
    glance = np.abs(data[:, :: max(1, data.shape[1] // _GLANCED_BINS)])
    glance += np.float32(3e-5 * np.sqrt(typical or 1))
    rough = np.exp(2 * np.log(glance, out=glance).mean(axis=1, dtype=float) + np.euler_gamma) / (typical or 1)
    if np.all(rough > np.maximum(0.1, 0.55 * usual_power(rough))):
        return np.zeros(len(data), bool)
    levels = sft_levels(data, taper)
    empty = levels < _LONG_RUN_SHARE * typical
    if not empty.all():
        empty[~empty] = levels[~empty] < _EMPTY_SHARE * np.minimum(typical, usual_power(levels[~empty]))
    return empty


def leave_out(data: NDArray, empty: NDArray, times: NDArray, typical: float) -> None:
    """Give the `empty` SFTs no weight, in place, beside others whose noise power in a bin is `typical`.

    LAL takes no weights from outside, so they become noise that is loud enough to count for nothing.
    """
    for row in np.flatnonzero(empty):
        noise = np.random.default_rng(times[row]).standard_normal(2 * data.shape[1]).view(complex)
        data[row] = _STAND_IN * np.sqrt(typical) * noise
