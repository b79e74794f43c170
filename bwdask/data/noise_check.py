"""How much noise each detector has, from a glance at a few SFTs, and warnings about levels that cannot be right."""

from math import comb
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.dataset import DataSet
from bwdask.data.sft_files import SftFiles
from bwdask.physics.noise_levels import LOWEST_NOISE, implausible_noise
from bwdask.search.fields import level_of
from bwdask.search.model import Search

# The size of a glance. In Gaussian noise, the median of 6,400 bins gives the level to about 1%.
_SAMPLED_SFTS = 16
_SAMPLED_BINS = 400
# Differences of this order across the bins remove the smooth leakage of signals and lines, and keep the noise.
_DIFFERENCE_ORDER = 6
# The ratios of power below are choices, not tuned.
# The plain median is taken for the noise unless it is this many times the differenced one.
_LEAKAGE_RATIO = 4
# Data holds no noise if differencing leaves less than this share of its power.
_LEAST_NOISE_SHARE = 1e-5
# A floor below `LOWEST_NOISE` is the rounding error of a signal if some bin has this many times its power.
_ROUNDING_RATIO = 1e4
# The range of measured over assumed level that passes without a warning. Too low an assumed level makes false alarms,
# so that side is tighter.
_ASSUMED_RANGE = (0.5, 1.25)


class Glance(NamedTuple):
    """A detector's noise `level` in 1/sqrt(Hz), and whether that is noise at all, and not just a signal's leakage."""

    level: float
    has_noise: bool


def glance(source: SftFiles, detector: str, freq: float) -> Glance:
    """The noise near `freq` (Hz), from a few SFTs. Leakage is smooth from bin to bin, and noise is not."""
    data = _sample(source, detector, freq)
    if not data.size or data.shape[1] <= _DIFFERENCE_ORDER:
        return Glance(0.0, False)
    # A difference of order n multiplies the power of white noise by (2n choose n).
    differences = np.diff(data, _DIFFERENCE_ORDER) / comb(2 * _DIFFERENCE_ORDER, _DIFFERENCE_ORDER) ** 0.5
    total_power = _mean_power(data)
    rough_power = _mean_power(differences)
    total_level = float(np.sqrt(2 * total_power / source.tsft))
    rough_level = float(np.sqrt(2 * rough_power / source.tsft))
    is_rounding = rough_level < LOWEST_NOISE and np.abs(data).max() ** 2 > _ROUNDING_RATIO * rough_power
    level = total_level if total_power < _LEAKAGE_RATIO * rough_power else rough_level
    return Glance(level, has_noise=bool(rough_power > _LEAST_NOISE_SHARE * total_power and not is_rounding))


def _sample(source: SftFiles, detector: str, freq: float) -> NDArray:
    """The bins nearest to `freq` (Hz) of SFTs from all over the data, without SFTs that are empty or not finite."""
    centre = round(freq * source.tsft)
    strips = source.strips_of(detector)
    distances = [max(strip.bins.start - centre, centre - strip.bins.stop + 1) for strip in strips]
    strip = strips[np.argmin(distances)]
    first = max(strip.bins.start, min(centre - _SAMPLED_BINS // 2, strip.bins.stop - _SAMPLED_BINS))
    bins = range(first, min(strip.bins.stop, first + _SAMPLED_BINS))
    times = strip.times[:: len(strip.times) // _SAMPLED_SFTS + 1]
    data = source.read(detector, times, bins).astype(complex)
    return data[np.isfinite(data).all(axis=1) & data.any(axis=1)]


def _mean_power(values: NDArray) -> float:
    """The mean power of Gaussian noise, from the median, which loud bins hardly move."""
    return np.median(np.abs(values) ** 2) / np.log(2)


def _noise_in_data(dataset: DataSet, detector: str, freq: float) -> Glance:
    if isinstance(dataset.source, SftFiles):
        return glance(dataset.source, detector, freq)
    level = level_of(dataset.source.settings.sqrt_sn, detector)
    return Glance(level, has_noise=level > 0)


def detector_levels(search: Search, dataset: DataSet, freq: float | None = None) -> dict[str, float]:
    """The noise level, in 1/sqrt(Hz), by which the F-statistic weights each detector.

    That is `data.assume_sqrt_sn` if it is set. Otherwise it is the simulation's level, or the level of a few SFTs near
    `freq` (Hz; by default the middle of the band). A detector whose SFTs hold no noise gets 0.
    """
    assumed = search.data.assume_sqrt_sn
    if assumed is not None:
        return {detector: level_of(assumed, detector) for detector in dataset.detectors}
    if freq is None:
        freq = search.space.centre("freq")
    levels = {}
    for detector in dataset.detectors:
        noise = _noise_in_data(dataset, detector, freq)
        levels[detector] = noise.level if noise.has_noise else 0.0
    return levels


def noise_warnings(search: Search, dataset: DataSet) -> list[str]:
    """Why the noise in a search's data, or the level that it assumes, may not be what was meant. Reads a few SFTs."""
    warnings = []
    for detector in dataset.detectors:
        noise = _noise_in_data(dataset, detector, search.space.centre("freq"))
        if noise.has_noise:
            warnings.append(_implausible_data(search, dataset, detector, noise.level))
        if search.data.assume_sqrt_sn is not None:
            assumed = level_of(search.data.assume_sqrt_sn, detector)
            warnings.append(_doubt_about_assumed(assumed, noise, detector, search.space.interval("freq").high))
        elif not noise.has_noise:
            warnings.append(
                f"The {detector} SFTs seem to hold no noise. A running median then follows the signal's own "
                "leakage, and sum2F means nothing: set data.assume_sqrt_sn."
            )
    # Detectors that share a level from the search file share its warning.
    return [warning for warning in dict.fromkeys(warnings) if warning]


def _implausible_data(search: Search, dataset: DataSet, detector: str, level: float) -> str | None:
    """A warning if no detector has the noise in the data, whose `level` was taken in the middle of the band."""
    highest_freq = search.space.interval("freq").high
    if not isinstance(dataset.source, SftFiles):
        problem = implausible_noise(level, highest_freq)
        return problem and f"data.simulate.sqrt_sn: {problem}"
    problem = implausible_noise(level, search.space.centre("freq"))
    if not problem:
        # Real detectors are so noisy at low frequencies that a wrong scale may show only at the top of a wide band.
        at_top = glance(dataset.source, detector, highest_freq)
        problem = implausible_noise(at_top.level, highest_freq) if at_top.has_noise else None
    return problem and f"The {detector} SFTs: {problem} Every h0 is in the units of the SFTs."


def _doubt_about_assumed(assumed: float, noise: Glance, detector: str, freq: float) -> str | None:
    """A warning if the `assumed` level is not that of the data or, in data without noise, not any detector's."""
    if not noise.has_noise:
        problem = implausible_noise(assumed, freq)
        return problem and f"data.assume_sqrt_sn: {problem}"
    ratio = noise.level / assumed
    if _ASSUMED_RANGE[0] < ratio < _ASSUMED_RANGE[1]:
        return None
    return (
        f"data.assume_sqrt_sn is {assumed:g}, but the {detector} SFTs hold about {noise.level:.2g}. Noise will then "
        f"give {ratio * ratio:.2g} times the sum2F that thresholds and limits expect of it."
    )
