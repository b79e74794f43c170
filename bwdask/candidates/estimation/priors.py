"""The free parameters of a signal's phase: the phase's derivative by each, and each one's prior."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.coherence.refining import ORBIT_PARAMETERS, orbit_derivative
from bwdask.candidates.estimation.starting import Start
from bwdask.job import Job
from bwdask.search.fields import Gaussian

# A parameter is resolved if its range is this many of the posterior's standard deviations wide. A choice.
_RESOLVED_SIGMAS = 10
# A resolved parameter may cross its range's ends by this many standard deviations, so that a signal just outside the
# range is not forced into it. A choice.
_SIGMAS_BEYOND = 5
# The walkers' starting points are picked from this many draws, of which the prior may reject most.
_TRIAL_DRAWS = 20_000


@dataclass(frozen=True)
class PhaseParameters:
    """Each parameter is an offset from the starting template, in units of its prior's standard deviation.

    Attributes
    ----------
    names, units
        Each parameter's name, and the size of its unit.
    derivatives
        The change of each cell's phase (rad) for one unit of each; shape (cells, parameters).
    centres, is_gaussian, reaches
        Each prior's centre; whether it is Gaussian; and, if it is uniform instead, its half-width.
    """

    names: list[str]
    units: NDArray
    derivatives: NDArray
    centres: NDArray
    is_gaussian: NDArray
    reaches: NDArray

    @classmethod
    def of(cls, job: Job, start: Start) -> Self:
        """The parameters that the search left free. A wandering signal's frequency is not among them."""
        space = job.search.space
        derivatives = {
            name: orbit_derivative(name, start.template, start.baseband, job.dataset.epoch)
            for name in ORBIT_PARAMETERS
            if space.width(name)
        }
        since_reference = start.baseband.time + (job.dataset.epoch - start.ref_time)
        if not start.max_fdot and space.width("fdot"):
            derivatives["fdot"] = np.pi * since_reference**2

        priors = [getattr(space, name) for name in derivatives]
        is_gaussian = [isinstance(prior, Gaussian) for prior in priors]
        units = [prior.sigma if isinstance(prior, Gaussian) else np.ptp(prior) / np.sqrt(12) for prior in priors]
        centres = [
            (space.centre(name) - start.template[name]) / unit for name, unit in zip(derivatives, units, strict=True)
        ]
        reaches = [np.inf if gaussian else np.sqrt(3) for gaussian in is_gaussian]
        if not start.max_fdot:
            # The frequency's prior is flat and unbounded, so it has no standard deviation. Its unit is a segment's bin.
            derivatives["freq"] = 2 * np.pi * since_reference
            units.append(1 / job.dataset.longest_span)
            centres.append(0.0)
            is_gaussian.append(False)
            reaches.append(np.inf)

        columns = np.reshape(list(derivatives.values()), (len(units), since_reference.size)).T * units
        return cls(
            list(derivatives),
            np.array(units),
            columns,
            np.array(centres),
            np.array(is_gaussian, bool),
            np.array(reaches),
        )

    def log_prior(self, offsets: NDArray) -> NDArray:
        """The log of the prior, up to a constant, for each row of `offsets`; their shape is (trials, parameters)."""
        distances = offsets - self.centres
        is_inside = np.all(np.abs(distances) <= self.reaches, axis=1)
        return np.where(is_inside, -np.sum(distances[:, self.is_gaussian] ** 2, axis=1) / 2, -np.inf)

    def scatter_about_start(self, information: NDArray, count: int, random: np.random.Generator) -> NDArray:
        """Draw from the Gaussian that the Fisher `information` and the prior give; shape (count, parameters).

        This also widens the `reaches` of the resolved parameters, in place.
        """
        curvatures, directions = np.linalg.eigh(information)
        # In these units, the prior adds a curvature of 1 in every direction.
        axes = directions / np.sqrt(curvatures.clip(0) + 1)
        trials = random.standard_normal((_TRIAL_DRAWS, len(self.names))) @ axes.T
        sigmas = trials.std(axis=0)
        widened = np.maximum(self.reaches, np.abs(self.centres)) + _SIGMAS_BEYOND * sigmas
        is_resolved = _RESOLVED_SIGMAS * sigmas < 2 * self.reaches
        self.reaches[is_resolved] = widened[is_resolved]
        if np.isfinite(self.log_prior(trials)).sum() < count:
            # The data puts the signal outside the ranges. The posterior's remark then says so.
            self.reaches[:] = widened
        return trials[np.isfinite(self.log_prior(trials))][:count]
