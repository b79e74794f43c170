"""SFT windows. Each is a Tukey window, named by the fraction of the SFT that it tapers: 0 for none, 1 for Hann."""

import numpy as np
from numpy.typing import NDArray

# Windows closer than this are treated as the same.
TAPER_TOLERANCE = 0.02
_SAMPLED_SFTS = 24
# The mean cosine of the phase between neighbouring bins of noise: 0 with no window, and -0.56 with Hann's.
# A taper of 0.25, which loses 9% of a signal's power, gives this.
_WINDOWED_COSINE = -0.14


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
