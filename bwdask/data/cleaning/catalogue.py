"""The list of what a cleaner takes out, summed over the stretches: one row for each line, however it drifts."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.cleaning.fitting import FREE

# Sightings that lie closer than this (Hz) count as one line.
_SAME_LINE = 1e-3
# A sighting is one line in one stretch. It drifts from `low` to `high` (bins), `strength` is its power over a bin's
# noise, and `n_terms` counts the complex numbers that were fitted. `live` is the stretch's data, in SFT lengths.
_SIGHTING = np.dtype([(name, float) for name in ("low", "high", "strength", "n_terms", "stretch", "live")])


class RemovedLine(NamedTuple):
    """A line that was taken out between `freq_low` and `freq_high` (Hz).

    `amplitude` is its highest amplitude over that of the noise in a bin. `line_time` is the seconds of data from which
    it was taken. In that data, a signal loses as much as it would to a notch that is `notch` Hz wide.
    """

    detector: str
    freq_low: float
    freq_high: float
    amplitude: float
    line_time: float
    notch: float


def removed_lines(cleaner: Cleaner, detector: str, sub_band: int) -> list[RemovedLine]:
    """The lines that are taken out of one sub-band, in order of frequency."""
    by_stretch = [_sightings(cleaner, detector, number, sub_band) for number in cleaner.stretches(detector)]
    sightings = np.concatenate(by_stretch)
    if not sightings.size:
        return []
    sightings = sightings[np.argsort(sightings["low"])]
    highest_so_far = np.maximum.accumulate(sightings["high"])
    gaps = sightings["low"][1:] - highest_so_far[:-1]
    new_lines = np.flatnonzero(gaps > _SAME_LINE * cleaner.tsft) + 1
    return [_summary(detector, one_line, cleaner.tsft) for one_line in np.split(sightings, new_lines)]


def glitched_sfts(cleaner: Cleaner, detector: str, sub_band: int) -> int:
    """The number of SFTs that have a glitch in one sub-band."""
    return sum(cleaner.removal(detector, number, sub_band).glitched.size for number in cleaner.stretches(detector))


def _sightings(cleaner: Cleaner, detector: str, number: int, sub_band: int) -> NDArray:
    """The lines of one panel, without those in its margins, which belong to the neighbouring sub-bands."""
    removal = cleaner.removal(detector, number, sub_band)
    stretch = cleaner.stretch(detector, number)
    lines = removal.lines
    half_sweep = np.abs(lines.drift) * stretch.times[-1]
    sightings = np.empty(lines.freq.size, _SIGHTING)
    sightings["low"] = lines.freq - half_sweep
    sightings["high"] = lines.freq + half_sweep
    sightings["strength"] = removal.strengths
    sightings["n_terms"] = np.where(lines.terms == FREE, len(stretch.states), lines.terms).sum(axis=1)
    sightings["stretch"] = number
    sightings["live"] = stretch.live
    return sightings[np.isin(lines.freq // 1, cleaner.core(sub_band))]


def _summary(detector: str, sightings: NDArray, tsft: float) -> RemovedLine:
    # A stretch counts once, even if the line was fitted there as several.
    _, one_a_stretch = np.unique(sightings["stretch"], return_index=True)
    line_time = tsft * sightings["live"][one_a_stretch].sum()
    return RemovedLine(
        detector=detector,
        freq_low=float(sightings["low"].min() / tsft),
        freq_high=float(sightings["high"].max() / tsft),
        amplitude=float(np.sqrt(sightings["strength"].max())),
        line_time=float(line_time),
        # T seconds of data hold one complex number for each 1 / T Hz, and each fitted term takes one of them.
        notch=float(sightings["n_terms"].sum() / line_time),
    )
