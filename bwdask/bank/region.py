"""The user's region of parameter space, and the metric over it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.metric import ASINI, AXES, FREQ, Coverage, region_metric
from bwdask.search.sections import Bank, Space

_ELLIPSE_SIDES = 48


@dataclass(frozen=True)
class Region:
    """`axes` are the searched ones, and `metric` is 6 x 6 with zeros for the others.

    `lever` is the time (s) from the epoch of `tasc` to the middle of the data. `span` is the longest
    segment's (s).
    """

    space: Space
    settings: Bank
    axes: tuple[int, ...]
    metric: NDArray
    lever: float
    span: float
    n_segments: int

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
        """The extents in Omega, kappa, eta, asini, orbital phase and frequency, given two of them; shape (..., 6)."""
        width = self.space.width
        omega, phase = np.ptp(self.outline[:, 0]), self.omega * width("tasc")
        return np.stack(np.broadcast_arrays(omega, width("kappa"), width("eta"), asini, phase, freq), axis=-1)

    def scales(self, freq: NDArray | float, asini: NDArray | float) -> NDArray:
        """Metric coordinates per unit of Omega, kappa, eta, asini, orbital phase and frequency; shape (..., 6)."""
        wavenumber, depth = np.broadcast_arrays(2 * np.pi * freq, 2 * np.pi * freq * asini)
        scales = np.repeat(depth[..., None], 6, axis=-1)
        scales[..., ASINI], scales[..., FREQ] = wavenumber, 1
        return scales

    def mismatch(self, template: NDArray, others: NDArray) -> NDArray:
        """The metric mismatch between a template and others, each as freq, asini, period, tasc, kappa, eta."""
        freq, asini, period, tasc, kappa, eta = np.asarray(others)[..., :6].T
        centre, own_omega, omega = self.space.centre("tasc"), 2 * np.pi / template[2], 2 * np.pi / period
        phase = omega * (centre - tasc) - own_omega * (centre - template[3])
        steps = [
            omega - own_omega,
            kappa - template[4],
            eta - template[5],
            asini - template[1],
            phase,
            freq - template[0],
        ]
        offsets = np.array(steps).T * self.scales(template[0], (template[1] + asini) / 2)
        return np.einsum("...i,ij,...j", offsets, self.metric, offsets)


def make_region(space: Space, settings: Bank, coverage: Coverage, span: float) -> Region:
    """Compute the metric for a search's region and data."""
    axes = tuple(axis for axis, name in enumerate(AXES) if space.width(name) > 0)
    metric = np.zeros((6, 6))
    metric[np.ix_(axes, axes)] = region_metric(space, coverage, list(axes))
    return Region(space, settings, axes, metric, coverage.pivot - space.centre("tasc"), span, len(coverage.starts))
