"""A search's cleaned data: cutting it into panels, and deciding each panel once.

Panels depend on the data alone, never on bands or segments, so every step that reads the data sees the same.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice, product

import numpy as np
from numpy.typing import NDArray

from bwdask.data.bin_ranges import intersection, position_in
from bwdask.data.cleaning.memory import Memory
from bwdask.data.cleaning.panels import DoubtfulPeaks, Panel, Removal, examine
from bwdask.data.cleaning.stretches import Stretch, stretch_edges
from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import typical_size
from bwdask.data.recording import Recording
from bwdask.physics.orbit import Orbit
from bwdask.search.sections import Injection, Space

# A panel cleans a sub-band of this many bins, its core. It is fitted over a margin on each side as well.
SUB_BAND_BINS = 256
MARGIN_BINS = 32
# A listed line is looked for this many bins beyond its listed edges.
_LISTED_MARGIN = 0.05
# A doubtful peak is checked against this many stretches on each side, of which `_LEAST_VOTES` must show a line.
_NEIGHBOURS_A_SIDE = 2
_LEAST_VOTES = 2
# How far (Hz) a line may have drifted since a neighbouring stretch.
_DRIFT_BETWEEN_STRETCHES = 3e-3
# A doubtful peak that is steadier than this is a line if it also stands still from stretch to stretch. It is then
# looked for within `_STILL_MARGIN` bins.
_LEAST_STEADINESS = 0.6
_STILL_MARGIN = 0.1
# Enough for a few bands of a year's data.
_decisions: Memory[Removal] = Memory(20_000)


@dataclass(frozen=True)
class Cleaner:
    """Decides what to take out of a recording. A panel is named by its detector, stretch number and sub-band number.

    Attributes
    ----------
    injections
        The search's own signals, which are in the data when the decisions are made.
    orbit
        The search's slowest orbit.
    known
        For each detector, the edges (Hz) of the lines that the user lists, shape (lines, 2).
    assumed
        For each detector, the noise power in a bin. Empty unless the search assumes a noise level.
    available
        The bins that every SFT holds.
    space
        The search's space, if its noise is also estimated locally and flattened. Its loud signals are then spared.
    token
        Stands for this cleaner, and all its copies, in a worker's memory of decisions.
    """

    recording: Recording
    injections: tuple[Injection, ...]
    orbit: Orbit
    known: dict[str, NDArray]
    assumed: dict[str, float]
    available: range
    space: Space | None = None
    token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @property
    def tsft(self) -> float:
        return self.recording.source.tsft

    def clean(self, data: NDArray, states: DetectorStates, bins: range, injections: tuple[Injection, ...]) -> NDArray:
        """Clean `data`, shape (SFTs of `states`, bins), in place. Return which of the SFTs are nearly empty.

        The data holds `injections`. Any beyond the cleaner's own go through the filters that were chosen without them.
        """
        detector = states.detector
        edges = self.stretch_edges[detector]
        sft_indices = np.searchsorted(self.recording.detector_states[detector].times, states.times)
        stretch_of_sft = np.searchsorted(edges, sft_indices, side="right") - 1
        empty = np.zeros(len(states), bool)
        for number, sub_band in product(np.unique(stretch_of_sft).tolist(), self.sub_bands(bins)):
            removal = self.removal(detector, number, sub_band)
            if not removal:
                continue
            panel = self.read_panel(detector, number, sub_band, injections)
            data_rows = np.flatnonzero(stretch_of_sft == number)
            panel_columns = sft_indices[data_rows] - edges[number]
            wanted = intersection(self.core(sub_band), bins)
            cleaned = removal.apply(panel)[position_in(panel.bins, wanted), panel_columns]
            data[data_rows, position_in(bins, wanted)] = cleaned.T * _alternating(wanted, panel.unit)
            empty[data_rows] |= panel.empty[panel_columns]
        return empty

    def removal(self, detector: str, number: int, sub_band: int) -> Removal:
        """What is taken out of one panel: the lines that it shows by itself, and those that its neighbours confirm."""

        def decide() -> Removal:
            first_look = self._first_look(detector, number, sub_band)
            if not first_look.doubtful.freq.size:
                return first_look
            confirmed = self._confirmed_by_neighbours(detector, number, sub_band, first_look.doubtful)
            return self._examine(detector, number, sub_band, confirmed) if confirmed.size else first_look

        return self._remembered(("final", detector, number, sub_band), decide)

    # The panels.

    @cached_property
    def stretch_edges(self) -> dict[str, NDArray]:
        return {name: stretch_edges(states.start, self.tsft) for name, states in self.recording.detector_states.items()}

    def stretches(self, detector: str) -> range:
        """The numbers of a detector's stretches."""
        return range(self.stretch_edges[detector].size - 1)

    def stretch(self, detector: str, number: int) -> Stretch:
        first, stop = self.stretch_edges[detector][number : number + 2]
        return Stretch(self.recording.detector_states[detector][first:stop], self.tsft, self.recording.source.taper)

    def sub_bands(self, bins: range) -> list[int]:
        """The numbers of the sub-bands that clean any of these bins."""
        nearby = range(bins.start // SUB_BAND_BINS - 1, bins.stop // SUB_BAND_BINS + 2)
        return [sub_band for sub_band in nearby if intersection(self.core(sub_band), bins)]

    def core(self, sub_band: int) -> range:
        """The bins that a sub-band's panels clean. It may be empty."""
        start = self._first_bin(sub_band)
        return range(start, max(start, self._first_bin(sub_band + 1)))

    def _first_bin(self, sub_band: int) -> int:
        """At the edge of the available bins, less than half a sub-band joins its neighbour."""
        on_grid = sub_band * SUB_BAND_BINS
        if on_grid < self.available.start + SUB_BAND_BINS // 2:
            return self.available.start
        if on_grid > self.available.stop - SUB_BAND_BINS // 2:
            return self.available.stop
        return on_grid

    def _panel_bins(self, sub_band: int) -> range:
        core = self.core(sub_band)
        return intersection(range(core.start - MARGIN_BINS, core.stop + MARGIN_BINS), self.available)

    def read_panel(self, detector: str, number: int, sub_band: int, injections: tuple[Injection, ...]) -> Panel:
        stretch = self.stretch(detector, number)
        bins = self._panel_bins(sub_band)
        data, empty = self.recording.read(stretch.states, bins, injections)
        assumed_power = self.assumed.get(detector, 0.0)
        unit = np.sqrt(assumed_power) or typical_size(data)
        values = np.ascontiguousarray((data * _alternating(bins, 1 / unit)).T)
        return Panel(values, unit, bins, stretch, empty, assumed=bool(assumed_power))

    # The decisions.

    def _remembered(self, name: tuple, decide: Callable[[], Removal]) -> Removal:
        return _decisions.recall((self.token, *name), decide)

    def _first_look(self, detector: str, number: int, sub_band: int) -> Removal:
        """What one panel shows by itself."""
        name = ("first", detector, number, sub_band)
        return self._remembered(name, lambda: self._examine(detector, number, sub_band, np.empty((0, 2))))

    def _examine(self, detector: str, number: int, sub_band: int, confirmed: NDArray) -> Removal:
        """Examine a panel. Lines are expected where the user lists them, and in the `confirmed` ranges (bins)."""
        panel = self.read_panel(detector, number, sub_band, self.injections)
        listed = self.known[detector] * self.tsft
        is_in_panel = (listed[:, 1] > panel.bins.start) & (listed[:, 0] < panel.bins.stop - 1)
        widened = listed[is_in_panel] + [-_LISTED_MARGIN, _LISTED_MARGIN]
        return examine(panel, self.orbit, np.vstack([widened, confirmed]))

    def _neighbours(self, detector: str, number: int) -> list[int]:
        """The numbers of the nearest stretches on each side that are long enough to judge a line."""
        earlier = range(number - 1, -1, -1)
        later = range(number + 1, len(self.stretches(detector)))
        neighbours: list[int] = []
        for side in (earlier, later):
            long_enough = (other for other in side if not self.stretch(detector, other).is_short)
            neighbours += islice(long_enough, _NEIGHBOURS_A_SIDE)
        return neighbours

    def _confirmed_by_neighbours(self, detector: str, number: int, sub_band: int, doubtful: DoubtfulPeaks) -> NDArray:
        """The ranges (bins), shape (ranges, 2), in which the neighbouring stretches show a line.

        If no doubtful peak is near any of them, none is returned, which spares the panel a second examination.
        """
        stretch = self.stretch(detector, number)
        drift = _DRIFT_BETWEEN_STRETCHES * self.tsft
        looks = {other: self._first_look(detector, other, sub_band) for other in self._neighbours(detector, number)}
        line_freq = np.concatenate([np.empty(0), *(look.lines.freq for look in looks.values())])
        steady_freq = _steady_frequencies(doubtful)
        line_votes = np.zeros(line_freq.size)
        still_votes = np.zeros(steady_freq.size)
        for other, look in looks.items():
            line_votes += _is_near(line_freq, look.lines.freq, drift)
            # A peak that has stood still while the Earth's motion would have moved a signal is a line too.
            doppler_change = abs(self.stretch(detector, other).states.rate.mean() - stretch.states.rate.mean())
            tolerance = np.minimum(steady_freq * doppler_change, 1 / stretch.length)[:, None] / 4
            still_votes += _is_near(steady_freq, _steady_frequencies(look.doubtful), tolerance)
        around_lines = line_freq[line_votes >= min(_LEAST_VOTES, len(looks)), None] + [-drift, drift]
        around_still_peaks = steady_freq[still_votes >= _LEAST_VOTES, None] + [-_STILL_MARGIN, _STILL_MARGIN]
        ranges = np.vstack([around_lines, around_still_peaks])
        if not _is_near(doubtful.freq, ranges.mean(axis=1), drift).any():
            return np.empty((0, 2))
        return ranges


def _steady_frequencies(peaks: DoubtfulPeaks) -> NDArray:
    return peaks.freq[peaks.steadiness > _LEAST_STEADINESS]


def _is_near(freq: NDArray, others: NDArray, distance: NDArray | float) -> NDArray:
    """Whether each of `freq` is within `distance` of any of the `others`."""
    return np.any(np.abs(freq[:, None] - others) < distance, axis=1)


def _alternating(bins: range, size: float) -> NDArray:
    """`size` for each even bin, and minus `size` for each odd bin."""
    return np.where(np.array(bins) % 2, -size, size).astype(np.float32)
