"""The split of a region into frequency bands, cells and tiles: a function of the search and its data alone.

Stores record tiles by number, so a change to any rule or constant here needs a new store format.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.cell import SHEET_HEIGHT, Cell
from bwdask.bank.lattice import generator
from bwdask.bank.metric import ASINI, FREQ, LAYER_AXES, N_AXES, ORBITAL_AXES, TASC
from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.errors import InputError
from bwdask.search.fields import Interval

# These two limits are choices, which bound the driver's memory and the store's size.
MAX_TILES = 50_000_000
MAX_BANDS = 200_000
# The default width of a band, in Hz. A choice, not tuned.
_BAND_WIDTH = 0.05
# A band holds at most this many independent frequencies, which bounds a worker's memory.
_BAND_RESOLUTIONS = 50_000
# Work is counted in templates of a fine bank, which each take a nanosecond or two. A tile's work is interpolated from
# the search's total work in this table. A small search gets some dozens of tiles, and most searches get tiles of about
# a minute. Beyond that, tiles grow to keep their number near a million, and then to keep the paper's largest spaces
# within MAX_TILES, where a tile takes most of an hour.
_TOTAL_WORK = (3.2e10, 2e12, 3e16, 3e17, 3e18, 1e19)
_TILE_WORK = (5e8, 3e10, 3e10, 3e11, 3e11, 1e12)
# In a tracked search, resampling the data for a layer costs about as much as this many orbits.
_ANCHOR_ORBITS = 50
# A cell's width in sqrt(2 pi f asini), where one axis grows with asini. See `_cell_counts`.
_CELL_WIDTH = 1.25


@dataclass(frozen=True)
class Tile:
    """The unit of work: the cells of one band between `asini_edges`.

    A cell that is too large for one tile has its sheets split into `n_parts` parts, and the tile is part number `part`.
    """

    number: int
    band: int
    freq: Interval
    asini_edges: tuple[float, ...]
    part: int
    n_parts: int

    def sheets(self, region: Region) -> Iterator[Sheet]:
        for low, high in pairwise(self.asini_edges):
            cell = Cell(region, self.freq, Interval(low, high))
            first = cell.n_sheets * self.part // self.n_parts
            stop = cell.n_sheets * (self.part + 1) // self.n_parts
            yield from cell.sheets(range(first, stop))


@dataclass(frozen=True)
class Tiling:
    """The layout of a search's tiles, which are numbered band by band, and by rising asini within a band.

    `band_edges` are in Hz. `cells`, `tiles` and `work` have each band's number of cells, number of tiles, and
    nominal work.
    """

    region: Region
    band_edges: NDArray
    cells: NDArray
    tiles: NDArray
    work: NDArray

    @property
    def n_bands(self) -> int:
        return self.cells.size

    @cached_property
    def first_tiles(self) -> NDArray:
        """The number of each band's first tile, followed by the number of tiles."""
        return np.append(0, np.cumsum(self.tiles))

    @property
    def n_tiles(self) -> int:
        return int(self.first_tiles[-1])

    def band(self, band: int) -> Interval:
        """A band's frequencies, in Hz."""
        return Interval(*map(float, self.band_edges[band : band + 2]))

    def band_at(self, freq: float) -> int:
        """The band that holds a frequency, or the nearest."""
        return int(np.searchsorted(self.band_edges[1:-1], freq, side="right"))

    def asini_at(self, fraction: NDArray) -> NDArray:
        """The asini at this `fraction` of the way through a band's cells, which are even in the root of asini."""
        low, high = self.region.space.interval("asini")
        inside = (np.sqrt(low) + fraction * (np.sqrt(high) - np.sqrt(low))) ** 2
        # The ends must be the user's own values, with no rounding.
        return np.select([(fraction == 0) | (low == high), fraction == 1], [low, high], inside)

    def locate(self, numbers: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The band of each tile, its first cell, and the first cell beyond it."""
        bands = np.searchsorted(self.first_tiles, numbers, side="right") - 1
        index_in_band = numbers - self.first_tiles[bands]
        first = index_in_band * self.cells[bands] // self.tiles[bands]
        stop = (index_in_band + 1) * self.cells[bands] // self.tiles[bands]
        return bands, first, np.maximum(first + 1, stop)

    def extents(self, numbers: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The band of each tile, and its lowest and highest asini."""
        bands, first, stop = self.locate(numbers)
        return bands, self.asini_at(first / self.cells[bands]), self.asini_at(stop / self.cells[bands])

    def shares(self, numbers: NDArray) -> NDArray:
        """Each tile's nominal share of the whole search's cost."""
        bands, low, high = self.extents(numbers)
        whole = self.region.space.interval("asini")
        share_of_band = 1.0
        if whole.low < whole.high:
            # The density of templates gains a factor of asini for each orbital axis.
            power = 1 + len(ORBITAL_AXES.intersection(self.typical_axes))
            share_of_band = (high**power - low**power) / (whole.high**power - whole.low**power)
        parts_of_cell = np.maximum(1, self.tiles[bands] // self.cells[bands])
        return self.work[bands] / self._total_work * share_of_band / parts_of_cell

    @cached_property
    def typical_axes(self) -> list[int]:
        """The axes that the lattice spans in the middle of the region."""
        band = self.n_bands // 2
        return self.cell(band, int(self.cells[band]) // 2).axes

    @cached_property
    def _total_work(self) -> float:
        return float(self.work.sum())

    def tile(self, number: int) -> Tile:
        band, first, stop = (int(value) for value in self.locate(np.array(number)))
        n_parts = max(1, int(self.tiles[band] // self.cells[band]))
        edges = tuple(self.asini_at(np.arange(first, stop + 1) / self.cells[band]).tolist())
        part = int(number - self.first_tiles[band]) % n_parts
        return Tile(number, band, self.band(band), edges, part, n_parts)

    def cell(self, band: int, number: int) -> Cell:
        asini = self.asini_at(np.array([number, number + 1]) / self.cells[band])
        return Cell(self.region, self.band(band), Interval(*asini.tolist()))

    def cell_at(self, freq: float, asini: float) -> tuple[int, Cell]:
        """The band and the cell that hold a point, or the nearest."""
        band = self.band_at(freq)
        inner_edges = self.asini_at(np.arange(1, self.cells[band]) / self.cells[band])
        return band, self.cell(band, int(np.searchsorted(inner_edges, asini)))


def _band_edges(region: Region, width: float | None) -> NDArray:
    """The edges (Hz) of equal bands that are at most `width` wide, or else of the default width."""
    low, high = region.space.interval("freq")
    widest = _BAND_RESOLUTIONS / max(region.span, 1.0)
    if width is not None and min(width, high - low) > widest:
        raise InputError(
            f"Found toplist.band_width = {width:g} Hz, but at most {widest:.3g} Hz fits a worker's memory "
            "with segments this long."
        )
    # The small offset keeps a rounding error from adding a band.
    count = max(1, ceil((high - low) / (width or min(_BAND_WIDTH, widest)) - 1e-6))
    if count > MAX_BANDS:
        raise InputError(
            f"The search has {count:,} frequency bands, but at most {MAX_BANDS:,} are allowed. "
            "Raise toplist.band_width, or split space.freq over several searches."
        )
    return np.linspace(low, high, count + 1)


def _cell_counts(region: Region, edges: NDArray) -> NDArray:
    """The number of cells in each band.

    A wide cell has too many templates at its low asini, and a narrow cell spends more on padding. The width that
    balances the two grows as the root of asini, and shrinks as the root of the number of orbital axes.
    """
    n_orbital_axes = max(0.25, len(ORBITAL_AXES.intersection(region.axes)))
    range_of_root = np.ptp(np.sqrt(region.space.interval("asini")))
    return np.maximum(1, np.ceil(range_of_root * np.sqrt(n_orbital_axes * 2 * np.pi * edges[1:]) / _CELL_WIDTH))


def _cell_sizes(region: Region, edges: NDArray, cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Rough numbers of templates, work and sheets in a typical cell of each band.

    The work is a model of the engines' cost that is frozen, as it sets the size of the tiles.
    """
    space = region.space
    axes = list(region.axes)
    widths = region.widths(np.diff(edges), space.width("asini") / cells)
    widths = widths * region.scales(edges[1:], space.centre("asini"))
    spacings = np.full(N_AXES, np.inf)
    spacings[axes] = np.diag(generator(region.settings.lattice, region.metric[np.ix_(axes, axes)], region.budget))
    if region.paths:
        spacings[FREQ] = region.paths.dfreq
    counts = 1 + widths / spacings
    layer_counts = counts[:, : len(LAYER_AXES)]
    templates = counts.prod(axis=1)
    layers = layer_counts.prod(axis=1)
    if region.paths:
        work = 2 * (templates + _ANCHOR_ORBITS * layers * counts[:, FREQ]) * region.n_segments
    else:
        # For each layer and resolved frequency, the fast engine works on a grid over asini and tasc, and on every
        # segment once for each patch.
        layer_size = widths[:, [ASINI, TASC]]
        grid_work = 8 * (layer_size + 4).prod(axis=1)
        segment_work = 200 * region.n_segments * (1 + layer_size / 60).prod(axis=1)
        n_frequencies = 500 + widths[:, FREQ] * region.span
        work = templates + layers * n_frequencies * (grid_work + segment_work)
    sheets = np.floor(layer_counts).prod(axis=1) * np.maximum(1, widths[:, TASC] // SHEET_HEIGHT)
    return templates, work, sheets


def make_tiling(region: Region, band_width: float | None = None) -> Tiling:
    """Lay out the bands and tiles, without listing the tiles."""
    edges = _band_edges(region, band_width)
    cells = _cell_counts(region, edges)
    templates, work, sheets = _cell_sizes(region, edges, cells)
    if region.settings.tile_templates:
        tiles_a_cell = templates / region.settings.tile_templates
    else:
        tiles_a_cell = work / np.interp(np.sum(work * cells), _TOTAL_WORK, _TILE_WORK)
    # A large cell is split into parts of at least one sheet. Small cells share a tile.
    tiles_if_split = cells * np.minimum(np.round(tiles_a_cell), sheets)
    tiles_if_shared = np.ceil(tiles_a_cell * cells)
    tiles = np.where(tiles_a_cell > 1, tiles_if_split, tiles_if_shared)
    if tiles.sum() > MAX_TILES:
        raise InputError(
            f"The search has {tiles.sum():.3g} tiles, but at most {MAX_TILES:,} are allowed. "
            "Narrow the space, raise bank.max_mismatch, or raise bank.tile_templates."
        )
    return Tiling(region, edges, cells.astype(np.int64), tiles.astype(np.int64), work * cells)
