"""What a cleaner takes out, summed up over the stretches: one entry for each line, however it drifts."""

from typing import NamedTuple

import numpy as np

from bwdask.data.cleaning.cleaner import Cleaner
from bwdask.data.cleaning.fitting import FREE

# Hz between two sightings of what counts as one line.
_SAME_LINE = 1e-3


class RemovedLine(NamedTuple):
    """`amplitude` is its highest, over the noise's in a bin. It was taken out of `line_time` seconds of data, where
    that cost as much as a `notch` so many Hz wide would.
    """

    detector: str
    freq_low: float
    freq_high: float
    amplitude: float
    line_time: float
    notch: float


def removed_lines(cleaner: Cleaner, detector: str, block: int) -> list[RemovedLine]:
    sightings, core, tsft = [], cleaner.core(block), cleaner.tsft
    for number in cleaner.stretches(detector):
        removal, stretch = cleaner.removal(detector, number, block), cleaner.stretch(detector, number)
        lines, reach = removal.lines, np.abs(removal.lines.drift) * stretch.times[-1]
        terms = np.where(lines.terms == FREE, len(stretch.states), lines.terms).sum(axis=1)
        columns = (lines.freq - reach, lines.freq + reach, removal.strengths, terms, number, stretch.live)
        sightings.append(np.column_stack(np.broadcast_arrays(*columns))[np.isin(lines.freq // 1, core)])
    seen = np.concatenate(sightings)
    seen = seen[np.argsort(seen[:, 0])]
    breaks = np.flatnonzero(seen[1:, 0] - np.maximum.accumulate(seen[:, 1])[:-1] > _SAME_LINE * tsft) + 1
    found = []
    for low, high, strengths, terms, numbers, lives in (part.T for part in np.split(seen, breaks) if len(part)):
        live = tsft * lives[np.unique(numbers, return_index=True)[1]].sum()
        sizes = (low.min() / tsft, high.max() / tsft, np.sqrt(strengths.max()), live, terms.sum() / live)
        found.append(RemovedLine(detector, *map(float, sizes)))
    return found


def glitched_sfts(cleaner: Cleaner, detector: str, block: int) -> int:
    return sum(cleaner.removal(detector, number, block).glitched.size for number in cleaner.stretches(detector))
