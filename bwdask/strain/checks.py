"""Whether strain can be trusted in the band of the SFTs: its sample rate, and its level."""

import math

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.physics.noise_levels import implausible_noise
from bwdask.strain.transform import Recipe

# Hz. GWOSC makes its 4096 Hz strain with scipy.signal.decimate, whose Chebyshev filter ends at 1638 Hz, which is 0.8
# of the Nyquist frequency. It leaves 0.995 of a signal's amplitude at 1630 Hz, 0.974 at 1650 Hz and 0.79 at 1699 Hz.
_TOP_OF_4096_HZ = 1630
# The median of this many bins gives the noise level to about 2%.
_BINS_FOR_A_LEVEL = 1024


def highest_sound_frequency(rate: int) -> float:
    """Return the frequency (Hz) up to which strain that was downsampled to `rate` Hz keeps its amplitude."""
    return _TOP_OF_4096_HZ * rate / 4096


def require_fast_enough(name: str, rate: int, recipe: Recipe) -> None:
    """Refuse the file `name` if the band reaches past its Nyquist frequency."""
    if recipe.band[1] > rate / 2:
        raise InputError(
            f"{name} is sampled at {rate} Hz, so it holds nothing above {rate / 2:g} Hz, but the band reaches "
            f"{recipe.band[1]:g} Hz. Lower the band, or leave the file out."
        )


def rate_warning(name: str, rate: int, recipe: Recipe) -> str | None:
    """Word a warning if the band reaches into the roll-off of the anti-aliasing filter of the file `name`."""
    top = highest_sound_frequency(rate)
    if recipe.band[1] <= top:
        return None
    remedy = "Use GWOSC's 16 kHz files" if rate == 4096 else "Use strain with a higher sample rate"
    return (
        f"{name} is sampled at {rate} Hz, and the band reaches {recipe.band[1]:g} Hz. Above about {top:.0f} Hz an "
        f"anti-aliasing filter like GWOSC's weakens signals and noise alike, so upper limits there would be too good. "
        f"{remedy}, or lower the band."
    )


def level_warning(name: str, bins: NDArray, recipe: Recipe) -> str | None:
    """Word a warning if an SFT from the file `name` has a noise level that no detector has."""
    # The top of the band is the farthest from the seismic wall, where a detector may be at almost any level.
    top_bins = bins[-_BINS_FOR_A_LEVEL:].astype(complex)
    freq = recipe.band[1] - top_bins.size / recipe.tsft
    mean_power = float(np.median(np.abs(top_bins) ** 2)) / math.log(2)
    doubt = implausible_noise(math.sqrt(2 * mean_power / recipe.tsft), freq)
    return f"{name}: {doubt}" if doubt else None
