"""A run's progress: the totals, and a map of its tiles at a fixed size however many there are."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.tiling import Tiling
from bwdask.bank.trials import Trials
from bwdask.console import readable_time
from bwdask.store.schema import TileStatus

_MAP_SIZE = (160, 48)
_RATE_WINDOW = 600.0
_BATCH = 200_000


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


class TileMap:
    """Tiles on a grid of frequency and asini. A pixel may hold many tiles, and a tile may span many pixels."""

    def __init__(self, tiling: Tiling, status: NDArray, loudest: NDArray, n_templates: NDArray) -> None:
        self._tiling, self._trials = tiling, Trials.of(tiling)
        self._shape = (min(_MAP_SIZE[0], tiling.n_bands), min(_MAP_SIZE[1], 4 * int(tiling.cells.max())))
        self._unfinished, self._failed = np.zeros(self._shape, np.int64), np.zeros(self._shape, np.int64)
        self._loudest = np.full(self._shape, np.nan, np.float32)
        self._templates = np.zeros(self._shape[0])
        self._news: list[tuple[int, float, int]] = []
        for start in range(0, status.size, _BATCH):
            numbers = np.arange(start, min(start + _BATCH, status.size))
            np.add.at(self._unfinished, self._pixels(numbers)[1], 1)
            done = numbers[status[numbers] == TileStatus.DONE]
            self._finish(done, loudest[done], n_templates[done])

    def _pixels(self, numbers: NDArray) -> tuple[NDArray, tuple[NDArray, NDArray], NDArray]:
        """For every pixel that the tiles touch: which of them does, and where. Also each tile's column."""
        bands, low, high = self._tiling.extents(numbers)
        bottom, top = self._tiling.region.space.interval("asini")
        n_columns, n_rows = self._shape
        first, stop = (np.round((edge - bottom) / ((top - bottom) or 1) * n_rows).astype(int) for edge in (low, high))
        first = np.minimum(first, n_rows - 1)
        heights = np.maximum(1, stop - first) if top > bottom else np.full(numbers.size, n_rows)
        owners, columns = np.repeat(np.arange(numbers.size), heights), bands * n_columns // self._tiling.n_bands
        rows = np.arange(owners.size) + (first + heights - np.cumsum(heights))[owners]
        return owners, (columns[owners], rows), columns

    def add(self, number: int, loudest: float, n_templates: int) -> None:
        self._news.append((number, loudest, n_templates))

    def _finish(self, numbers: NDArray, loudest: NDArray, n_templates: NDArray) -> None:
        owners, pixels, columns = self._pixels(numbers)
        np.subtract.at(self._unfinished, pixels, 1)
        np.fmax.at(self._loudest, pixels, loudest[owners])
        np.add.at(self._templates, columns, n_templates)

    def fail(self, number: int) -> None:
        self._failed[self._pixels(np.array([number]))[1]] += 1

    def picture(self, running: list[int]) -> dict[str, Any]:
        """Plain data for the dashboard. `state` is 0 waiting, 1 partly done, 2 done, 3 running, 4 failed."""
        if self._news:
            self._finish(*map(np.array, zip(*self._news, strict=True)))
            self._news = []
        state = np.where(self._unfinished == 0, 2, np.isfinite(self._loudest)).astype(np.uint8)
        state[self._pixels(np.array(running, int))[1]] = 3
        state[self._failed > 0] = 4
        space = self._tiling.region.space
        expected = np.where(self._templates > 0, self._trials.loudest(self._templates), np.nan)
        return {
            "shape": self._shape,
            "freq": tuple(space.interval("freq")),
            "asini": tuple(space.interval("asini")),
            "state": state.tobytes(),
            "loudest": self._loudest.tobytes(),
            "expected": expected.tolist(),
        }
