"""The user's region of parameter space, and the metric over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import ASINI, AXES, FDOT, FREQ, N_AXES, Coverage, envelope, region_metric
from bwdask.bank.paths import FREQUENCY_SHARE, Paths
from bwdask.search.sections import Bank, Space, Wandering

_ELLIPSE_SIDES = 48


@dataclass(frozen=True)
class Region:
    """`axes` are those that the lattice may span, and `metric` is 7 x 7 with zeros for the others.

    `lever` is the time (s) from the epoch of `tasc` to the middle of the data. `span` is the longest
    segment's (s). With `paths`, frequency has a grid of its own: it is in the metric, but not in `axes`.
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
        return 2 * np.pi / self.space.centre("period")

    @cached_property
    def outline(self) -> NDArray:
        """The corners of a convex polygon about the periods and times of ascension, as (dOmega, dphase)."""
        if self.space.is_ellipse:
            angles = (np.arange(_ELLIPSE_SIDES) + 0.5) * 2 * np.pi / _ELLIPSE_SIDES
            unit = np.array([np.cos(angles), np.sin(angles)]) / np.cos(np.pi / _ELLIPSE_SIDES)
        else:
            unit = np.array([[1.0, -1, -1, 1], [1, 1, -1, -1]])
        longer = unit[0] * self.space.width("period") / 2
        period = self.space.centre("period") + longer
        later = unit[1] * self.space.width("tasc") / 2
        return np.column_stack([-self.omega * longer / period, -2 * np.pi / period * later])

    @cached_property
    def slopes(self) -> NDArray:
        """d(phase) / dOmega of the lines that bound the polygon, and of constant phase at the data."""
        sides = self.outline - np.roll(self.outline, 1, axis=0)
        sides = sides[np.abs(sides[:, 0]) > 1e-9 * np.ptp(self.outline[:, 0])]
        return np.concatenate([sides[:, 1] / sides[:, 0], [0.0, -self.lever]])

    def widths(self, freq: NDArray | float, asini: NDArray | float) -> NDArray:
        """The extents in fdot, Omega, kappa, eta, asini, orbital phase and frequency, given two; shape (..., 7)."""
        width = self.space.width
        omega, phase = np.ptp(self.outline[:, 0]), self.omega * width("tasc")
        extents = (width("fdot"), omega, width("kappa"), width("eta"), asini, phase, freq)
        return np.stack(np.broadcast_arrays(*extents), axis=-1)

    def scales(self, freq: NDArray | float, asini: NDArray | float) -> NDArray:
        """Metric coordinates per unit of fdot, Omega, kappa, eta, asini, orbital phase and frequency; (..., 7)."""
        wavenumber, depth = np.broadcast_arrays(2 * np.pi * freq, 2 * np.pi * freq * asini)
        scales = np.repeat(depth[..., None], N_AXES, axis=-1)
        scales[..., ASINI], scales[..., [FDOT, FREQ]] = wavenumber, 1
        return scales

    def mismatch(self, template: NDArray, others: NDArray) -> NDArray:
        """The metric mismatch between a template and each of some others."""
        epoch = self.space.centre("tasc")
        own_omega = 2 * np.pi / template["period"]
        omega = 2 * np.pi / others["period"]
        steps = [
            others["fdot"] - template["fdot"],
            omega - own_omega,
            others["kappa"] - template["kappa"],
            others["eta"] - template["eta"],
            others["asini"] - template["asini"],
            omega * (epoch - others["tasc"]) - own_omega * (epoch - template["tasc"]),
            others["freq"] - template["freq"],
        ]
        offsets = np.array(steps).T * self.scales(template["freq"], (template["asini"] + others["asini"]) / 2)
        return np.einsum("...i,ij,...j", offsets, self.metric, offsets)


def _frequency_apart(metric: NDArray) -> NDArray:
    """A bound on a metric in which the last axis, frequency, is independent of the rest."""
    flip = np.append(np.ones(len(metric) - 1), -1)
    mirror = np.outer(flip, flip)
    return envelope([metric, metric * mirror]) * (mirror > 0)


def make_region(
    space: Space, settings: Bank, coverage: Coverage, span: float, wandering: Wandering | None = None
) -> Region:
    """Compute the metric for a search's region and data. A tracked search needs `space.ref_time`."""
    axes = [axis for axis, name in enumerate(AXES) if space.width(name) > 0 or (wandering and axis == FREQ)]
    metric, paths = np.zeros((N_AXES, N_AXES)), None
    inner = region_metric(space, coverage, axes)
    metric[np.ix_(axes, axes)] = _frequency_apart(inner) if wandering else inner
    if wandering:
        axes.remove(FREQ)
        (times, spans), periods = coverage.moments(), space.interval("period")
        step = 2 * np.sqrt(FREQUENCY_SHARE * settings.max_mismatch / metric[FREQ, FREQ])
        paths = Paths.of(wandering.max_fdot, wandering.block, times - space.ref_time, spans, float(step), periods)
    lever = coverage.pivot - space.centre("tasc")
    return Region(space, settings, tuple(axes), metric, lever, span, len(coverage.starts), paths)
