"""A map of a run's tiles, at a fixed size however many there are."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.tiling import Tiling
from bwdask.store.schema import TileStatus

_MAP_SIZE = (160, 48)
_BATCH = 200_000


class State(IntEnum):
    WAITING = 0
    PARTLY_DONE = 1
    DONE = 2
    RUNNING = 3
    FAILED = 4


class Picture(NamedTuple):
    """`state` and `loudest` have the shape (columns, rows). Each column has `edges` (Hz) and `n_templates` searched."""

    state: NDArray
    loudest: NDArray
    edges: NDArray
    n_templates: NDArray


class TileMap:
    """Tiles on a grid of frequency and asini. A pixel may hold many tiles, and a tile may span many pixels."""

    def __init__(self, tiling: Tiling, status: NDArray, loudest: NDArray, n_templates: NDArray) -> None:
        self._tiling = tiling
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

    def picture(self, running: list[int]) -> Picture:
        if self._news:
            self._finish(*map(np.array, zip(*self._news, strict=True)))
            self._news = []
        state = np.where(self._unfinished == 0, State.DONE, np.isfinite(self._loudest))
        state[self._pixels(np.array(running, int))[1]] = State.RUNNING
        state[self._failed > 0] = State.FAILED
        n_columns = self._shape[0]
        first_bands = -(-np.arange(n_columns + 1) * self._tiling.n_bands // n_columns)
        return Picture(state, self._loudest, self._tiling.band_edges[first_bands], self._templates)
