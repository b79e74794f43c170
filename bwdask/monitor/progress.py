"""A run's progress: its totals and its rates."""

import time
from collections import deque
from dataclasses import dataclass

from bwdask.console import readable_time

_RATE_WINDOW = 600.0
_MOST_SAMPLES = 120


@dataclass(frozen=True)
class Progress:
    """How far a search has come. `fraction` is weighted by cost; `seconds_left` is None until it can be judged."""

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


class Speedometer:
    """Rates over the last ten minutes of results, or since the last two if they come more slowly than that."""

    def __init__(self, n_templates: int, fraction: float) -> None:
        self._marks = deque([(time.monotonic(), n_templates, fraction)])

    def read(self, n_templates: int, fraction: float) -> tuple[float, float | None]:
        """Templates a second, and seconds left."""
        now = time.monotonic()
        if fraction > self._marks[-1][2]:
            self._marks.append((now, n_templates, fraction))
        while len(self._marks) > 2 and self._marks[1][0] < now - _RATE_WINDOW:
            self._marks.popleft()
        then, templates_then, fraction_then = self._marks[0]
        if fraction <= fraction_then:
            return 0.0, None
        elapsed = now - then
        return (n_templates - templates_then) / elapsed, max(0, 1 - fraction) * elapsed / (fraction - fraction_then)


class History:
    """The run's progress at even steps, which lengthen so that the whole of it fits."""

    def __init__(self) -> None:
        self.samples: list[Progress] = []
        self._step, self._due = 1.0, 0.0

    def add(self, progress: Progress) -> None:
        if (now := time.monotonic()) >= self._due:
            self.samples.append(progress)
            if len(self.samples) > _MOST_SAMPLES:
                self.samples, self._step = self.samples[::2], 2 * self._step
            self._due = now + self._step
