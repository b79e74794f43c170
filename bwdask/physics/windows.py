"""SFT windows. Each is a Tukey window, named by the fraction of the SFT that it tapers: 0 for none, 1 for Hann."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

# Windows closer than this are treated as the same.
TAPER_TOLERANCE = 0.02
_SAMPLED_SFTS = 24
# The mean cosine of the phase between neighbouring bins of noise: 0 with no window, and -0.56 with Hann's.
# A taper of 0.25, which loses 9% of a signal's power, gives this.
_WINDOWED_COSINE = -0.14


def tukey(times: NDArray, taper: float) -> NDArray:
    """The window, with a peak of 1, at times in SFT lengths from the SFT's middle."""
    return np.sin(np.pi / 2 * np.clip((1 - 2 * np.abs(times)) / max(taper, 1e-9), 0, 1)) ** 2


def window_response(offsets: NDArray, taper: float) -> NDArray:
    """A steady tone's amplitude `offsets` bins away, relative to its peak, with phases at the SFT's middle."""
    edges = np.pi / 4 * (np.sinc((taper * offsets + 1) / 2) + np.sinc((taper * offsets - 1) / 2)) if taper else 1
    return np.sinc((1 - taper / 2) * offsets) * edges


@cache
def neighbour_correlation(taper: float) -> float:
    """The correlation of the noise in neighbouring bins, with phases at the SFT's middle."""
    times = (np.arange(1000) + 0.5) / 1000 - 0.5
    return float(np.average(np.cos(2 * np.pi * times), weights=tukey(times, taper) ** 2))


def window_efficiency(taper: float) -> float:
    """The share of a signal's power that survives the window."""
    return (1 - taper / 2) ** 2 / (1 - 5 * taper / 8)


def median_window(taper: float) -> int:
    """Bins in the running median. A strong window ties neighbouring bins together, so it needs twice as many."""
    return 201 if taper > 0.5 else 101


def median_wing(window: int) -> int:
    """Bins that a running median of `window` bins needs beyond those searched, on each side; 0 with no median."""
    return window // 2 + 1 if window else 0


def looks_windowed(bins: NDArray) -> bool:
    """Whether SFTs, shape (SFTs, bins), show a strong window. False if they are too few to tell it from glitches."""
    if len(bins) < _SAMPLED_SFTS:
        return False
    sample = bins[:: len(bins) // _SAMPLED_SFTS].astype(complex)
    cosines = np.cos(np.angle(sample[:, 1:] * sample[:, :-1].conj()))
    noise = 1 / np.sqrt(cosines.size)
    return bool(np.median(cosines.mean(axis=1)) < min(_WINDOWED_COSINE, -6 * noise))
