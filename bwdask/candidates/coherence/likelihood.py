"""The likelihood ratio of a signal with one polarisation and a continuous phase, to Gaussian noise."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bwdask.candidates.coherence.paths import SteadyPaths, WanderingPaths
from bwdask.candidates.coherence.refining import Refined

# The numbers in this file are choices. They set the test's power, not its honesty.
_N_POLARISATIONS = 24
# The signal's power is one of these multiples of the power that fits the segments' 2F best.
_POWER_SHARES = np.array([0.6, 1.0])
# That power is sought among these multiples of the sum of 2F.
_TRIAL_POWERS = np.geomspace(0.03, 1, 16)
# The signal is steady, or wanders at one of these multiples of the fastest rate.
_RATE_SHARES = (1 / 3, 1.0)
# Louder data is scaled down to this mean 2F. A loud signal is then not blamed for small departures from the model.
_LARGEST_MEAN_2F = 24
# Beyond this many segments the grid of steady frequencies costs too much, and the slower wandering stands for it.
_MOST_STEADY_SEGMENTS = 1000


def _polarisations() -> NDArray:
    """Unit vectors that cover all polarisations evenly, as a Fibonacci grid on the Poincare sphere; shape (2, any)."""
    numbers = np.arange(_N_POLARISATIONS) + 0.5
    polar_angles = np.arccos(1 - 2 * numbers / _N_POLARISATIONS)
    azimuths = np.pi * (3 - np.sqrt(5)) * numbers
    return np.array([np.cos(polar_angles / 2), np.sin(polar_angles / 2) * np.exp(1j * azimuths)])


def _means(roots: NDArray, strains: NDArray) -> NDArray:
    """The mean that signals give each segment's whitened amplitudes; shape (segments, 2, signals)."""
    return (roots.swapaxes(1, 2) @ strains).astype(np.complex64)


@dataclass(frozen=True)
class Likelihood:
    """The ratio is averaged over the paths of each of the `models`, and over signals of several `powers`.

    `strains` has those signals' complex amplitudes, shape (2, signals), and `roots` is `Baseband.segment_roots`.
    """

    models: list[SteadyPaths | WanderingPaths]
    roots: NDArray
    strains: NDArray
    powers: NDArray

    @classmethod
    def of(cls, refined: Refined, segment_length: float, max_fdot: float, half_width: float) -> Self:
        """For a signal that wanders at up to `max_fdot` Hz/s, within `half_width` Hz of the baseband's track."""
        baseband = refined.baseband
        gain = min(1.0, np.sqrt(_LARGEST_MEAN_2F / baseband.two_f.mean()))
        baseband = replace(baseband, amplitudes=gain * baseband.amplitudes)
        models: list[SteadyPaths | WanderingPaths] = [
            WanderingPaths.of(baseband, segment_length, share * max_fdot, half_width, refined.step_variances)
            for share in _RATE_SHARES
        ]
        roots = baseband.segment_roots
        # Each of these has the power 1 in the whole run.
        whole_root = np.linalg.cholesky(baseband.antenna.sum(axis=0))
        unit_strains = np.linalg.solve(whole_root.T, _polarisations()) / np.sqrt(2)

        trial_powers = _TRIAL_POWERS * baseband.two_f.sum()
        trial_strains = np.kron(np.sqrt(trial_powers), unit_strains[:, :1])
        fits = models[-1].scrambled(_means(roots, trial_strains)) - trial_powers / 2
        powers = _POWER_SHARES * trial_powers[np.argmax(fits)]

        if baseband.n_segments <= _MOST_STEADY_SEGMENTS:
            models.append(SteadyPaths.of(baseband, segment_length))
        return cls(models, roots, np.kron(np.sqrt(powers), unit_strains), np.repeat(powers, _N_POLARISATIONS))

    def _average(self, log_sums: list[NDArray]) -> float:
        log_ratios = np.array(log_sums) - self.powers / 2
        return float(logsumexp(log_ratios) - np.log(log_ratios.size))

    def observed(self) -> tuple[float, NDArray]:
        """The log of the ratio, and the posterior mean of alpha alpha* for the signal's complex strains alpha."""
        means = _means(self.roots, self.strains)
        log_sums = [model.coherent(means) for model in self.models]
        posterior = softmax(np.array(log_sums) - self.powers / 2).sum(axis=0)
        return self._average(log_sums), (self.strains * posterior) @ self.strains.conj().T

    def likeliest_rate_share(self) -> float:
        """The wandering that explains the data best, as a share of the fastest; 0 for a steady signal."""
        means = _means(self.roots, self.strains)
        evidences = [self._average([model.coherent(means)]) for model in self.models]
        return (*_RATE_SHARES, 0.0)[np.argmax(evidences)]

    def rotated(self, rotations: NDArray) -> float:
        """The log of the ratio once each segment's amplitudes are turned by a unitary matrix; (segments, 2, 2)."""
        means = rotations.astype(np.complex64) @ _means(self.roots, self.strains)
        return self._average([model.coherent(means) for model in self.models])

    def scrambled(self) -> float:
        """The log of the ratio's exact mean over all such rotations."""
        means = _means(self.roots, self.strains)
        return self._average([model.scrambled(means) for model in self.models])
