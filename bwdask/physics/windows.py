"""SFT windows. Each is a Tukey window, given by its `taper`: the fraction of the SFT that it tapers.

A taper of 0 is no window, and a taper of 1 is Hann's.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

# Tapers closer than this count as the same window. A taper of 0.02 loses 0.75% of a signal's power.
TAPER_TOLERANCE = 0.02
# `looks_windowed` takes the median over this many SFTs, so that a few glitches cannot sway it. A choice, not tuned.
_SAMPLED_SFTS = 24
# The mean cosine of the phase between neighbouring bins of noise is 0 with no window, and -0.56 with Hann's.
# A taper of 0.25, which loses 9% of a signal's power, gives this value.
_WINDOWED_COSINE = -0.14


def tukey(times: NDArray, taper: float) -> NDArray:
    """The window, with a peak of 1, at `times` that are in SFT lengths from the SFT's middle."""
    rise = np.clip((1 - 2 * np.abs(times)) / max(taper, 1e-9), 0, 1)
    return np.sin(np.pi / 2 * rise) ** 2


def mean_square(taper: float) -> float:
    """The mean of the squared window over the SFT."""
    return 1 - 5 * taper / 8


def window_response(offsets: NDArray, taper: float) -> NDArray:
    """A steady tone's amplitude `offsets` bins away, relative to its peak, with phases at the SFT's middle.

    A Tukey window is a rectangle convolved with half a period of a cosine, so this is the product of their transforms.
    """
    rectangle = np.sinc((1 - taper / 2) * offsets)
    if not taper:
        return rectangle
    half_cosine = np.pi / 4 * (np.sinc((taper * offsets + 1) / 2) + np.sinc((taper * offsets - 1) / 2))
    return rectangle * half_cosine


@cache
def rms_time(taper: float) -> float:
    """The root of the mean squared time from an SFT's middle, in SFT lengths, weighted by the window."""
    times = (np.arange(1000) + 0.5) / 1000 - 0.5
    return float(np.sqrt(np.average(times**2, weights=tukey(times, taper))))


@cache
def neighbour_correlation(taper: float) -> float:
    """The correlation of the noise in neighbouring bins, with phases at the SFT's middle."""
    times = (np.arange(1000) + 0.5) / 1000 - 0.5
    return float(np.average(np.cos(2 * np.pi * times), weights=tukey(times, taper) ** 2))


def window_efficiency(taper: float) -> float:
    """The share of a signal's power that survives the window: the window's squared mean over its mean square."""
    return (1 - taper / 2) ** 2 / mean_square(taper)


def median_window(taper: float) -> int:
    """The number of bins in the running median.

    101 is LAL's default. A strong window ties neighbouring bins together, so it needs twice as many.
    """
    return 201 if taper > 0.5 else 101


def median_wing(window: int) -> int:
    """The bins that a running median of `window` bins needs on each side of those searched; 0 with no median."""
    return window // 2 + 1 if window else 0


def looks_windowed(bins: NDArray) -> bool:
    """Whether SFTs, shape (SFTs, bins), show a strong window. False if they are too few to tell it from glitches."""
    if len(bins) < _SAMPLED_SFTS:
        return False
    sample = bins[:: len(bins) // _SAMPLED_SFTS].astype(complex)
    cosines = np.cos(np.angle(sample[:, 1:] * sample[:, :-1].conj()))
    # With few bins, chance alone could reach the threshold.
    chance_level = 1 / np.sqrt(cosines.size)
    return bool(np.median(cosines.mean(axis=1)) < min(_WINDOWED_COSINE, -6 * chance_level))
