"""A cell: a range of frequency and asini over which the metric is held constant, covered by one padded lattice."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import combinations, product
from math import ceil, prod
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.lattice import Lattice, generator, thickness
from bwdask.bank.metric import ASINI, ETA, FDOT, FREQ, KAPPA, N_AXES, PERIOD, TASC, envelope
from bwdask.bank.paths import Paths
from bwdask.bank.region import Region
from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import TEMPLATE
from bwdask.search.fields import Interval

# Giving dimensions one template pays while they use less than this share of the mismatch.
_UNRESOLVED_SHARE = 0.5
SHEET_HEIGHT = 256.0
_SHEET_ROWS = 500_000
_COUNTED_SHEETS, _COUNTED_ROWS = 100, 200_000


def _project(metric: NDArray, corners: NDArray, kept: list[int]) -> tuple[NDArray, float]:
    """The nearest points to the corners that vary only along the kept axes, and the largest mismatch to them."""
    nearest = np.zeros_like(corners)
    scale = np.sqrt(np.diag(metric)[kept])
    inner = metric[np.ix_(kept, kept)] / np.outer(scale, scale)
    nearest[:, kept] = np.linalg.solve(inner, metric[kept] @ corners.T / scale[:, None]).T / scale
    rest = corners - nearest
    return nearest, float(np.einsum("ni,ij,nj->n", rest, metric, rest).max())


def _resolve(
    metric: NDArray, corners: NDArray, axes: tuple[int, ...], budget: float
) -> tuple[list[int], NDArray, float]:
    """The axes that need a lattice, the corners that it must cover, and the mismatch spent on the other axes."""

    def without(dropped: tuple[int, ...]) -> tuple[list[int], NDArray, float]:
        kept = [axis for axis in axes if axis not in dropped]
        return kept, *_project(metric, corners, kept)

    narrow = [axis for axis in axes if without((axis,))[2] <= budget]
    for count in range(len(narrow), 0, -1):
        if affordable := [choice for choice in map(without, combinations(narrow, count)) if choice[2] <= budget]:
            # Far from the epoch of tasc, either it or the period can stand for both. The fast engine shares its
            # work between the templates of a layer, so the fewer axes that make layers the better.
            return min(affordable, key=lambda choice: (sum(axis < ASINI for axis in choice[0]), choice[2]))
    return list(axes), corners, 0.0


class Cell:
    """The templates that cover `freq` and `asini`, with the rest of the region.

    They come in numbered sheets: one layer of the lattice each, or a strip of one in `tasc`. Numbers that
    fall outside the region give no templates.
    """

    def __init__(self, region: Region, freq: Interval, asini: Interval) -> None:
        self.region, self.freq, self.asini = region, freq, asini
        budget = region.budget
        # A padding template lies beyond the cell, so the way to it passes through a larger asini.
        beyond = np.sqrt(budget / 2) / (2 * np.pi * freq.high) if ASINI in region.axes else 0
        self.scales = region.scales(freq.high, asini.high + beyond)
        self._metric = metric = self._largest_metric()
        self.axes, corners, spent = _resolve(metric, self._corners(), region.axes, _UNRESOLVED_SHARE * budget)
        self.basis = np.zeros((N_AXES, N_AXES))
        inner = np.ix_(self.axes, self.axes)
        self.basis[inner] = generator(region.settings.lattice, metric[inner], budget - spent)
        lattice = Lattice(region.settings.lattice, self.basis[:, self.axes])

        def padded(directions: NDArray) -> tuple[NDArray, NDArray]:
            along, reach = corners @ directions.T, lattice.reach(directions)
            return along.min(axis=0) - reach, along.max(axis=0) + reach

        self.low, self.high = padded(np.eye(N_AXES))
        self._side_directions = np.eye(N_AXES)[TASC] - np.outer(region.slopes, np.eye(N_AXES)[PERIOD])
        self._sides = padded(self._side_directions)
        self.origin = self._origin()
        self.shape = self._shape()
        self._window = Interval(-np.inf, np.inf)

    def _shape(self) -> tuple[int, ...]:
        """The most layers in fdot, period, kappa and eta, and the strips in each."""
        counts = [self._most_steps(axis, self.high[axis] - self.low[axis]) for axis in range(N_AXES)]
        low, high = self._tasc_range((self.low[PERIOD] + self.high[PERIOD]) / 2)
        rows = counts[ASINI] * self._most_steps(TASC, high - low)
        strips = max(ceil((high - low) / SHEET_HEIGHT), ceil(rows / _SHEET_ROWS)) if TASC in self.axes else 1
        return (*counts[:ASINI], max(1, strips))

    def near(self, template: NDArray, mismatch: float, leeway: float = 0.0) -> Self:
        """The same lattice, cut down to the box about all points within `mismatch` of a template's parameters.

        Its frequency may be out by `leeway` Hz as well.
        """
        freq, asini, period, tasc, kappa, eta, fdot = (template[name] for name in TEMPLATE)
        centre, omega = self.region.space.centre, 2 * np.pi / period
        offsets = [omega - self.region.omega, kappa - centre("kappa"), eta - centre("eta"), asini - sum(self.asini) / 2]
        offsets = [fdot - centre("fdot"), *offsets, omega * (centre("tasc") - tasc), freq - sum(self.freq) / 2]
        point = np.array(offsets) * self.scales
        point = _project(self._metric, point[None], self.axes)[0][0]
        inverse = np.zeros((N_AXES, N_AXES))
        inverse[np.ix_(self.axes, self.axes)] = np.linalg.inv(self._metric[np.ix_(self.axes, self.axes)])

        def narrowed(directions: NDArray, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
            reach = np.sqrt(mismatch * np.einsum("ni,ij,nj->n", directions, inverse, directions))
            reach += leeway * directions[:, FREQ]
            return np.maximum(low, directions @ point - reach), np.minimum(high, directions @ point + reach)

        cell = copy(self)
        cell.low, cell.high = narrowed(np.eye(N_AXES), self.low, self.high)
        cell._sides = narrowed(self._side_directions, *self._sides)
        cell.shape = cell._shape()
        if self.region.paths:
            leeway += np.sqrt(mismatch / self.region.metric[FREQ, FREQ])
            cell._window = Interval(freq - leeway, freq + leeway)
        return cell

    def _largest_metric(self) -> NDArray:
        """The metric at the cell's top, raised where cross terms make it larger elsewhere in the cell."""
        inner = np.ix_(self.region.axes, self.region.axes)
        shrunk = [self.region.scales(freq, asini) / self.scales for freq, asini in product(self.freq, self.asini)]
        metric = np.zeros((N_AXES, N_AXES))
        metric[inner] = envelope([(self.region.metric * np.outer(by, by))[inner] for by in [np.ones(N_AXES), *shrunk]])
        return metric

    def _corners(self) -> NDArray:
        widths = self.region.widths(np.ptp(self.freq), np.ptp(self.asini))[[FDOT, KAPPA, ETA, ASINI, FREQ]]
        combined = product(self.region.outline, *({-width / 2, width / 2} for width in widths))
        return np.array([(d, turn[0], p, q, x, turn[1], f) for turn, d, p, q, x, f in combined]) * self.scales

    def _origin(self) -> NDArray:
        """On the cell's centre, or half a layer off it if that takes fewer layers."""
        if not self.axes:
            return np.zeros(N_AXES)
        axis = self.axes[0]
        options = (np.zeros(N_AXES), self.basis[:, axis] / 2)
        return min(options, key=lambda origin: np.subtract(*self._steps(axis, origin[axis])[::-1]))

    def _most_steps(self, axis: int, width: float) -> int:
        return int(max(0, width) / self.basis[axis, axis]) + 1 if axis in self.axes else 1

    def _steps(self, axis: int, offsets: NDArray, limits: tuple | None = None) -> tuple[NDArray, NDArray]:
        """The first lattice step along an axis that is within the limits, and the first beyond them."""
        if axis not in self.axes:
            return np.zeros(np.shape(offsets), int), np.ones(np.shape(offsets), int)
        low, high = limits or (self.low[axis], self.high[axis])
        first, stop = (np.ceil((limit - offsets) / self.basis[axis, axis]).astype(int) for limit in (low, high))
        return first, np.maximum(first, stop)

    def _tasc_range(self, period_offset: float) -> tuple[float, float]:
        tilt = self.region.slopes * period_offset
        return float(np.max(self._sides[0] + tilt)), float(np.min(self._sides[1] + tilt))

    @property
    def n_sheets(self) -> int:
        return prod(self.shape)

    def bulk_count(self) -> float:
        """The paper's template count: no padding, and the true metric at each frequency and asini."""
        region, space = self.region, self.region.space
        volume = np.prod(region.widths(np.ptp(self.freq), np.ptp(self.asini))[self.axes])
        if space.is_ellipse and {PERIOD, TASC} <= {*self.axes}:
            volume *= np.pi / 4
        nodes, weights = np.polynomial.legendre.leggauss(3)
        freq, asini = (np.interp(nodes, [-1, 1], limits) for limits in (self.freq, self.asini))
        stretch = weights @ np.prod(region.scales(freq[:, None], asini)[..., self.axes], axis=-1) @ weights / 4
        density = np.sqrt(np.linalg.det(region.metric[np.ix_(self.axes, self.axes)]))
        n = len(self.axes)
        lattice = thickness(region.settings.lattice, n) * region.budget ** (-n / 2)
        bins = max(1, np.ptp(self.freq) / region.paths.dfreq) if region.paths else 1
        return float(lattice * density * stretch * volume * bins)

    def count(self) -> float:
        """The number of templates, padding included: exact for a small cell, and from the padded volume otherwise."""
        steps = np.where(np.diag(self.basis) > 0, (self.high - self.low) / (np.diag(self.basis) + 1e-300), 1)
        if PERIOD in self.axes:
            first, stop = self._steps(PERIOD, self.origin[PERIOD])
            layers = (
                self.origin[PERIOD] + np.linspace(first, stop - 1, min(200, stop - first)) * self.basis[PERIOD, PERIOD]
            )
            steps[PERIOD] = stop - first
        else:
            layers = np.zeros(1)
        if TASC in self.axes:
            heights = [max(0, high - low) for low, high in map(self._tasc_range, layers)]
            steps[TASC] = np.mean(heights) / self.basis[TASC, TASC]
        if self.region.paths:
            steps[FREQ] = self._grid(self.region.paths, self.region.space.centre("period"))[2]
        if self.n_sheets <= _COUNTED_SHEETS and steps[:FREQ].prod() <= _COUNTED_ROWS:
            return sum(sheet.n_templates for sheet in self.sheets())
        return float(steps.prod())

    def sheets(self, numbers: range | None = None) -> Iterator[Sheet]:
        """The templates of the sheets with these numbers, or of all."""
        for number in range(self.n_sheets) if numbers is None else numbers:
            *layer, strip = np.unravel_index(number, self.shape)
            point = self.origin
            for axis, step in enumerate(layer):
                first, stop = self._steps(axis, point[axis])
                if first + step >= stop:
                    break
                point = point + (first + step) * self.basis[:, axis]
            else:
                yield from _with_positive_asini(self._sheet(point, int(strip)))

    def _sheet(self, point: NDArray, strip: int) -> Sheet:
        planes = point + np.outer(range(*map(int, self._steps(ASINI, point[ASINI]))), self.basis[:, ASINI])
        low, high = self._tasc_range(point[PERIOD])
        edges = np.linspace(low, max(low, high), self.shape[-1] + 1)
        first, stop = self._steps(TASC, planes[:, TASC], (edges[strip], edges[strip + 1]))
        counts = stop - first
        steps = np.arange(counts.sum()) + np.repeat(stop - np.cumsum(counts), counts)
        asini, phase, freq = (
            (np.repeat(planes[:, axis], counts) + steps * self.basis[axis, TASC]) / self.scales[axis]
            for axis in (ASINI, TASC, FREQ)
        )
        first_bin, stop_bin = self._steps(FREQ, freq)
        space, offset = self.region.space, point / self.scales
        period = space.centre("period") / (1 + offset[PERIOD] / self.region.omega)
        dfreq = self.basis[FREQ, FREQ] or 1 / (4 * self.region.span)
        lowest, n_bins = sum(self.freq) / 2 + freq + first_bin * dfreq, stop_bin - first_bin
        if self.region.paths:
            dfreq, start, count = self._grid(self.region.paths, period)
            lowest, n_bins = np.full(freq.size, start), np.full(freq.size, count)
        return Sheet(
            period=float(period),
            kappa=float(space.centre("kappa") + offset[KAPPA]),
            eta=float(space.centre("eta") + offset[ETA]),
            dfreq=float(dfreq),
            asini=sum(self.asini) / 2 + asini,
            tasc=space.centre("tasc") - phase * period / (2 * np.pi),
            freq=lowest,
            n_bins=n_bins,
            fdot=float(space.centre("fdot") + offset[FDOT]),
        )

    def _grid(self, paths: Paths, period: float) -> tuple[float, float, int]:
        """The step, start and length of a tracked layer's frequencies. The outer bands reach as far as a path can."""
        whole, step = self.region.space.interval("freq"), paths.grid_step(period)
        low = self.freq.low - paths.slack * (self.freq.low <= whole.low)
        high = self.freq.high + paths.slack * (self.freq.high >= whole.high)
        count = max(1, ceil((high - low) / step))
        start = (low + high - (count - 1) * step) / 2
        first, stop = np.clip(np.ceil((np.array(self._window) - start) / step), 0, count).astype(int).tolist()
        return step, start + first * step, stop - first


def _with_positive_asini(sheet: Sheet) -> Iterator[Sheet]:
    """Padding can reach below asini = 0. Such an orbit is the same as its mirror image, half a period later."""
    if np.any(below := (sheet.asini < 0) & (sheet.n_bins > 0)):
        mirror = sheet[below][::-1]
        tasc = mirror.tasc + sheet.period / 2
        yield replace(mirror, asini=-mirror.asini, tasc=tasc, kappa=0 - sheet.kappa, eta=0 - sheet.eta)
    if np.any(above := (sheet.asini >= 0) & (sheet.n_bins > 0)):
        yield sheet if above.all() else sheet[above]
