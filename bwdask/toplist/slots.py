"""A band's peaks: the best template in each slot of a grid in frequency and asini.

One loud line or signal can fill a whole toplist, but only the slots that it reaches.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bwdask.search.fields import Interval
from bwdask.toplist.ranking import best

FREQ_SLOTS, MOST_ASINI_SLOTS = 128, 8


@dataclass(frozen=True)
class Slots:
    """`n_asini` by `FREQ_SLOTS` equal slots. Padding templates belong to the nearest.

    Stores hold their peaks by these rules, so a change to them needs a new format.
    """

    freq: Interval
    asini: Interval
    n_asini: int

    @property
    def size(self) -> int:
        return self.n_asini * FREQ_SLOTS

    @property
    def per_hertz(self) -> float:
        return FREQ_SLOTS / (self.freq.high - self.freq.low or np.inf)

    def freq_slots(self, freq: NDArray) -> NDArray:
        return np.clip((freq - self.freq.low) * self.per_hertz, 0, FREQ_SLOTS - 1).astype(np.int64)

    def asini_slots(self, asini: NDArray) -> NDArray:
        place = (asini - self.asini.low) * self.n_asini / (self.asini.high - self.asini.low or np.inf)
        return np.clip(place, 0, self.n_asini - 1).astype(np.int64)

    def of(self, entries: NDArray) -> NDArray:
        """The number of each toplist entry's slot."""
        return self.asini_slots(entries[:, 1]) * FREQ_SLOTS + self.freq_slots(entries[:, 0])

    def heights(self, peaks: NDArray) -> NDArray:
        """The ranking statistic of each slot's peak, or -inf; shape (size,)."""
        heights = np.full(self.size, -np.inf)
        heights[self.of(peaks)] = peaks[:, -1]
        return heights

    def merge(self, peaks: NDArray, entries: NDArray) -> NDArray:
        """The peaks, loudest first, with more entries taken into account. The same object if none of them counts."""
        entries = entries[entries[:, -1] >= self.heights(peaks)[self.of(entries)]]
        if not len(entries):
            return peaks
        ranked = best(np.concatenate([peaks, entries]), len(peaks) + len(entries))
        return ranked[np.sort(np.unique(self.of(ranked), return_index=True)[1])]
