"""The semi-coherent phase metric, computed over the times that hold data (arXiv:2207.09326, sections II and III).

Its coordinates are the paper's flat coordinates, times K = 2 pi f, so that the metric is the same at every frequency:

    fdot: dfdot    period: K a dOmega    kappa: K a dkappa    eta: K a deta
    asini: K da    tasc: K a dphase      freq: df

Here `dphase` = -Omega dtasc is an offset in orbital phase, and `a` is a fixed value of asini, which each cell chooses.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from bwdask.physics.orbit import Orbit, unit_delay
from bwdask.search.sections import Space

# The axes, from the slowest-changing to the fastest as the lattice is walked. A layer of the lattice has a single fdot,
# period and eccentricity, and a row runs along frequency.
AXES = ("fdot", "period", "kappa", "eta", "asini", "tasc", "freq")
N_AXES = len(AXES)
FDOT, PERIOD, KAPPA, ETA, ASINI, TASC, FREQ = range(N_AXES)
LAYER_AXES = (FDOT, PERIOD, KAPPA, ETA)
# The axes whose metric grows with asini.
ORBITAL_AXES = frozenset({PERIOD, KAPPA, ETA, TASC})
# The diagonal is raised by this share, which keeps the metric invertible where the data cannot tell two axes apart.
_RIDGE = 1e-6
# The number of sample orbits, times the number of quadrature points, is kept to about this. It bounds the time taken.
_SAMPLE_BUDGET = 4e6
# The step in kappa and eta for their derivatives by finite differences.
_ECCENTRICITY_STEP = 1e-6
# The quadrature has two points for each twelfth of an orbit, or for each sixth of a segment if that is shorter.
_PARTS_OF_ORBIT = 12
_PARTS_OF_SEGMENT = 6


@dataclass(frozen=True)
class Coverage:
    """A quadrature over the data: points at GPS `times`, with `weights` in seconds.

    `starts` has the index of each segment's first point.
    """

    times: NDArray
    weights: NDArray
    starts: NDArray

    @property
    def pivot(self) -> float:
        """The mean time of the data, about which period and orbital phase are least correlated."""
        return float(np.average(self.times, weights=self.weights))

    @property
    def live_times(self) -> NDArray:
        """The seconds of data in each segment, summed over the detectors."""
        return self.segment_sums(self.weights)

    def segment_sums(self, values: NDArray) -> NDArray:
        """Sum values over each segment's points: from shape (..., points) to (..., segments)."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def at_points(self, values: NDArray) -> NDArray:
        """Repeat each segment's value for all its points: from shape (..., segments) to (..., points)."""
        return np.repeat(values, np.diff(self.starts, append=self.times.size), axis=-1)

    def moments(self) -> tuple[NDArray, NDArray]:
        """Each segment's mean GPS time, and the length (s) of unbroken data that would have the same variance."""
        means = self.segment_sums(self.times * self.weights) / self.live_times
        squares = self.segment_sums((self.times - self.at_points(means)) ** 2 * self.weights)
        return means, np.sqrt(12 * squares / self.live_times)


def cover(segments: Iterable[NDArray], tsft: float, period: float) -> Coverage:
    """Make the quadrature over some segments. Each segment is an array of the GPS times of its SFTs' middles.

    The SFTs are grouped by time. Each group is replaced by two points that have the same mean time and variance.
    """
    times = []
    weights = []
    for middles in segments:
        offsets = middles - middles.min()
        group_length = min(period / _PARTS_OF_ORBIT, (offsets.max() + tsft) / _PARTS_OF_SEGMENT)
        _, group_of_sft = np.unique(offsets // group_length, return_inverse=True)
        counts = np.bincount(group_of_sft)
        means = np.bincount(group_of_sft, offsets) / counts
        variances = np.bincount(group_of_sft, (offsets - means[group_of_sft]) ** 2) / counts
        # Each SFT adds the variance of its own length.
        spreads = np.sqrt(variances + tsft**2 / 12)
        times.append(middles.min() + np.concatenate([means - spreads, means + spreads]))
        weights.append(np.tile(counts * tsft / 2, 2))
    starts = np.cumsum([0, *map(len, times[:-1])])
    return Coverage(np.concatenate(times), np.concatenate(weights), starts)


def segment_metrics(coverage: Coverage, orbit: Orbit, ref_time: float | None = None) -> NDArray:
    """Each segment's coherent metric at an orbit, shape (segments, 7, 7): the covariance of the phase's derivatives.

    The tasc axis is the orbital phase at the pivot. The frequency holds at GPS `ref_time`, by default the pivot.
    """
    phase = orbit.omega * (coverage.times - orbit.tasc)
    delay, slope = unit_delay(phase, orbit.kappa, orbit.eta, 0.0)
    delay_at_more_kappa, _ = unit_delay(phase, orbit.kappa + _ECCENTRICITY_STEP, orbit.eta, 0.0)
    delay_at_more_eta, _ = unit_delay(phase, orbit.kappa, orbit.eta + _ECCENTRICITY_STEP, 0.0)
    since_pivot = coverage.times - coverage.pivot
    derivatives = np.empty((N_AXES, coverage.times.size))
    derivatives[FDOT] = np.pi * (coverage.times - (ref_time or coverage.pivot)) ** 2
    derivatives[PERIOD] = -slope * since_pivot
    derivatives[KAPPA] = (delay - delay_at_more_kappa) / _ECCENTRICITY_STEP
    derivatives[ETA] = (delay - delay_at_more_eta) / _ECCENTRICITY_STEP
    derivatives[ASINI] = -delay
    derivatives[TASC] = -slope
    derivatives[FREQ] = 2 * np.pi * since_pivot

    shares = coverage.weights / coverage.at_points(coverage.live_times)
    derivatives -= coverage.at_points(coverage.segment_sums(derivatives * shares))
    covariances = [coverage.segment_sums(derivatives * (row * shares)) for row in derivatives]
    return np.transpose(covariances, (2, 0, 1))


def envelope(metrics: Sequence[NDArray]) -> NDArray:
    """A tight upper bound on some metrics: for every offset, its mismatch is at least the largest of theirs."""
    scale = np.sqrt(np.outer(np.diag(metrics[0]), np.diag(metrics[0])))
    bound = metrics[0] / scale
    if not scale.size:
        return bound
    for metric in metrics[1:]:
        # Raise the bound along just those directions in which this metric exceeds it.
        ratios, vectors = scipy.linalg.eigh(metric / scale, bound)
        directions = bound @ vectors
        bound = bound + (directions * np.maximum(ratios - 1, 0)) @ directions.T
    return bound * scale


def _sample_orbits(space: Space, coverage: Coverage) -> list[Orbit]:
    """Orbits that span the region, with the central orbit first.

    One orbit is not enough, because the metric depends on which orbital phases the data cover.
    """
    period = space.centre("period")
    tasc = space.centre("tasc")
    # All phases here are in whole orbits.
    central_phase = (coverage.pivot - tasc) / period
    relative_width = space.width("period") / period
    phase_range = min(1.0, space.width("tasc") / period + abs(central_phase) * relative_width)
    drift_over_data = np.ptp(coverage.times) / period * relative_width
    kappas = sorted(set(space.interval("kappa")))
    etas = sorted(set(space.interval("eta")))
    most_samples = max(2, int(np.sqrt(_SAMPLE_BUDGET / coverage.times.size / (len(kappas) * len(etas)))))
    # Both ends of each range are sampled. Between them come 32 phases for each whole orbit in the range of phase,
    # and 8 periods for each whole orbit by which the range of period shifts the phase over the data.
    n_phases = min(most_samples, 2 + int(32 * phase_range))
    n_periods = min(most_samples, 9, 2 + int(8 * drift_over_data))
    phase_offsets = np.unique(np.linspace(-0.5, 0.5, n_phases) * phase_range)
    periods = np.unique(np.linspace(*space.interval("period"), n_periods))
    orbits = [Orbit(1.0, period, tasc, space.centre("kappa"), space.centre("eta"))]
    for sample_period, offset, kappa, eta in product(periods, phase_offsets, kappas, etas):
        sample_tasc = coverage.pivot - (central_phase + offset) % 1 * sample_period
        orbits.append(Orbit(1.0, sample_period, sample_tasc, kappa, eta))
    return orbits


def shear(lever: float) -> NDArray:
    """The matrix that moves the tasc axis to the pivot, from an epoch `lever` seconds before the pivot.

    An offset in Omega adds `lever` times itself to the offset in orbital phase.
    """
    matrix = np.eye(N_AXES)
    matrix[TASC, PERIOD] = lever
    return matrix


def region_metric(space: Space, coverage: Coverage, axes: Sequence[int]) -> NDArray:
    """One metric for the whole region, on the given axes, with `tasc` at the epoch that the search uses.

    It bounds the paper's plain mean over segments, and also the mean weighted by each segment's amount
    of data, which is closer to the true loss when there are gaps.
    """
    live_times = coverage.live_times
    to_pivot = shear(coverage.pivot - space.centre("tasc"))[:, axes]
    samples = []
    for orbit in _sample_orbits(space, coverage):
        metrics = segment_metrics(coverage, orbit, space.ref_time)
        for mean in (metrics.mean(axis=0), np.average(metrics, axis=0, weights=live_times)):
            samples.append(to_pivot.T @ (mean + _RIDGE * np.diag(np.diag(mean))) @ to_pivot)
    return envelope(samples)
