"""A glance at a few SFTs, to see whether they hold noise, and how much."""

from typing import NamedTuple

import numpy as np

from bwdask.data.sft_index import SftFiles

_SFTS, _BINS, _ORDER = 16, 400, 6
# 1 / sqrt(Hz): a tenth of the noise of any planned detector.
_LEAST_NOISE = 1e-26


class Glance(NamedTuple):
    """`level` is in 1 / sqrt(Hz)."""

    level: float
    has_noise: bool


def glance(source: SftFiles, detector: str, freq: float) -> Glance:
    """The noise near `freq` (Hz). What a signal leaks is smooth from bin to bin, and noise is not."""
    centre = round(freq * source.tsft)
    strips = (strip for strip in source.strips if strip.detector == detector)
    strip = min(strips, key=lambda strip: max(strip.bins.start - centre, centre - strip.bins.stop + 1))
    first = max(strip.bins.start, min(centre - _BINS // 2, strip.bins.stop - _BINS))
    times = strip.times[:: len(strip.times) // _SFTS + 1]
    data = source.read(detector, times, range(first, min(strip.bins.stop, first + _BINS))).astype(complex)
    data = data[np.isfinite(data).all(axis=1) & data.any(axis=1)]
    if not data.size or data.shape[1] <= _ORDER:
        return Glance(0.0, False)
    # The difference of order n multiplies white noise by the root of (2n choose n).
    power, rough = (np.median(np.abs(part) ** 2) / np.log(2) for part in (data, np.diff(data, _ORDER) / 924**0.5))
    level, floor = (float(np.sqrt(2 * part / source.tsft)) for part in (power, rough))
    is_rounding = floor < _LEAST_NOISE and np.abs(data).max() ** 2 > 1e4 * rough
    return Glance(level if power < 4 * rough else floor, rough > 1e-5 * power and not is_rounding)
