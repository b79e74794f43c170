"""A search's cleaned data. Panels depend on the data alone, never on bands or segments, so all who read it agree."""

import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray

from bwdask.data.cleaning.panels import Panel, Removal, examine
from bwdask.data.cleaning.stretches import Stretch, stretch_edges
from bwdask.data.geometry import DetectorStates
from bwdask.data.levels import typical_size
from bwdask.data.recording import Recording
from bwdask.physics.orbit import Orbit
from bwdask.search.sections import Injection

BLOCK_BINS, MARGIN_BINS = 256, 32
# How far a line may have drifted (Hz) since a neighbouring stretch.
_WANDER = 3e-3
_NEIGHBOURS = 2
_STEADY = 0.6
_MOST_DECISIONS = 20_000
# A worker gets a new copy of the cleaner with each batch of tasks, so its decisions are kept here, by its token.
_decisions: dict[tuple, Removal] = {}


@dataclass(frozen=True)
class Cleaner:
    """Decides what to take out of the `recording` with the `injections` in it, within the `available` bins.

    `orbit` is the search's slowest. For each detector, `known` has the listed lines' edges in Hz, shape (lines, 2),
    and `assumed` the noise power in a bin, if the search assumes one.
    """

    recording: Recording
    injections: tuple[Injection, ...]
    orbit: Orbit
    known: dict[str, NDArray]
    assumed: dict[str, float]
    available: range
    _token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False)

    @property
    def tsft(self) -> float:
        return self.recording.source.tsft

    @cached_property
    def _edges(self) -> dict[str, NDArray]:
        return {name: stretch_edges(states.start, self.tsft) for name, states in self.recording.detector_states.items()}

    def stretches(self, detector: str) -> range:
        return range(self._edges[detector].size - 1)

    def stretch(self, detector: str, number: int) -> Stretch:
        states = self.recording.detector_states[detector][slice(*self._edges[detector][number : number + 2])]
        return Stretch(states, self.tsft, self.recording.source.taper)

    def core(self, block: int) -> range:
        """The bins that a block's panels clean. A sliver at the edge of the data joins the next block."""
        low, high = (self._boundary(number) for number in (block, block + 1))
        return range(low, max(low, high))

    def _boundary(self, block: int) -> int:
        edge, (first, stop) = block * BLOCK_BINS, (self.available.start, self.available.stop)
        return first if edge < first + BLOCK_BINS // 2 else stop if edge > stop - BLOCK_BINS // 2 else edge

    def blocks(self, bins: range) -> list[int]:
        near = range(bins.start // BLOCK_BINS - 1, bins.stop // BLOCK_BINS + 2)
        return [block for block in near if _shared(self.core(block), bins)]

    def _panel_bins(self, block: int) -> range:
        core = self.core(block)
        return _shared(range(core.start - MARGIN_BINS, core.stop + MARGIN_BINS), self.available)

    def _panel(self, stretch: Stretch, block: int, injections: tuple[Injection, ...]) -> Panel:
        bins = self._panel_bins(block)
        data, empty = self.recording.read(stretch.states, bins, injections)
        assumed = self.assumed.get(stretch.states.detector, 0.0)
        unit = np.sqrt(assumed) or typical_size(data)
        values = np.ascontiguousarray((data * _signs(bins, 1 / unit)).T)
        return Panel(values, unit, bins, stretch, empty, bool(assumed))

    def _listed(self, detector: str, block: int) -> NDArray:
        known, bins = self.known[detector] * self.tsft, self._panel_bins(block)
        return known[(known[:, 1] > bins.start) & (known[:, 0] < bins.stop - 1)] + [-0.05, 0.05]

    def _remembered(self, decide: Callable[[], Removal], *key: object) -> Removal:
        if (key := (self._token, *key)) not in _decisions:
            _decisions[key] = decide()
            if len(_decisions) > _MOST_DECISIONS:
                del _decisions[next(iter(_decisions))]
        return _decisions[key]

    def _examine(self, detector: str, number: int, block: int, *vouched: NDArray) -> Removal:
        panel = self._panel(self.stretch(detector, number), block, self.injections)
        return examine(panel, self.orbit, np.vstack([self._listed(detector, block), *vouched]))

    def _first_look(self, detector: str, number: int, block: int) -> Removal:
        return self._remembered(lambda: self._examine(detector, number, block), "first", detector, number, block)

    def _neighbours(self, detector: str, number: int) -> Iterator[int]:
        """The nearest stretches on each side that are long enough to judge a line."""
        for side in (range(number - 1, -1, -1), range(number + 1, len(self.stretches(detector)))):
            long = (other for other in side if not self.stretch(detector, other).is_short)
            yield from (other for other, _ in zip(long, range(_NEIGHBOURS), strict=False))

    def _vouched_for(self, detector: str, number: int, block: int, doubtful: NDArray) -> NDArray:
        """The ranges (bins) in which the neighbouring stretches show a line; none if no doubtful peak is in one."""
        stretch, wander = self.stretch(detector, number), _WANDER * self.tsft
        looks = {other: self._first_look(detector, other, block) for other in self._neighbours(detector, number)}
        seen = np.concatenate([np.empty(0), *(look.lines.freq for look in looks.values())])
        steady = doubtful[doubtful[:, 1] > _STEADY, 0]
        votes, still = np.zeros(seen.size), np.zeros(steady.size)
        for other, look in looks.items():
            votes += _is_near(seen, look.lines.freq, wander)
            # A peak that has stood still while the Earth's motion would have moved a signal is a line too.
            moved = steady * abs(self.stretch(detector, other).states.rate.mean() - stretch.states.rate.mean())
            theirs = look.doubtful[look.doubtful[:, 1] > _STEADY, 0]
            still += _is_near(steady, theirs, np.minimum(moved, 1 / stretch.length)[:, None] / 4)
        ranges = [seen[votes >= min(2, len(looks)), None] + [-wander, wander], steady[still >= 2, None] + [-0.1, 0.1]]
        return np.vstack(ranges) if _is_near(doubtful[:, 0], np.vstack(ranges).mean(axis=1), wander).any() else seen[:0]

    def removal(self, detector: str, number: int, block: int) -> Removal:
        """What is taken out of one panel."""

        def decide() -> Removal:
            found = self._first_look(detector, number, block)
            if found.doubtful.size and (vouched := self._vouched_for(detector, number, block, found.doubtful)).size:
                return self._examine(detector, number, block, vouched)
            return found

        return self._remembered(decide, "final", detector, number, block)

    def clean(self, data: NDArray, states: DetectorStates, bins: range, injections: tuple[Injection, ...]) -> NDArray:
        """Clean `data`, shape (the track's SFTs, bins), in place, and return which of the SFTs are nearly empty.

        The data holds `injections`. Any beyond the cleaner's own go through the filters that were chosen without them.
        """
        places = np.searchsorted(self.recording.detector_states[states.detector].times, states.times)
        edges, empty = self._edges[states.detector], np.zeros(len(states), bool)
        numbers = np.searchsorted(edges, places, side="right") - 1
        for number, block in product(np.unique(numbers).tolist(), self.blocks(bins)):
            if removal := self.removal(states.detector, number, block):
                panel = self._panel(self.stretch(states.detector, number), block, injections)
                rows, wanted = np.flatnonzero(numbers == number), _shared(self.core(block), bins)
                columns = places[rows] - edges[number]
                cleaned = removal.apply(panel)[_places(wanted, panel.bins), columns]
                data[rows, _places(wanted, bins)] = cleaned.T * _signs(wanted, panel.unit)
                empty[rows] |= panel.empty[columns]
        return empty


def _is_near(freq: NDArray, others: NDArray, distance: NDArray | float) -> NDArray:
    return np.any(np.abs(freq[:, None] - others) < distance, axis=1)


def _places(part: range, whole: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _shared(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


def _signs(bins: range, size: float) -> NDArray:
    return np.where(np.array(bins) % 2, -size, size).astype(np.float32)
