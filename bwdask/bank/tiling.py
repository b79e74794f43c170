"""The split of a region into frequency bands, cells and tiles: a function of the search and its data alone.

Stores record tiles by number, so a change to any rule or constant here needs a new store format.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.cell import SHEET_HEIGHT, Cell
from bwdask.bank.lattice import generator
from bwdask.bank.metric import ASINI, FREQ, N_AXES, ORBITAL_AXES, TASC
from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.errors import InputError
from bwdask.search.fields import Interval

MAX_TILES = 50_000_000
MAX_BANDS = 200_000
_BAND_WIDTH = 0.05
# A band holds at most this many independent frequencies, which bounds a worker's memory.
_BAND_RESOLUTIONS = 50_000
# Work is counted in templates of a fine bank, each a nanosecond or two. A search of each total work gets tiles
# of each size: some dozens for a small one, about a minute each for most, then longer to keep near a million,
# and at last most of an hour, to keep the paper's largest spaces within MAX_TILES.
_TOTAL_WORK = (3.2e10, 2e12, 3e16, 3e17, 3e18, 1e19)
_TILE_WORK = (5e8, 3e10, 3e10, 3e11, 3e11, 1e12)
# In a tracked search, resampling the data for a layer costs about as much as this many orbits.
_ANCHOR_ORBITS = 50


@dataclass(frozen=True)
class Tile:
    """Some cells of one band or, where a cell is too large for one tile, one of its `n_parts` parts."""

    number: int
    band: int
    freq: Interval
    asini_edges: tuple[float, ...]
    part: int
    n_parts: int

    def sheets(self, region: Region) -> Iterator[Sheet]:
        for low, high in zip(self.asini_edges[:-1], self.asini_edges[1:], strict=True):
            cell = Cell(region, self.freq, Interval(low, high))
            first, stop = (cell.n_sheets * part // self.n_parts for part in (self.part, self.part + 1))
            yield from cell.sheets(range(first, stop))


@dataclass(frozen=True)
class Tiling:
    """Arrays over bands: their edges (Hz), their numbers of cells and tiles, and their nominal work."""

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
        """Each band's first tile number, and last of all the number of tiles."""
        return np.append(0, np.cumsum(self.tiles))

    @property
    def n_tiles(self) -> int:
        return int(self.first_tiles[-1])

    def band(self, band: int) -> Interval:
        return Interval(*map(float, self.band_edges[band : band + 2]))

    def band_at(self, freq: float) -> int:
        """The band that holds a frequency, or the nearest."""
        return int(np.searchsorted(self.band_edges[1:-1], freq, side="right"))

    def asini_at(self, fraction: NDArray) -> NDArray:
        """The edge of a cell, this far through a band's cells. They are evenly spaced in the root of asini."""
        low, high = self.region.space.interval("asini")
        inside = (np.sqrt(low) + fraction * (np.sqrt(high) - np.sqrt(low))) ** 2
        return np.where((fraction == 0) | (low == high), low, np.where(fraction == 1, high, inside))

    def locate(self, numbers: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The band of each tile, its first cell, and the first cell beyond it."""
        bands = np.searchsorted(self.first_tiles, numbers, side="right") - 1
        place, cells, tiles = numbers - self.first_tiles[bands], self.cells[bands], self.tiles[bands]
        first = place * cells // tiles
        return bands, first, np.maximum(first + 1, (place + 1) * cells // tiles)

    def extents(self, numbers: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """The band of each tile, and its lowest and highest asini."""
        bands, first, stop = self.locate(numbers)
        return bands, self.asini_at(first / self.cells[bands]), self.asini_at(stop / self.cells[bands])

    def shares(self, numbers: NDArray) -> NDArray:
        """Each tile's nominal share of the whole search's cost."""
        bands, low, high = self.extents(numbers)
        whole = self.region.space.interval("asini")
        power = 1 + len(ORBITAL_AXES.intersection(self.typical_axes))
        within = (high**power - low**power) / (whole.high**power - whole.low**power) if np.ptp(whole) else 1.0
        return self.work[bands] / self._total_work * within / np.maximum(1, self.tiles[bands] // self.cells[bands])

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
        return Tile(number, band, self.band(band), edges, int(number - self.first_tiles[band]) % n_parts, n_parts)

    def cell(self, band: int, number: int) -> Cell:
        asini = self.asini_at(np.array([number, number + 1]) / self.cells[band])
        return Cell(self.region, self.band(band), Interval(*asini.tolist()))

    def cell_at(self, freq: float, asini: float) -> tuple[int, Cell]:
        """The band and the cell that hold a point, or the nearest."""
        band = self.band_at(freq)
        inner_edges = self.asini_at(np.arange(1, self.cells[band]) / self.cells[band])
        return band, self.cell(band, int(np.searchsorted(inner_edges, asini)))


def _band_edges(region: Region, width: float | None) -> NDArray:
    low, high = region.space.interval("freq")
    widest = _BAND_RESOLUTIONS / max(region.span, 1.0)
    if width is not None and min(width, high - low) > widest:
        raise InputError(
            f"Found toplist.band_width = {width:g} Hz, but at most {widest:.3g} Hz fits a worker's memory "
            "with segments this long."
        )
    count = max(1, ceil((high - low) / (width or min(_BAND_WIDTH, widest)) - 1e-6))
    if count > MAX_BANDS:
        raise InputError(
            f"The search has {count:,} frequency bands, but at most {MAX_BANDS:,} are allowed. "
            "Raise toplist.band_width, or split space.freq over several searches."
        )
    return np.linspace(low, high, count + 1)


def _cell_sizes(region: Region, edges: NDArray, cells: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """Rough numbers of templates, work and sheets in a typical cell of each band."""
    space, axes = region.space, list(region.axes)
    widths = region.widths(np.diff(edges), space.width("asini") / cells)
    widths = widths * region.scales(edges[1:], space.centre("asini"))
    steps = np.full(N_AXES, np.inf)
    steps[axes] = np.diag(generator(region.settings.lattice, region.metric[np.ix_(axes, axes)], region.budget))
    if region.paths:
        steps[FREQ] = region.paths.dfreq
    counts = 1 + widths / steps
    templates, layers = counts.prod(axis=1), counts[:, :ASINI].prod(axis=1)
    across = widths[:, [ASINI, TASC]]
    each_frequency = 8 * (across + 4).prod(axis=1) + 200 * region.n_segments * (1 + across / 60).prod(axis=1)
    work = templates + layers * (500 + widths[:, FREQ] * region.span) * each_frequency
    if region.paths:
        work = 2 * (templates + _ANCHOR_ORBITS * layers * counts[:, FREQ]) * region.n_segments
    sheets = np.floor(counts[:, :ASINI]).prod(axis=1) * np.maximum(1, widths[:, TASC] // SHEET_HEIGHT)
    return templates, work, sheets


def make_tiling(region: Region, band_width: float | None = None) -> Tiling:
    """Lay out the bands and tiles, without listing the tiles."""
    edges = _band_edges(region, band_width)
    # Wide cells are over-covered at their low end, and narrow ones pay for padding: this width balances the two.
    scaled_axes = max(0.25, len(ORBITAL_AXES.intersection(region.axes)))
    roots = np.ptp(np.sqrt(region.space.interval("asini")))
    cells = np.maximum(1, np.ceil(roots * np.sqrt(scaled_axes * 2 * np.pi * edges[1:]) / 1.25))
    templates, work, sheets = _cell_sizes(region, edges, cells)
    if region.settings.tile_templates:
        wanted = templates / region.settings.tile_templates
    else:
        wanted = work / np.interp(np.sum(work * cells), _TOTAL_WORK, _TILE_WORK)
    tiles = np.where(wanted > 1, cells * np.minimum(np.round(wanted), sheets), np.ceil(wanted * cells))
    if tiles.sum() > MAX_TILES:
        raise InputError(
            f"The search has {tiles.sum():.3g} tiles, but at most {MAX_TILES:,} are allowed. "
            "Narrow the space, raise bank.max_mismatch, or raise bank.tile_templates."
        )
    return Tiling(region, edges, cells.astype(np.int64), tiles.astype(np.int64), work * cells)
