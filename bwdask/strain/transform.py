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
from bwdask.formats.sft import recordable_taper
from bwdask.physics.lalsuite import lal
from bwdask.strain.gating import EDGE, close_gates, find_glitches, find_zeros

# The high-pass filter's frequency (Hz). Its order and its attenuation at that frequency are lalpulsar_MakeSFTs'.
HIGH_PASS = 7
_HIGH_PASS_ORDER = 10
_HIGH_PASS_ATTENUATION = 0.5
# Hz from which the high-pass costs a signal under 0.1% of its amplitude.
LOWEST_FREQUENCY = 10
# An SFT is dropped if gates leave less than this share of it. A choice, not tuned.
LEAST_LIVE = 0.8
# Seconds. The search for glitches needs a few frames, and a longer SFT would take too much of a worker's memory.
_SHORTEST_SFT = 2
_LONGEST_SFT = 7200
# The Tukey window's parameter for long SFTs, which costs 0.4% of a signal's power.
_LEAST_TAPER = 0.01
# A share of a bin. A band's edge that rounding has moved this little past a bin does not add another.
_BIN_TOLERANCE = 1e-6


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
        """Make the recipe for SFTs of `tsft` seconds whose bins cover `low` to `high` Hz."""
        if not _SHORTEST_SFT <= tsft <= _LONGEST_SFT or tsft % 1:
            raise InputError(
                f"Found tsft = {tsft:g}, but whole seconds from {_SHORTEST_SFT} to {_LONGEST_SFT} are wanted."
            )
        first_bin = math.floor(low * tsft + _BIN_TOLERANCE)
        stop_bin = math.ceil(high * tsft - _BIN_TOLERANCE)
        # Leakage depends on the seconds that are tapered, so a short SFT tapers a greater share.
        taper = min(1, max(_LEAST_TAPER, 2 * EDGE / tsft))
        return cls(int(tsft), first_bin, max(1, stop_bin - first_bin), recordable_taper(taper))

    @property
    def band(self) -> tuple[float, float]:
        """The edges of the band, in Hz."""
        return self.first_bin / self.tsft, (self.first_bin + self.n_bins) / self.tsft

    def __str__(self) -> str:
        low, high = self.band
        return f"{self.tsft} s SFTs of {low:g} to {high:g} Hz, with a Tukey window of {self.taper:g}"


class Transformed(NamedTuple):
    """An SFT's bins, or None if too much of it is gated; and its gates, in seconds from its start."""

    bins: NDArray | None
    glitches: segmentlist
    zeros: segmentlist


@lru_cache(1)
def _tukey_window(length: int, taper: float) -> NDArray:
    """The window is normalised as in LAL's SFTs, to keep the noise level."""
    window = lal.CreateTukeyREAL8Window(length, taper)
    return window.data.data * np.sqrt(length / window.sumofsquares)


def transform(strain: NDArray, rate: int, recipe: Recipe) -> Transformed:
    """Make the SFT of `recipe.tsft` seconds of finite strain, which is sampled at `rate` Hz."""
    zeros = find_zeros(strain, rate)
    glitches = find_glitches(strain, rate, recipe.band, zeros) if strain.any() else segmentlist()
    gates = zeros | glitches
    window = _tukey_window(strain.size, recipe.taper)
    live_share = 1.0
    if gates:
        gated_window = window.copy()
        close_gates(gated_window, rate, gates)
        live_share = gated_window.sum() / window.sum()
        window = gated_window
    if live_share < LEAST_LIVE:
        return Transformed(None, glitches, zeros)

    series = lal.CreateREAL8TimeSeries("", 0, 0, 1 / rate, lal.StrainUnit, strain.size)
    series.data.data = strain
    lal.HighPassREAL8TimeSeries(series, recipe.high_pass, _HIGH_PASS_ATTENUATION, _HIGH_PASS_ORDER)
    filtered = series.data.data
    filtered *= window
    # Dividing by the live share keeps a steady signal's amplitude. The search weights the SFT by its higher noise.
    bins = rfft(filtered)[recipe.first_bin : recipe.first_bin + recipe.n_bins] / (rate * live_share)
    return Transformed(bins.astype(np.complex64), glitches, zeros)
