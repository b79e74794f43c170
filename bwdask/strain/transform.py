"""One SFT from its strain. Where nothing is gated, these are the steps of lalpulsar_MakeSFTs."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray
from scipy.fft import rfft

from bwdask.errors import InputError
from bwdask.physics.lalsuite import lal
from bwdask.strain.gating import EDGE, close_gates, find_glitches, find_zeros

HIGH_PASS = 7
# Hz from which the high-pass costs a signal under 0.1% of its amplitude.
LOWEST_FREQUENCY = 10
LEAST_LIVE = 0.8
_SHORTEST, _LONGEST = 2, 7200
_LEAST_TAPER = 0.01
# An SFT's header holds a Tukey window's parameter in these steps.
_TAPER_STEPS = 5000


@dataclass(frozen=True)
class Recipe:
    """What the SFTs of one folder share: length (s), bins, the Tukey window's parameter, and the high-pass (Hz)."""

    tsft: int
    first_bin: int
    n_bins: int
    taper: float
    high_pass: float = HIGH_PASS

    @classmethod
    def of(cls, low: float, high: float, tsft: float) -> Self:
        """For the bins that cover `low` to `high` Hz."""
        if not _SHORTEST <= tsft <= _LONGEST or tsft % 1:
            raise InputError(f"Found tsft = {tsft:g}, but whole seconds from {_SHORTEST} to {_LONGEST} are wanted.")
        first = math.floor(low * tsft + 1e-6)
        # What leaks depends on the seconds tapered, so a short SFT tapers a greater share.
        taper = round(min(1, max(_LEAST_TAPER, 2 * EDGE / tsft)) * _TAPER_STEPS) / _TAPER_STEPS
        return cls(int(tsft), first, max(1, math.ceil(high * tsft - 1e-6) - first), taper)

    @property
    def band(self) -> tuple[float, float]:
        return self.first_bin / self.tsft, (self.first_bin + self.n_bins) / self.tsft

    def __str__(self) -> str:
        return f"{self.tsft} s SFTs of {self.band[0]:g} to {self.band[1]:g} Hz, with a Tukey window of {self.taper:g}"

    def require_rate(self, name: str, rate: int) -> None:
        if self.band[1] > rate / 2:
            raise InputError(
                f"{name} is sampled at {rate} Hz, so it holds nothing above {rate / 2:g} Hz, but the band reaches "
                f"{self.band[1]:g} Hz. Lower the band, or leave the file out."
            )


class Transformed(NamedTuple):
    """An SFT's bins, or None if too much of it is gated; and its gates, in s from its start."""

    bins: NDArray | None
    glitches: segmentlist
    zeros: segmentlist


@lru_cache(1)
def _window(length: int, taper: float) -> NDArray:
    """Normalised as LAL's SFTs are, to keep the noise level."""
    window = lal.CreateTukeyREAL8Window(length, taper)
    return window.data.data * np.sqrt(length / window.sumofsquares)


def transform(strain: NDArray, rate: int, recipe: Recipe) -> Transformed:
    """The SFT of `tsft` seconds of finite strain."""
    zeros = find_zeros(strain, rate)
    glitches = find_glitches(strain, rate, recipe.band, zeros) if strain.any() else segmentlist()
    weights, live = _window(strain.size, recipe.taper), 1.0
    if gates := zeros | glitches:
        whole, weights = weights.sum(), weights.copy()
        close_gates(weights, rate, gates)
        live = weights.sum() / whole
    if live < LEAST_LIVE:
        return Transformed(None, glitches, zeros)
    series = lal.CreateREAL8TimeSeries("", 0, 0, 1 / rate, lal.StrainUnit, strain.size)
    series.data.data = strain
    lal.HighPassREAL8TimeSeries(series, recipe.high_pass, 0.5, 10)
    filtered = series.data.data
    filtered *= weights
    # Dividing by the live share keeps a steady signal's amplitude, and the search weights by the higher noise.
    bins = rfft(filtered)[recipe.first_bin : recipe.first_bin + recipe.n_bins] / (rate * live)
    return Transformed(bins.astype(np.complex64), glitches, zeros)
