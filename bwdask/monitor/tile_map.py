"""A map of a run's tiles, of a fixed size however many tiles there are."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.tiling import Tiling
from bwdask.store.schema import TileStatus

# These sizes are choices that keep the page small, and the driver's memory flat.
_MOST_COLUMNS = 160
_MOST_ROWS = 48
_ROWS_A_CELL = 4
_MOST_TILES_NAMED_SINGLY = 600
_TILES_AT_ONCE = 200_000


class State(IntEnum):
    WAITING = 0
    PARTLY_DONE = 1
    DONE = 2
    RUNNING = 3
    FAILED = 4


class Area(NamedTuple):
    """A rectangle of the map that has one tooltip: a tile, the tiles of one cell, or a whole column of many tiles."""

    tiles: range
    freq: tuple[float, float]
    asini: tuple[float, float]
    n_done: int
    n_running: int
    n_failed: int
    loudest: float


class Picture(NamedTuple):
    """The map at one moment.

    Attributes
    ----------
    state, loudest
        Each pixel's `State`, and its highest score or NaN; shape (columns, rows).
    edges
        The frequencies (Hz) at which the columns begin and end; shape (columns + 1,).
    n_templates
        The templates searched so far in each column.
    areas
        The rectangles that cover the map.
    """

    state: NDArray
    loudest: NDArray
    edges: NDArray
    n_templates: NDArray
    areas: list[Area]


class _Pixels(NamedTuple):
    """The pixels that some tiles touch: their (columns, rows), and for each pixel the index of its tile."""

    where: tuple[NDArray, NDArray]
    tile: NDArray


class TileMap:
    """Tiles on a grid of frequency and asini. A pixel may hold many tiles, and a tile may span many pixels.

    It starts from the store's record of every tile: its `status`, its `loudest` score and its `n_templates`.
    """

    def __init__(self, tiling: Tiling, status: NDArray, loudest: NDArray, n_templates: NDArray) -> None:
        self._tiling = tiling
        self._n_columns = min(_MOST_COLUMNS, tiling.n_bands)
        self._n_rows = min(_MOST_ROWS, _ROWS_A_CELL * int(tiling.cells.max()))
        # Rounded up, to match `_columns_of`.
        self._first_bands = -(-np.arange(self._n_columns + 1) * tiling.n_bands // self._n_columns)

        shape = (self._n_columns, self._n_rows)
        self._n_unfinished = np.zeros(shape, np.int64)
        self._has_failed = np.zeros(shape, bool)
        self._loudest = np.full(shape, np.nan, np.float32)
        self._n_templates = np.zeros(self._n_columns)
        self._n_unfinished_by_band = tiling.tiles.copy()

        self._area_starts = self._first_tiles_of_areas()
        n_areas = self._area_starts.size - 1
        self._area_done = np.zeros(n_areas, np.int64)
        self._area_failed = np.zeros(n_areas, np.int64)
        self._area_loudest = np.full(n_areas, np.nan)

        # Tiles wait here until the map is next read, as entering many at once is much faster.
        self._new_tiles: list[tuple[int, float, int]] = []
        for start in range(0, status.size, _TILES_AT_ONCE):
            numbers = np.arange(start, min(start + _TILES_AT_ONCE, status.size))
            np.add.at(self._n_unfinished, self._pixels(numbers).where, 1)
            done = numbers[status[numbers] == TileStatus.DONE]
            self._enter(done, loudest[done], n_templates[done])

    def add(self, number: int, loudest: float, n_templates: int) -> None:
        """Mark a tile as done."""
        self._new_tiles.append((number, loudest, n_templates))

    def fail(self, number: int) -> None:
        """Mark a tile as set aside."""
        numbers = np.array([number])
        self._has_failed[self._pixels(numbers).where] = True
        self._area_failed[self._areas_of(numbers)] += 1

    def unfinished_bands(self) -> NDArray:
        """For each band, whether any of its tiles is not done."""
        self._enter_new_tiles()
        return self._n_unfinished_by_band > 0

    def picture(self, running: list[int]) -> Picture:
        """The map as it is now, given the numbers of the tiles that are running."""
        self._enter_new_tiles()
        running_numbers = np.array(running, int)
        state = np.full(self._loudest.shape, State.WAITING)
        state[np.isfinite(self._loudest)] = State.PARTLY_DONE
        state[self._n_unfinished == 0] = State.DONE
        state[self._pixels(running_numbers).where] = State.RUNNING
        state[self._has_failed] = State.FAILED
        edges = self._tiling.band_edges[self._first_bands]
        return Picture(state, self._loudest, edges, self._n_templates, self._areas(running_numbers))

    def _enter_new_tiles(self) -> None:
        if self._new_tiles:
            numbers, loudest, n_templates = (np.array(values) for values in zip(*self._new_tiles, strict=True))
            self._new_tiles = []
            self._enter(numbers, loudest, n_templates)

    def _enter(self, numbers: NDArray, loudest: NDArray, n_templates: NDArray) -> None:
        pixels = self._pixels(numbers)
        np.subtract.at(self._n_unfinished, pixels.where, 1)
        np.fmax.at(self._loudest, pixels.where, loudest[pixels.tile])

        bands, _, _ = self._tiling.locate(numbers)
        np.subtract.at(self._n_unfinished_by_band, bands, 1)
        np.add.at(self._n_templates, self._columns_of(bands), n_templates)

        areas = self._areas_of(numbers)
        np.add.at(self._area_done, areas, 1)
        np.fmax.at(self._area_loudest, areas, loudest)

    def _columns_of(self, bands: NDArray) -> NDArray:
        return bands * self._n_columns // self._tiling.n_bands

    def _pixels(self, numbers: NDArray) -> _Pixels:
        bands, asini_low, asini_high = self._tiling.extents(numbers)
        bottom, top = self._tiling.region.space.interval("asini")
        if top > bottom:
            first_rows = np.round((asini_low - bottom) / (top - bottom) * self._n_rows).astype(int)
            stop_rows = np.round((asini_high - bottom) / (top - bottom) * self._n_rows).astype(int)
            # Even the thinnest tile gets a pixel.
            first_rows = np.minimum(first_rows, self._n_rows - 1)
            heights = np.maximum(1, stop_rows - first_rows)
        else:
            first_rows = np.zeros(numbers.size, int)
            heights = np.full(numbers.size, self._n_rows)

        tile = np.repeat(np.arange(numbers.size), heights)
        first_pixels = np.cumsum(heights) - heights
        row_within_tile = np.arange(tile.size) - first_pixels[tile]
        return _Pixels((self._columns_of(bands)[tile], first_rows[tile] + row_within_tile), tile)

    def _first_tiles_of_areas(self) -> NDArray:
        """The number of each area's first tile, and last of all the number of tiles."""
        tiling = self._tiling
        if tiling.n_tiles > _MOST_TILES_NAMED_SINGLY or tiling.n_bands > self._n_columns:
            return tiling.first_tiles[self._first_bands]
        # The parts of a large cell lie on top of each other, so they share an area.
        bands, cells, _ = tiling.locate(np.arange(tiling.n_tiles))
        starts_an_area = (np.diff(bands, prepend=-1) != 0) | (np.diff(cells, prepend=-1) != 0)
        return np.append(np.flatnonzero(starts_an_area), tiling.n_tiles)

    def _areas_of(self, numbers: NDArray) -> NDArray:
        return np.searchsorted(self._area_starts, numbers, side="right") - 1

    def _areas(self, running: NDArray) -> list[Area]:
        starts = self._area_starts
        first_bands, asini_low, _ = self._tiling.extents(starts[:-1])
        last_bands, _, asini_high = self._tiling.extents(starts[1:] - 1)
        edges = self._tiling.band_edges
        n_running = np.bincount(self._areas_of(running), minlength=starts.size - 1)
        return [
            Area(
                tiles=range(starts[area], starts[area + 1]),
                freq=(edges[first_bands[area]], edges[last_bands[area] + 1]),
                asini=(asini_low[area], asini_high[area]),
                n_done=int(self._area_done[area]),
                n_running=int(n_running[area]),
                n_failed=int(self._area_failed[area]),
                loudest=float(self._area_loudest[area]),
            )
            for area in range(starts.size - 1)
        ]
