"""The semi-coherent phase metric, computed over the times that hold data (arXiv:2207.09326, sections II and III).

Its coordinates are the paper's flat ones, times K = 2 pi f so that the metric is the same at every frequency:

    period: K a dOmega    kappa: K a dkappa    eta: K a deta    asini: K da    tasc: K a dphase    freq: df

where `dphase` = -Omega dtasc is an offset in orbital phase, and `a` is a fixed scale. `fdot` is in Hz/s.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from bwdask.physics.orbit import Orbit, unit_delay
from bwdask.search.sections import Space

# Outermost first: a layer of the lattice has one fdot, period and eccentricity, and a row runs along frequency.
AXES = ("fdot", "period", "kappa", "eta", "asini", "tasc", "freq")
N_AXES = len(AXES)
FDOT, PERIOD, KAPPA, ETA, ASINI, TASC, FREQ = range(N_AXES)
# The axes whose metric grows with asini.
ORBITAL_AXES = frozenset({PERIOD, KAPPA, ETA, TASC})
_RIDGE = 1e-6
_SAMPLE_BUDGET = 4e6


@dataclass(frozen=True)
class Coverage:
    """A quadrature over the data: GPS `times`, their `weights` in seconds, and each segment's first index."""

    times: NDArray
    weights: NDArray
    starts: NDArray

    @property
    def pivot(self) -> float:
        """The mean time of the data, about which period and orbital phase are least correlated."""
        return float(np.average(self.times, weights=self.weights))

    def moments(self) -> tuple[NDArray, NDArray]:
        """Each segment's mean GPS time, and the length (s) of the unbroken data that has the same variance."""
        sizes, amounts = np.diff(self.starts, append=self.times.size), np.add.reduceat(self.weights, self.starts)
        means = np.add.reduceat(self.times * self.weights, self.starts) / amounts
        squares = np.add.reduceat((self.times - np.repeat(means, sizes)) ** 2 * self.weights, self.starts)
        return means, np.sqrt(12 * squares / amounts)


def cover(segments: Iterable[NDArray], tsft: float, period: float) -> Coverage:
    """Condense each segment's SFT mid-times to two points for every twelfth of an orbit.

    The two points keep the mean and variance of the data that they stand for.
    """
    times, weights = [], []
    for middles in segments:
        offsets = middles - middles.min()
        groups = np.unique(offsets // min(period / 12, (offsets.max() + tsft) / 6), return_inverse=True)[1]
        count = np.bincount(groups)
        mean = np.bincount(groups, offsets) / count
        spread = np.sqrt(np.bincount(groups, (offsets - mean[groups]) ** 2) / count + tsft**2 / 12)
        times.append(middles.min() + np.concatenate([mean - spread, mean + spread]))
        weights.append(np.tile(count * tsft / 2, 2))
    starts = np.cumsum([0, *map(len, times[:-1])])
    return Coverage(np.concatenate(times), np.concatenate(weights), starts)


def segment_metrics(coverage: Coverage, orbit: Orbit, ref_time: float | None = None) -> NDArray:
    """Each segment's coherent metric at an orbit, shape (segments, 7, 7), with `tasc` the phase at the pivot.

    The frequency holds at GPS `ref_time`, by default the pivot.
    """
    phase, step = orbit.omega * (coverage.times - orbit.tasc), 1e-6
    shape, slope = unit_delay(phase, orbit.kappa, orbit.eta, 0.0)
    elapsed = coverage.times - coverage.pivot
    derivatives = np.array(
        [
            np.pi * (coverage.times - (ref_time or coverage.pivot)) ** 2,
            -slope * elapsed,
            (shape - unit_delay(phase, orbit.kappa + step, orbit.eta, 0.0)[0]) / step,
            (shape - unit_delay(phase, orbit.kappa, orbit.eta + step, 0.0)[0]) / step,
            -shape,
            -slope,
            2 * np.pi * elapsed,
        ]
    )
    sizes = np.diff(coverage.starts, append=coverage.times.size)
    shares = coverage.weights / np.repeat(np.add.reduceat(coverage.weights, coverage.starts), sizes)
    derivatives -= np.repeat(np.add.reduceat(derivatives * shares, coverage.starts, axis=1), sizes, axis=1)
    products = [np.add.reduceat(derivatives * (row * shares), coverage.starts, axis=1) for row in derivatives]
    return np.transpose(products, (2, 0, 1))


def envelope(metrics: Sequence[NDArray]) -> NDArray:
    """A metric that gives no smaller a mismatch than any of these, and is little larger than it must be."""
    scale = np.sqrt(np.outer(np.diag(metrics[0]), np.diag(metrics[0])))
    bound = metrics[0] / scale
    for metric in metrics[1:] if scale.size else ():
        ratios, vectors = scipy.linalg.eigh(metric / scale, bound)
        directions = bound @ vectors
        bound = bound + (directions * np.maximum(ratios - 1, 0)) @ directions.T
    return bound * scale


def _sample_orbits(space: Space, coverage: Coverage) -> list[Orbit]:
    """Orbits that span the region, the central one first. The metric turns with the orbit's phase at the data."""
    period, tasc = space.centre("period"), space.centre("tasc")
    turns = (coverage.pivot - tasc) / period
    relative = space.width("period") / period
    phase_turns = min(1.0, space.width("tasc") / period + abs(turns) * relative)
    drift_turns = np.ptp(coverage.times) / period * relative
    corners = list(product(*(sorted(set(space.interval(name))) for name in ("kappa", "eta"))))
    most = max(2, int(np.sqrt(_SAMPLE_BUDGET / coverage.times.size / len(corners))))
    phases = np.linspace(-0.5, 0.5, min(most, 2 + int(32 * phase_turns))) * phase_turns
    periods = np.unique(np.linspace(*space.interval("period"), min(most, 9, 2 + int(8 * drift_turns))))
    centre = Orbit(1.0, period, tasc, space.centre("kappa"), space.centre("eta"))
    return [centre] + [
        Orbit(1.0, sample, coverage.pivot - (turns + offset) % 1 * sample, *corner)
        for sample, offset, corner in product(periods, np.unique(phases), corners)
    ]


def shear(lever: float) -> NDArray:
    """The change of coordinates from the phase at an epoch `lever` seconds before the pivot to that at the pivot."""
    matrix = np.eye(N_AXES)
    matrix[TASC, PERIOD] = lever
    return matrix


def region_metric(space: Space, coverage: Coverage, axes: Sequence[int]) -> NDArray:
    """One metric for the whole region, on the given axes, with `tasc` at the epoch that the search uses.

    It bounds the paper's plain mean over segments, and also the mean weighted by each segment's amount
    of data, which is closer to the true loss when there are gaps.
    """
    amounts = np.add.reduceat(coverage.weights, coverage.starts)
    change = shear(coverage.pivot - space.centre("tasc"))[:, axes]
    samples = []
    for orbit in _sample_orbits(space, coverage):
        metrics = segment_metrics(coverage, orbit, space.ref_time)
        for mean in (metrics.mean(axis=0), np.average(metrics, axis=0, weights=amounts)):
            samples.append(change.T @ (mean + _RIDGE * np.diag(np.diag(mean))) @ change)
    return envelope(samples)
