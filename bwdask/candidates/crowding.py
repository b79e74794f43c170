"""Which injections can go into a band's data together. Reading and whitening it costs far more than finding one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bwdask.data.drift import data_span
from bwdask.job import Job
from bwdask.search.sections import Injection
from bwdask.tasks.injections import parameters_of

# The share of a signal's power that another may lend it at the very worst, and that all of them may add to the noise.
_LEAK, _NOISE_RISE = 0.01, 0.01
# No sideband of an orbit R radians away holds more than this times R^(-2/3) of the power: the largest J_n(R)^2.
_BESSEL_PEAK = 0.46
# Lobes of a segment's sinc, beyond which it holds a thousandth of the power.
_LOBES = 10
# The bins over which noise is judged, where there is no running median.
_NOISE_BINS = 101


def conflicts(job: Job, signals: Sequence[Injection], powers: NDArray) -> NDArray:
    """Which two signals could show at each other's templates; shape (signals, signals)."""
    freq, asini, period, tasc, kappa, eta, fdot = np.array([parameters_of(one) for one in signals]).T
    times, paths = np.linspace(*data_span(job.dataset), 9)[:, None], job.statistic.paths
    orbits = 2 * np.pi * freq * asini * np.exp(2j * np.pi * (times - tasc) / period)
    radians, shapes = np.abs(orbits[:, :, None] - orbits[:, None]), np.abs(orbits[0]) * (kappa + 1j * eta)
    ratios = np.maximum.outer(powers, powers) / np.minimum.outer(powers, powers)
    sidebands = 1.3 * (radians.max(axis=0) + 2 * np.abs(np.subtract.outer(shapes, shapes))) + 10
    rates = np.abs(np.subtract.outer(fdot, fdot)) + 2 * (signals[0].max_fdot or 0)
    drifts = rates * np.abs(times - (signals[0].ref_time or times.mean())).max() + (2 * paths.slack if paths else 0)
    span = np.median([one.last_arrival - one.first_arrival for one in job.dataset.segments]) + job.dataset.tsft
    reach = sidebands / period + _LOBES * np.sqrt(ratios) / span + drifts
    can_leak = _BESSEL_PEAK * ratios > _LEAK * radians.min(axis=0) ** (2 / 3)
    return can_leak & (np.abs(np.subtract.outer(freq, freq)) < reach)


def companies(job: Job, signals: Sequence[Injection], powers: NDArray) -> list[list[int]]:
    """The signals' numbers, in groups that do not disturb each other. `powers` are their sum2F less the noise's."""
    data, clashes = job.dataset, conflicts(job, signals, powers)
    sfts = sum(len(states) for segment in data.segments for states in segment.detector_states)
    most = _NOISE_RISE * 2 * sfts * (data.median_window or _NOISE_BINS)
    groups: list[list[int]] = []
    for number, power in enumerate(powers):
        fitting = (one for one in groups if not clashes[number, one].any() and powers[one].sum() + power <= most)
        if (group := next(fitting, None)) is None:
            groups.append(group := [])
        group.append(number)
    return groups
