"""A cell: a range of frequency and asini over which the metric is held constant, covered by one padded lattice.

Points in this file are offsets from the cell's centre, in the coordinates of `metric.py` and the order of its axes.
The lattice's basis is lower-triangular, so the axes nest. Fixing fdot, period, kappa and eta gives a *layer*. Within a
layer, each step in asini and then in tasc gives a *row* of frequencies.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from itertools import product
from math import ceil, prod
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.lattice import Lattice, generator, thickness
from bwdask.bank.metric import ASINI, ETA, FDOT, FREQ, KAPPA, LAYER_AXES, N_AXES, PERIOD, TASC, envelope
from bwdask.bank.paths import Paths
from bwdask.bank.region import Region
from bwdask.bank.resolving import project, resolve
from bwdask.bank.sheet import Sheet
from bwdask.search.fields import Interval

# The axes that get a single value may use up to this share of the mismatch. A choice, not tuned.
_UNRESOLVED_SHARE = 0.5
# A layer is cut into strips in tasc of about this height (rad of the wave's phase) or this many rows, whichever gives
# more strips. That bounds a sheet's memory, and lets tiles share a layer. Choices, not tuned.
SHEET_HEIGHT = 256.0
_SHEET_ROWS = 500_000
# Up to this many sheets and rows, it is quick to count the templates one by one.
_COUNTED_SHEETS = 100
_COUNTED_ROWS = 200_000
# A larger cell is counted from at most this many of its layers.
_SAMPLED_LAYERS = 200


class _Limits(NamedTuple):
    """The lowest and highest coordinate that a template may have along each of some directions."""

    low: NDArray
    high: NDArray


class _FrequencyGrid(NamedTuple):
    """`n_bins` frequencies from `start`, `step` apart, in Hz."""

    start: float
    step: float
    n_bins: int


class Cell:
    """The templates that cover the ranges `freq` and `asini`, and all of the region's other parameters.

    They come in numbered sheets. A sheet is one layer of the lattice, or a strip of a layer in tasc. A sheet is
    empty if its layer falls outside the region.

    Attributes
    ----------
    axes
        The axes that the lattice spans. Every other axis has a single value.
    scales
        The metric coordinates for one unit of each parameter.
    basis, origin
        The lattice's basis vectors, as the columns of a 7 x 7 matrix, and one of its points.
    low, high
        The limits of the templates along each axis, padding included.
    shape
        The greatest number of layers along fdot, period, kappa and eta, and the number of strips in a layer.
    """

    def __init__(self, region: Region, freq: Interval, asini: Interval) -> None:
        self.region = region
        self.freq = freq
        self.asini = asini
        # A padding template lies beyond the cell, so the way to it passes through a larger asini.
        asini_beyond = np.sqrt(region.budget / 2) / (2 * np.pi * freq.high) if ASINI in region.axes else 0
        self.scales = region.scales(freq.high, asini.high + asini_beyond)
        self._metric = self._largest_metric()
        resolution = resolve(self._metric, self._corners(), region.axes, _UNRESOLVED_SHARE * region.budget)
        self.axes = resolution.axes
        on_axes = np.ix_(self.axes, self.axes)
        kind = region.settings.lattice
        self.basis = np.zeros((N_AXES, N_AXES))
        self.basis[on_axes] = generator(kind, self._metric[on_axes], region.budget - resolution.spent)

        lattice = Lattice(kind, self.basis[:, self.axes])
        identity = np.eye(N_AXES)
        self.low, self.high = _padded_limits(resolution.corners, lattice, identity)
        # In period and tasc the region is a polygon, so it has limits across each of its sides as well.
        self._side_directions = identity[TASC] - np.outer(region.slopes, identity[PERIOD])
        self._side_limits = _padded_limits(resolution.corners, lattice, self._side_directions)
        self.origin = self._origin()
        self.shape = self._shape()
        # In a tracked search, only the frequencies (Hz) in this range are given out.
        self._tracked_range = Interval(-np.inf, np.inf)

    @property
    def n_sheets(self) -> int:
        return prod(self.shape)

    def sheets(self, numbers: range | None = None) -> Iterator[Sheet]:
        """The templates of the sheets with these numbers, or of all the sheets."""
        for number in range(self.n_sheets) if numbers is None else numbers:
            *layer_indices, strip = np.unravel_index(number, self.shape)
            layer = self._layer(layer_indices)
            if layer is not None:
                yield from _with_positive_asini(self._sheet(layer, int(strip)))

    def near(self, template: NDArray, mismatch: float, leeway: float = 0.0) -> Self:
        """The same lattice, cut down to the box about all points within `mismatch` of a template.

        The template's frequency may be off by `leeway` Hz as well.
        """
        point = project(self._metric, self._coordinates(template)[None], self.axes)[0]
        on_axes = np.ix_(self.axes, self.axes)
        inverse_metric = np.zeros((N_AXES, N_AXES))
        inverse_metric[on_axes] = np.linalg.inv(self._metric[on_axes])

        def narrowed(directions: NDArray, low: NDArray, high: NDArray) -> _Limits:
            # This is how far the ellipsoid of that mismatch extends along each direction.
            reach = np.sqrt(mismatch * np.einsum("ni,ij,nj->n", directions, inverse_metric, directions))
            reach += leeway * directions[:, FREQ]
            centre = directions @ point
            return _Limits(np.maximum(low, centre - reach), np.minimum(high, centre + reach))

        cell = copy(self)
        cell.low, cell.high = narrowed(np.eye(N_AXES), self.low, self.high)
        cell._side_limits = narrowed(self._side_directions, *self._side_limits)
        cell.shape = cell._shape()
        if self.region.paths:
            freq_reach = leeway + np.sqrt(mismatch / self.region.metric[FREQ, FREQ])
            cell._tracked_range = Interval(template["freq"] - freq_reach, template["freq"] + freq_reach)
        return cell

    def bulk_count(self) -> float:
        """The paper's count of templates: no padding, and the true metric at each frequency and asini."""
        region = self.region
        volume = np.prod(region.widths(np.ptp(self.freq), np.ptp(self.asini))[self.axes])
        if region.space.is_ellipse and PERIOD in self.axes and TASC in self.axes:
            volume *= np.pi / 4
        # The product of the scales is a polynomial in frequency and asini, which Gauss's quadrature averages.
        nodes, weights = np.polynomial.legendre.leggauss(3)
        freq = np.interp(nodes, [-1, 1], self.freq)
        asini = np.interp(nodes, [-1, 1], self.asini)
        jacobians = np.prod(region.scales(freq[:, None], asini)[..., self.axes], axis=-1)
        mean_jacobian = weights @ jacobians @ weights / 4
        root_determinant = np.sqrt(np.linalg.det(region.metric[np.ix_(self.axes, self.axes)]))
        n_axes = len(self.axes)
        lattice_density = thickness(region.settings.lattice, n_axes) * region.budget ** (-n_axes / 2)
        tracked_bins = max(1, np.ptp(self.freq) / region.paths.dfreq) if region.paths else 1
        return float(lattice_density * root_determinant * mean_jacobian * volume * tracked_bins)

    def count(self) -> float:
        """The number of templates, padding included: exact for a small cell, and from the padded volume otherwise."""
        spacings = np.diag(self.basis)
        n_steps = np.where(spacings > 0, (self.high - self.low) / (spacings + 1e-300), 1)
        sampled_periods = np.zeros(1)
        if PERIOD in self.axes:
            first, stop = self._steps(PERIOD, self.origin[PERIOD])
            n_steps[PERIOD] = stop - first
            sampled_steps = np.linspace(first, stop - 1, min(_SAMPLED_LAYERS, stop - first))
            sampled_periods = self.origin[PERIOD] + sampled_steps * spacings[PERIOD]
        if TASC in self.axes:
            heights = [max(0, high - low) for low, high in map(self._tasc_range, sampled_periods)]
            n_steps[TASC] = np.mean(heights) / spacings[TASC]
        if self.region.paths:
            n_steps[FREQ] = self._tracked_grid(self.region.paths, self.region.space.centre("period")).n_bins
        n_rows = n_steps[:FREQ].prod()
        if self.n_sheets <= _COUNTED_SHEETS and n_rows <= _COUNTED_ROWS:
            return sum(sheet.n_templates for sheet in self.sheets())
        return float(n_steps.prod())

    # Laying out the lattice.

    def _largest_metric(self) -> NDArray:
        """The metric at the cell's highest frequency and asini, raised where cross terms make it larger at a corner."""
        region = self.region
        on_axes = np.ix_(region.axes, region.axes)
        metrics = [region.metric[on_axes]]
        for freq, asini in product(self.freq, self.asini):
            ratios = region.scales(freq, asini) / self.scales
            metrics.append((region.metric * np.outer(ratios, ratios))[on_axes])
        largest = np.zeros((N_AXES, N_AXES))
        largest[on_axes] = envelope(metrics)
        return largest

    def _corners(self) -> NDArray:
        """The cell's corners, shape (corners, 7): the region's outline in period and tasc, times a box."""
        widths = self.region.widths(np.ptp(self.freq), np.ptp(self.asini))
        # These are sets, so that an axis with no width has a single end, and no corner is repeated.
        ends = [{-widths[axis] / 2, widths[axis] / 2} for axis in (FDOT, KAPPA, ETA, ASINI, FREQ)]
        corners = [
            (fdot, omega, kappa, eta, asini, phase, freq)
            for (omega, phase), fdot, kappa, eta, asini, freq in product(self.region.outline, *ends)
        ]
        return np.array(corners) * self.scales

    def _origin(self) -> NDArray:
        """The cell's centre, or half a step from it along the outermost axis if that takes fewer steps."""
        if not self.axes:
            return np.zeros(N_AXES)
        outermost = self.axes[0]

        def n_steps(origin: NDArray) -> int:
            first, stop = self._steps(outermost, origin[outermost])
            return int(stop - first)

        return min(np.zeros(N_AXES), self.basis[:, outermost] / 2, key=n_steps)

    def _shape(self) -> tuple[int, ...]:
        n_layers = [self._most_steps(axis, self.high[axis] - self.low[axis]) for axis in LAYER_AXES]
        if TASC not in self.axes:
            return (*n_layers, 1)
        low, high = self._tasc_range((self.low[PERIOD] + self.high[PERIOD]) / 2)
        n_rows = self._most_steps(ASINI, self.high[ASINI] - self.low[ASINI]) * self._most_steps(TASC, high - low)
        n_strips = max(1, ceil((high - low) / SHEET_HEIGHT), ceil(n_rows / _SHEET_ROWS))
        return (*n_layers, n_strips)

    def _coordinates(self, template: NDArray) -> NDArray:
        """A template's parameters as a point of this cell."""
        centre = self.region.space.centre
        omega = 2 * np.pi / template["period"]
        offsets = np.empty(N_AXES)
        offsets[FDOT] = template["fdot"] - centre("fdot")
        offsets[PERIOD] = omega - self.region.omega
        offsets[KAPPA] = template["kappa"] - centre("kappa")
        offsets[ETA] = template["eta"] - centre("eta")
        offsets[ASINI] = template["asini"] - sum(self.asini) / 2
        offsets[TASC] = omega * (centre("tasc") - template["tasc"])
        offsets[FREQ] = template["freq"] - sum(self.freq) / 2
        return offsets * self.scales

    # Walking the lattice.

    def _most_steps(self, axis: int, width: float) -> int:
        """The greatest number of lattice steps along an axis that can fall within this width."""
        return int(max(0, width) / self.basis[axis, axis]) + 1 if axis in self.axes else 1

    def _steps(self, axis: int, starts: NDArray, limits: tuple | None = None) -> tuple[NDArray, NDArray]:
        """From the coordinates `starts` along an axis: the first step within the limits, and the first beyond them."""
        if axis not in self.axes:
            return np.zeros(np.shape(starts), int), np.ones(np.shape(starts), int)
        low, high = limits or (self.low[axis], self.high[axis])
        first = np.ceil((low - starts) / self.basis[axis, axis]).astype(int)
        stop = np.ceil((high - starts) / self.basis[axis, axis]).astype(int)
        return first, np.maximum(first, stop)

    def _tasc_range(self, period_coordinate: float) -> tuple[float, float]:
        """The limits of the tasc coordinate in a layer."""
        tilts = self.region.slopes * period_coordinate
        return float(np.max(self._side_limits.low + tilts)), float(np.min(self._side_limits.high + tilts))

    def _layer(self, indices: list) -> NDArray | None:
        """A lattice point in the layer with these indices along `LAYER_AXES`, or None if it is beyond the limits."""
        point = self.origin
        for axis, index in zip(LAYER_AXES, indices, strict=True):
            first, stop = self._steps(axis, point[axis])
            if first + index >= stop:
                return None
            point = point + (first + index) * self.basis[:, axis]
        return point

    def _rows(self, layer: NDArray, strip: int) -> list[NDArray]:
        """A lattice point in each row of a strip, as its offsets in asini (ls), orbital phase (rad) and frequency."""
        first, stop = self._steps(ASINI, layer[ASINI])
        asini_points = layer + np.outer(range(int(first), int(stop)), self.basis[:, ASINI])
        low, high = self._tasc_range(layer[PERIOD])
        strip_edges = np.linspace(low, max(low, high), self.shape[-1] + 1)
        first, stop = self._steps(TASC, asini_points[:, TASC], (strip_edges[strip], strip_edges[strip + 1]))
        n_rows = stop - first
        # From each asini point, the steps in tasc count from its `first` up to its `stop`.
        tasc_steps = np.arange(n_rows.sum()) + np.repeat(stop - np.cumsum(n_rows), n_rows)
        offsets = []
        for axis in (ASINI, TASC, FREQ):
            coordinates = np.repeat(asini_points[:, axis], n_rows) + tasc_steps * self.basis[axis, TASC]
            offsets.append(coordinates / self.scales[axis])
        return offsets

    def _sheet(self, layer: NDArray, strip: int) -> Sheet:
        space = self.region.space
        layer_offsets = layer / self.scales
        period = space.centre("period") / (1 + layer_offsets[PERIOD] / self.region.omega)
        asini_offsets, phase_offsets, freq_offsets = self._rows(layer, strip)
        if self.region.paths:
            grid = self._tracked_grid(self.region.paths, period)
            dfreq = grid.step
            lowest_freq = np.full(freq_offsets.size, grid.start)
            n_bins = np.full(freq_offsets.size, grid.n_bins)
        else:
            first_bin, stop_bin = self._steps(FREQ, freq_offsets)
            # Where frequency has a single value, the engines still need some step.
            dfreq = self.basis[FREQ, FREQ] or 1 / (4 * self.region.span)
            lowest_freq = sum(self.freq) / 2 + freq_offsets + first_bin * dfreq
            n_bins = stop_bin - first_bin
        return Sheet(
            period=float(period),
            kappa=float(space.centre("kappa") + layer_offsets[KAPPA]),
            eta=float(space.centre("eta") + layer_offsets[ETA]),
            dfreq=float(dfreq),
            asini=sum(self.asini) / 2 + asini_offsets,
            tasc=space.centre("tasc") - phase_offsets * period / (2 * np.pi),
            freq=lowest_freq,
            n_bins=n_bins,
            fdot=float(space.centre("fdot") + layer_offsets[FDOT]),
        )

    def _tracked_grid(self, paths: Paths, period: float) -> _FrequencyGrid:
        """The frequencies of a tracked layer. The search's outer bands also cover what a signal may wander beyond."""
        searched = self.region.space.interval("freq")
        low = self.freq.low - paths.slack if self.freq.low <= searched.low else self.freq.low
        high = self.freq.high + paths.slack if self.freq.high >= searched.high else self.freq.high
        step = paths.grid_step(period)
        n_bins = max(1, ceil((high - low) / step))
        start = (low + high - (n_bins - 1) * step) / 2
        wanted_bins = np.ceil((np.array(self._tracked_range) - start) / step)
        first, stop = np.clip(wanted_bins, 0, n_bins).astype(int).tolist()
        return _FrequencyGrid(start + first * step, step, stop - first)


def _padded_limits(corners: NDArray, lattice: Lattice, directions: NDArray) -> _Limits:
    """Limits along each row of `directions` that hold the nearest template of every point among the `corners`."""
    along = corners @ directions.T
    padding = lattice.reach(directions)
    return _Limits(along.min(axis=0) - padding, along.max(axis=0) + padding)


def _with_positive_asini(sheet: Sheet) -> Iterator[Sheet]:
    """The sheet without its empty rows, and with any rows of negative asini as a sheet of their own.

    Padding can reach below asini = 0. Such an orbit is the same as its mirror image, half a period later.
    """
    has_templates = sheet.n_bins > 0
    is_negative = has_templates & (sheet.asini < 0)
    is_positive = has_templates & (sheet.asini >= 0)
    if is_negative.any():
        mirror = sheet[is_negative][::-1]
        tasc = mirror.tasc + sheet.period / 2
        # Subtracting from 0 avoids a negative zero.
        yield replace(mirror, asini=-mirror.asini, tasc=tasc, kappa=0 - sheet.kappa, eta=0 - sheet.eta)
    if is_positive.any():
        yield sheet if is_positive.all() else sheet[is_positive]
