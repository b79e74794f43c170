"""The user's region of parameter space, and the metric over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import ASINI, AXES, FDOT, FREQ, N_AXES, Coverage, envelope, region_metric
from bwdask.bank.paths import FREQUENCY_SHARE, Paths
from bwdask.search.sections import Bank, Space, Wandering

# An ellipse in period and tasc is enclosed in a polygon with this many sides, which adds 0.14% to its area.
_ELLIPSE_SIDES = 48


@dataclass(frozen=True)
class Region:
    """A search's parameter space, with the metric that its data gives it.

    Attributes
    ----------
    axes
        The axes that the lattice may span.
    metric
        Shape (7, 7), in the coordinates of `metric.py`, with zeros for the parameters that are fixed.
    lever
        The time (s) from the epoch of `tasc` to the middle of the data.
    span
        The length (s) of the longest segment.
    paths
        For a tracked search. Frequency then has a grid of its own, so it is in the metric but not in `axes`.
    """

    space: Space
    settings: Bank
    axes: tuple[int, ...]
    metric: NDArray
    lever: float
    span: float
    n_segments: int
    paths: Paths | None = None

    @property
    def budget(self) -> float:
        """The mismatch that the lattice may cause."""
        return self.settings.max_mismatch * (1 - FREQUENCY_SHARE if self.paths else 1)

    @property
    def omega(self) -> float:
        """The orbit's angular frequency (rad/s) at the central period."""
        return 2 * np.pi / self.space.centre("period")

    @cached_property
    def outline(self) -> NDArray:
        """A convex polygon about the region's periods and times of ascension, shape (corners, 2).

        A corner is an offset from the centre in Omega (rad/s), and one in orbital phase (rad).
        """
        if self.space.is_ellipse:
            angles = (np.arange(_ELLIPSE_SIDES) + 0.5) * 2 * np.pi / _ELLIPSE_SIDES
            unit_corners = np.array([np.cos(angles), np.sin(angles)]) / np.cos(np.pi / _ELLIPSE_SIDES)
        else:
            unit_corners = np.array([[1.0, -1, -1, 1], [1, 1, -1, -1]])
        period_offsets = unit_corners[0] * self.space.width("period") / 2
        period = self.space.centre("period") + period_offsets
        tasc_offsets = unit_corners[1] * self.space.width("tasc") / 2
        return np.column_stack([-self.omega * period_offsets / period, -2 * np.pi / period * tasc_offsets])

    @cached_property
    def slopes(self) -> NDArray:
        """The slopes, d(phase) / dOmega, of the lines along which a cell bounds its templates.

        They are the polygon's sides, a line of constant phase at the epoch, and a line of constant phase at the data.
        """
        sides = self.outline - np.roll(self.outline, 1, axis=0)
        # Sides of constant Omega have no slope, and the limits on the period stand for them.
        sides = sides[np.abs(sides[:, 0]) > 1e-9 * np.ptp(self.outline[:, 0])]
        return np.concatenate([sides[:, 1] / sides[:, 0], [0.0, -self.lever]])

    def widths(self, freq: NDArray | float, asini: NDArray | float) -> NDArray:
        """The extent along each axis, shape (..., 7), of cells with these extents in frequency and asini.

        As in `scales`, the period's axis is in Omega, and that of tasc in orbital phase.
        """
        width = self.space.width
        omega_width = np.ptp(self.outline[:, 0])
        phase_width = self.omega * width("tasc")
        extents = (width("fdot"), omega_width, width("kappa"), width("eta"), asini, phase_width, freq)
        return np.stack(np.broadcast_arrays(*extents), axis=-1)

    def scales(self, freq: NDArray | float, asini: NDArray | float) -> NDArray:
        """Metric coordinates per unit of fdot, Omega, kappa, eta, asini, orbital phase and frequency; (..., 7)."""
        wavenumber, modulation = np.broadcast_arrays(2 * np.pi * freq, 2 * np.pi * freq * asini)
        scales = np.repeat(modulation[..., None], N_AXES, axis=-1)
        scales[..., ASINI] = wavenumber
        scales[..., [FDOT, FREQ]] = 1
        return scales

    def mismatch(self, template: NDArray, others: NDArray) -> NDArray:
        """The metric mismatch between a template and each of the `others`."""
        epoch = self.space.centre("tasc")
        template_omega = 2 * np.pi / template["period"]
        other_omega = 2 * np.pi / others["period"]
        differences = [
            others["fdot"] - template["fdot"],
            other_omega - template_omega,
            others["kappa"] - template["kappa"],
            others["eta"] - template["eta"],
            others["asini"] - template["asini"],
            other_omega * (epoch - others["tasc"]) - template_omega * (epoch - template["tasc"]),
            others["freq"] - template["freq"],
        ]
        mean_asini = (template["asini"] + others["asini"]) / 2
        offsets = np.array(differences).T * self.scales(template["freq"], mean_asini)
        return np.einsum("...i,ij,...j", offsets, self.metric, offsets)


def _frequency_apart(metric: NDArray) -> NDArray:
    """A bound on the metric that has no cross terms between the last axis, frequency, and the other axes."""
    # Reversing the frequency axis negates just those terms, and a bound on both versions can do without them.
    reversal = np.append(np.ones(len(metric) - 1), -1)
    signs = np.outer(reversal, reversal)
    return envelope([metric, metric * signs]) * (signs > 0)


def make_region(
    space: Space, settings: Bank, coverage: Coverage, span: float, wandering: Wandering | None = None
) -> Region:
    """Compute the metric for a search's region and data. A tracked search needs `space.ref_time`."""
    axes = [axis for axis, name in enumerate(AXES) if space.width(name) > 0 or (wandering and axis == FREQ)]
    metric_on_axes = region_metric(space, coverage, axes)
    metric = np.zeros((N_AXES, N_AXES))
    metric[np.ix_(axes, axes)] = _frequency_apart(metric_on_axes) if wandering else metric_on_axes
    paths = None
    if wandering:
        axes.remove(FREQ)
        middles, spans = coverage.moments()
        # A signal is at most half a step from the grid.
        widest_step = float(2 * np.sqrt(FREQUENCY_SHARE * settings.max_mismatch / metric[FREQ, FREQ]))
        periods = space.interval("period")
        paths = Paths.of(wandering.max_fdot, wandering.block, middles - space.ref_time, spans, widest_step, periods)
    lever = coverage.pivot - space.centre("tasc")
    return Region(space, settings, tuple(axes), metric, lever, span, len(coverage.starts), paths)
