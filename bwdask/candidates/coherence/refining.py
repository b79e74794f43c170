"""Moving a template off the bank's lattice, to where its sum of 2F is highest.

Only each segment's 2F is used. That tells nothing of how the segments' phases and polarisations relate, so it cannot
bias the test in `scrambling.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from bwdask.candidates.coherence.baseband import Baseband
from bwdask.job import Job
from bwdask.physics.orbit import Orbit

ORBIT_PARAMETERS = ("asini", "period", "tasc", "kappa", "eta")
# Derivatives are taken over a step that changes the delay by about this share of asini.
_DERIVATIVE_STEP = 1e-4
# The variance of a uniform distribution of width 1. The searched ranges act as Gaussian priors with this variance.
_UNIFORM_VARIANCE = 1 / 12


class Refined(NamedTuple):
    """The `baseband` of the refined template.

    `step_variances` has the variance (rad^2) of the phase's step from each segment to the next, that comes from what
    is still unknown about the orbit. It is large only if the segments are much shorter than the orbit.
    `orbit_offsets` has how far each of the orbit's free parameters has moved.
    """

    baseband: Baseband
    step_variances: NDArray
    orbit_offsets: dict[str, float]


def orbit_derivative(name: str, template: NDArray, baseband: Baseband, epoch: int) -> NDArray:
    """The change of each cell's phase (rad) for a unit change of one of the orbit's parameters."""
    orbit = Orbit.of(template)
    n_orbits = 1 + np.abs(baseband.time + epoch - orbit.tasc).max() / orbit.period
    units = {"asini": orbit.asini, "tasc": 1 / orbit.omega, "period": 1 / (orbit.omega * n_orbits)}
    value = getattr(orbit, name)
    stepped_value = value + _DERIVATIVE_STEP * units.get(name, 1.0)
    stepped = replace(orbit, **{name: stepped_value})
    times = baseband.orbit_time
    change_of_delay = stepped.delay_at_emission(times, epoch) - orbit.delay_at_emission(times, epoch)
    return -2 * np.pi * template["freq"] * change_of_delay / (stepped_value - value)


def _spin_derivatives(job: Job, baseband: Baseband) -> list[NDArray]:
    """The change of each cell's phase (rad) for one bin of frequency, and for the searched range of any fdot."""
    since_middle = baseband.time - baseband.segment_times.mean()
    derivatives = [2 * np.pi * since_middle / job.dataset.longest_span]
    fdot_width = job.search.space.width("fdot")
    if fdot_width:
        derivatives.append(np.pi * since_middle**2 * fdot_width)
    return derivatives


def refine(job: Job, template: NDArray, baseband: Baseband) -> Refined:
    """Find the likeliest values, near a template, of the parameters that its search left free."""
    space = job.search.space
    names = [name for name in ORBIT_PARAMETERS if space.width(name)]
    # Each parameter is counted from the template, in units of its searched range.
    columns = [orbit_derivative(name, template, baseband, job.dataset.epoch) * space.width(name) for name in names]
    derivatives = np.column_stack([*columns, *_spin_derivatives(job, baseband)])
    prior_mean = np.zeros(derivatives.shape[1])
    prior_mean[: len(names)] = [(space.centre(name) - template[name]) / space.width(name) for name in names]

    segment_means = baseband.segment_means(derivatives)
    within_segment = derivatives - segment_means[baseband.segment]
    metric = within_segment.T @ (baseband.shares[:, None] * within_segment)
    # The log likelihood of a signal with this power, spread evenly, is `tempering` times half the sum of 2F.
    dof = 4 * baseband.n_segments
    power = max(baseband.power, np.sqrt(2 * dof))
    tempering = power / (power + dof)
    curvatures, directions = np.linalg.eigh(tempering * power * metric)
    # Its columns are the posterior's independent directions, each one standard deviation long.
    to_parameters = directions / np.sqrt(np.maximum(curvatures, 0) + 1 / _UNIFORM_VARIANCE)
    phase_basis = within_segment @ to_parameters
    amplitudes = baseband.whitened * baseband.along_track[:, None]

    def cost(position: NDArray) -> tuple[float, NDArray]:
        """Minus the log of the posterior, and its gradient."""
        turned = amplitudes * np.exp(-1j * (phase_basis @ position))[:, None]
        sums = baseband.segment_sums(turned)
        slopes = 2 * np.sum(sums[baseband.segment].conj() * turned, axis=1).imag
        from_prior = to_parameters @ position - prior_mean
        value = from_prior @ from_prior / (2 * _UNIFORM_VARIANCE) - tempering * np.sum(np.abs(sums) ** 2)
        return value, from_prior @ to_parameters / _UNIFORM_VARIANCE - tempering * slopes @ phase_basis

    best = minimize(cost, np.zeros(len(prior_mean)), jac=True, method="BFGS", options={"gtol": 1e-2}).x
    phases = derivatives @ (to_parameters @ best)
    refined = replace(baseband, amplitudes=baseband.amplitudes * np.exp(-1j * phases)[:, None])
    orbit_steps = np.diff(segment_means[:, : len(names)], axis=0) @ to_parameters[: len(names)]
    offsets = {name: float(step * space.width(name)) for name, step in zip(names, to_parameters @ best, strict=False)}
    return Refined(refined, np.sum(orbit_steps**2, axis=1), offsets)
