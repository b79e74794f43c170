"""The workers' part of `survey.py`."""

import numpy as np

from bwdask.data.cleaning.catalogue import RemovedLine, glitched_sfts, removed_lines
from bwdask.job import Job

_SFTS_AT_ONCE, _LEAKAGE_BINS = 2000, 100


def _count_empty(job: Job, detector: str) -> int:
    """Gating empties an SFT at all frequencies, so one band tells."""
    data, band = job.dataset, job.band_data(job.tiling.n_bands // 2)
    states, bins = data.recording.detector_states[detector], band.held_bins(data.segments[0])
    parts = (states[first : first + _SFTS_AT_ONCE] for first in range(0, len(states), _SFTS_AT_ONCE))
    return sum(int(data.recording.read(part, bins, ())[1].sum()) for part in parts)


def remarks_on(job: Job, detector: str) -> list[str]:
    """What the user should know of a detector's SFTs, beyond their headers."""
    data, remarks = job.dataset, []
    if count := _count_empty(job, detector):
        remarks.append(f"{count:,} {detector} SFT(s) are empty or nearly so, as gating leaves them, and get no weight.")
    if job.search.data.clean:
        return remarks
    needed = data.needed_bins(job.search.space)
    parts = [needed[first:][:_LEAKAGE_BINS] for first in range(0, len(needed) - _LEAKAGE_BINS + 1, _LEAKAGE_BINS // 2)]
    ratios = np.array([data.recording.leakage(detector, part) for part in parts])
    if (leaky := np.flatnonzero(ratios > 2)).size:
        low, high = parts[leaky[0]].start / data.tsft, parts[leaky[-1]].stop / data.tsft
        remarks.append(
            f"Loud lines in {detector} leak above the noise, by up to {np.sqrt(ratios.max()):.2g} times, in "
            f"{leaky.size / len(parts):.0%} of the band, between {low:.2f} and {high:.2f} Hz. They may hide a signal "
            "there: set data.clean = true."
        )
    return remarks


def survey_block(job: Job, detector: str, block: int) -> tuple[list[RemovedLine], int]:
    return removed_lines(job.dataset.cleaner, detector, block), glitched_sfts(job.dataset.cleaner, detector, block)
