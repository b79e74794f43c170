"""A run's progress: its totals, its rate and the time left."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bwdask.console import readable_time

# These are all choices, not tuned. Rates are taken over the last ten minutes (s).
_RATE_WINDOW = 600.0
# The time left is given once this many tiles have been timed, and they took these seconds or this share of the cost.
_FEWEST_TIMED_TILES = 3
_SHORTEST_TIMING = 10.0
_SMALLEST_TIMED_FRACTION = 0.1
_MOST_HISTORY_SAMPLES = 120


@dataclass(frozen=True)
class Progress:
    """How far a search has come. `RunHandle.progress` returns it.

    Attributes
    ----------
    n_tiles, n_tiles_done, n_tiles_failed : int
        The tiles of the search: all of them, those that are done, and those that were set aside.
    n_templates : int
        The templates searched so far.
    fraction : float
        The share of the search's cost that is done, from 0 to 1.
    workers : int
        The workers that are connected.
    templates_per_second : float
        The rate over the last ten minutes.
    seconds_left : float or None
        The time left at that rate. None until it can be judged, with no workers, and after the run has stopped short.
    """

    n_tiles: int
    n_tiles_done: int
    n_tiles_failed: int
    n_templates: int
    fraction: float
    workers: int = 0
    templates_per_second: float = 0.0
    seconds_left: float | None = None

    def __str__(self) -> str:
        failed = f", {self.n_tiles_failed:,} failed" if self.n_tiles_failed else ""
        left = "" if self.seconds_left is None else f", {readable_time(self.seconds_left)} left"
        return (
            f"{self.fraction:.1%} done: {self.n_tiles_done:,} of {self.n_tiles:,} tiles{failed}, "
            f"{self.n_templates:.3g} templates, {self.templates_per_second:.3g} a second, "
            f"{self.workers} worker(s){left}"
        )


class _Reading(NamedTuple):
    """A run's totals at a `time` (s). `n_tiles` counts only the tiles of this run, not those before a resume."""

    time: float
    n_tiles: int
    n_templates: int
    fraction: float


class Speedometer:
    """Measures a run's rate, and from that the time left.

    A worker's first tile also pays for the batch queue, for starting Python and for compiling. That can take many
    times as long as a tile. So the timing starts only when as many tiles have come as there are workers.
    """

    def __init__(self, n_templates: int, fraction: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._latest = _Reading(clock(), 0, n_templates, fraction)
        self._readings = deque([self._latest])
        self._is_warm = False
        self._n_tiles_needed = 0
        self._can_judge = False

    def add_tile(self, n_templates: int, fraction: float, workers: int) -> None:
        """Note that a tile has finished, given the search's totals with that tile."""
        self._latest = _Reading(self._clock(), self._latest.n_tiles + 1, n_templates, fraction)
        if not self._is_warm and self._latest.n_tiles >= workers:
            self._is_warm = True
            self._readings = deque([self._latest])
            # Workers that start together finish together, so less than a tile from each would look too fast.
            self._n_tiles_needed = self._latest.n_tiles + max(_FEWEST_TIMED_TILES, workers)

    def read(self) -> tuple[float, float | None]:
        """Return the templates a second, and the seconds left or None if it is too early to say."""
        now = self._clock()
        latest = self._latest
        readings = self._readings
        if latest is not readings[-1]:
            readings.append(latest)
        # Two readings always stay, in case tiles take longer than the window.
        while len(readings) > 2 and readings[1].time < now - _RATE_WINDOW:
            readings.popleft()

        elapsed = now - readings[0].time
        fraction_gained = latest.fraction - readings[0].fraction
        if elapsed <= 0 or fraction_gained <= 0:
            return 0.0, None
        rate = (latest.n_templates - readings[0].n_templates) / elapsed

        has_enough_tiles = self._is_warm and latest.n_tiles >= self._n_tiles_needed
        if has_enough_tiles and (elapsed >= _SHORTEST_TIMING or fraction_gained >= _SMALLEST_TIMED_FRACTION):
            self._can_judge = True
        if not self._can_judge:
            return rate, None
        return rate, max(0, 1 - latest.fraction) * elapsed / fraction_gained


class History:
    """Samples of a run's progress at even steps of time. The step doubles whenever there are too many samples."""

    def __init__(self) -> None:
        self.samples: list[Progress] = []
        self._step = 1.0
        self._next_sample = 0.0

    def add(self, progress: Progress) -> None:
        now = time.monotonic()
        if now < self._next_sample:
            return
        self.samples.append(progress)
        if len(self.samples) > _MOST_HISTORY_SAMPLES:
            self.samples = self.samples[::2]
            self._step *= 2
        self._next_sample = now + self._step
