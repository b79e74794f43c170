"""Groups the injections that can be added to a band's data together without disturbing each other.

This saves time, because reading and whitening the data costs far more than recovering one injection.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from bwdask.data.drift import data_span
from bwdask.job import Job
from bwdask.search.sections import Injection
from bwdask.tasks.injections import template_of

# The power that leaks from one signal to another's template may be at most this share of the weaker signal's power.
# A group of signals may raise the estimated noise by this share. Both are well below the statistical error of a limit.
_MOST_LEAK = 0.01
_MOST_NOISE_RISE = 0.01
# If a template's orbit is wrong by a phase of amplitude R radians, sideband n holds the share J_n(R)^2 of a signal's
# power. For large R, the largest share is this times R^(-2/3).
_BESSEL_PEAK = 0.46
# This many lobes from its centre, a segment's sinc^2 has fallen to 1 / (10 pi)^2, a thousandth of its peak.
_LOBES = 10
# The number of bins over which the rise of the noise is averaged, if the search has no running median.
_NOISE_BINS = 101


def _differences(values: NDArray) -> NDArray:
    """The size of the difference between every two values along the last axis; shape (..., n, n)."""
    return np.abs(values[..., :, None] - values[..., None, :])


def conflicts(job: Job, signals: Sequence[Injection], powers: NDArray) -> NDArray:
    """For each pair of signals, whether one could leak too much power to the other; shape (signals, signals)."""
    templates = np.array([template_of(signal) for signal in signals])
    freq = templates["freq"]
    period = templates["period"]
    times = np.linspace(*data_span(job.dataset), 9)[:, None]
    power_ratios = np.maximum.outer(powers, powers) / np.minimum.outer(powers, powers)

    # Each orbit modulates the wave's phase. These are the complex amplitudes (rad) of that modulation's harmonics:
    # the first has shape (times, signals), and the second, which is due to eccentricity, has shape (signals,).
    first_harmonic = 2 * np.pi * freq * templates["asini"] * np.exp(2j * np.pi * (times - templates["tasc"]) / period)
    second_harmonic = np.abs(first_harmonic[0]) * (templates["kappa"] + 1j * templates["eta"])
    orbit_distances = _differences(first_harmonic)
    can_leak = _BESSEL_PEAK * power_ratios > _MOST_LEAK * orbit_distances.min(axis=0) ** (2 / 3)

    # How far (Hz) one signal's power reaches at another's orbit: through sidebands, the segments' lobes and drift.
    n_sidebands = 1.3 * (orbit_distances.max(axis=0) + 2 * _differences(second_harmonic)) + 10
    spans = [segment.last_arrival - segment.first_arrival for segment in job.dataset.segments]
    lobes = _LOBES * np.sqrt(power_ratios) / (np.median(spans) + job.dataset.tsft)
    drift_rates = _differences(templates["fdot"]) + 2 * (signals[0].max_fdot or 0)
    drift_time = np.abs(times - (signals[0].ref_time or times.mean())).max()
    drifts = drift_rates * drift_time + 2 * job.statistic.frequency_slack
    reach = n_sidebands / period + lobes + drifts
    return can_leak & (_differences(freq) < reach)


def compatible_groups(job: Job, signals: Sequence[Injection], powers: NDArray) -> list[list[int]]:
    """The signals' numbers, in groups whose members do not disturb each other."""
    data = job.dataset
    conflicting = conflicts(job, signals, powers)
    n_sfts = sum(len(states) for segment in data.segments for states in segment.detector_states)
    # Each bin of each SFT holds a noise power of 2, in the units of 2F.
    most_power = _MOST_NOISE_RISE * 2 * n_sfts * (data.median_window or _NOISE_BINS)

    groups: list[list[int]] = []
    for number, power in enumerate(powers):
        for group in groups:
            if not conflicting[number, group].any() and powers[group].sum() + power <= most_power:
                group.append(number)
                break
        else:
            groups.append([number])
    return groups
