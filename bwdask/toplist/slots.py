"""A band's peaks. The band is cut into a grid of slots in frequency and asini, and a peak is a slot's best template.

One loud line or signal can fill a whole toplist, but only the slots that it reaches. So the peaks keep a weaker
signal elsewhere in the band.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bwdask.search.fields import Interval
from bwdask.toplist.ranking import best

# Round numbers, which give a band about as many slots as the default toplist has entries.
FREQ_SLOTS = 128
MOST_ASINI_SLOTS = 8


@dataclass(frozen=True)
class Slots:
    """`n_asini` by `FREQ_SLOTS` equal slots. A padding template, which lies outside them all, belongs to the nearest.

    Stores hold their peaks by these rules, so a change to them needs a new store format.
    """

    freq: Interval
    asini: Interval
    n_asini: int

    @property
    def size(self) -> int:
        return self.n_asini * FREQ_SLOTS

    @property
    def per_hertz(self) -> float:
        """The number of slots in one hertz. A band of no width has a single column of slots."""
        width = self.freq.high - self.freq.low
        return FREQ_SLOTS / width if width else 0.0

    def freq_slots(self, freq: NDArray) -> NDArray:
        """The column of the grid that holds each frequency (Hz)."""
        return np.clip((freq - self.freq.low) * self.per_hertz, 0, FREQ_SLOTS - 1).astype(np.int64)

    def asini_slots(self, asini: NDArray) -> NDArray:
        """The row of the grid that holds each asini (light-seconds)."""
        width = self.asini.high - self.asini.low
        if not width:
            return np.zeros(np.shape(asini), np.int64)
        position = (asini - self.asini.low) * self.n_asini / width
        return np.clip(position, 0, self.n_asini - 1).astype(np.int64)

    def of(self, templates: NDArray) -> NDArray:
        """The number of each template's slot."""
        return self.asini_slots(templates["asini"]) * FREQ_SLOTS + self.freq_slots(templates["freq"])

    def heights(self, peaks: NDArray) -> NDArray:
        """The rank of each slot's peak, or -inf where it has none; shape (size,)."""
        heights = np.full(self.size, -np.inf)
        heights[self.of(peaks)] = peaks["rank"]
        return heights

    def merge(self, peaks: NDArray, entries: NDArray) -> NDArray:
        """Take more entries into the peaks, which come best first. Returns the same object if none is good enough."""
        entries = entries[entries["rank"] >= self.heights(peaks)[self.of(entries)]]
        if not len(entries):
            return peaks
        ranked = best(np.concatenate([peaks, entries]), len(peaks) + len(entries))
        _, first_in_each_slot = np.unique(self.of(ranked), return_index=True)
        return ranked[np.sort(first_in_each_slot)]
