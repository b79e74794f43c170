"""The workers' part of `survey.py`."""

import numpy as np

from bwdask.data.cleaning.catalogue import RemovedLine, glitched_sfts, removed_lines
from bwdask.job import Job

# All three are choices, not tuned. Leakage is judged in windows of this many bins, which overlap by half, and is
# remarked on where its power is this many times the noise's.
_SFTS_AT_ONCE = 2000
_WINDOW_BINS = 100
_NOTABLE_LEAKAGE = 2


def _count_empty(job: Job, detector: str) -> int:
    """The number of a detector's SFTs that are empty. Gating empties an SFT at all frequencies, so one band tells."""
    data = job.dataset
    middle_band = job.band_data(job.tiling.n_bands // 2)
    bins = middle_band.held_bins(data.segments[0])
    states = data.recording.detector_states[detector]
    n_empty = 0
    for first in range(0, len(states), _SFTS_AT_ONCE):
        is_empty = data.recording.read(states[first : first + _SFTS_AT_ONCE], bins, ())[1]
        n_empty += int(is_empty.sum())
    return n_empty


def remarks_on(job: Job, detector: str) -> list[str]:
    """What the user should know of a detector's SFTs, beyond their headers."""
    data = job.dataset
    remarks = []
    n_empty = _count_empty(job, detector)
    if n_empty:
        remarks.append(
            f"{n_empty:,} {detector} SFT(s) are empty or nearly so, as gating leaves them, and get no weight."
        )
    if job.search.data.clean:
        return remarks
    needed = data.needed_bins(job.search.space)
    starts = range(0, len(needed) - _WINDOW_BINS + 1, _WINDOW_BINS // 2)
    windows = [needed[start : start + _WINDOW_BINS] for start in starts]
    power_ratios = np.array([data.recording.leakage(detector, window) for window in windows])
    leaky = np.flatnonzero(power_ratios > _NOTABLE_LEAKAGE)
    if leaky.size:
        low = windows[leaky[0]].start / data.tsft
        high = windows[leaky[-1]].stop / data.tsft
        remarks.append(
            f"Loud lines in {detector} leak above the noise, by up to {np.sqrt(power_ratios.max()):.2g} times, in "
            f"{leaky.size / len(windows):.0%} of the band, between {low:.2f} and {high:.2f} Hz. They may hide a signal "
            "there: set data.clean = true."
        )
    return remarks


def survey_sub_band(job: Job, detector: str, sub_band: int) -> tuple[list[RemovedLine], int]:
    """The lines that cleaning takes out of a sub-band, and the most SFTs with a narrow glitch at one frequency."""
    cleaner = job.dataset.cleaner
    return removed_lines(cleaner, detector, sub_band), glitched_sfts(cleaner, detector, sub_band)
