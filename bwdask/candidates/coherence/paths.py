"""Sums over the paths that a signal's frequency and phase may take from segment to segment.

A signal's phase is psi + 2 pi f t. While it is steady, f and psi stay. When f steps, psi steps too, so that the phase
is continuous. Each class gives two sums for each of several signals: one with a continuous phase, and that sum's
mean over all scramblings of the segments.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e, i1e, ive, logsumexp

from bwdask.candidates.coherence.baseband import Baseband
from bwdask.physics.spin import TORQUE_INTERVAL

# The numbers in this file are choices, unless a derivation is given. They set the test's power, not its honesty.
# The grids: values of psi, and frequencies for each 1 / (the time for which the phase stays coherent).
_N_PHASES = 12
_OVERSAMPLING = 5
# The phase stays coherent for this many times 1 / sqrt(max_fdot). To bound the cost, at most this many segments count.
_COHERENCE = 0.6
_MOST_COHERENT_SEGMENTS = 16
# A steady signal lies within this many bins of 1 / (a segment's length) from its refined template.
_STEADY_HALF_WIDTH = 0.3
# Steps of frequency that are less likely than this are left out.
_LEAST_STEP_PROBABILITY = 1e-4
# Every state keeps this probability, so that none underflows.
_FLOOR = 1e-20


def _log_scrambled_odds(spectrum: NDArray, means: NDArray) -> NDArray:
    """The log of the mean of exp(2 Re(mean* Z)) over all rotations of Z, which is 2 I_1(x) / x for x = 2 |mean| |Z|.

    `spectrum` has one segment's Z, shape (bins, 2), and `means` shape (2, signals). The result is (bins, signals).
    """
    x = 2 * np.outer(np.linalg.norm(spectrum, axis=1), np.linalg.norm(means, axis=0)) + np.float32(1e-10)
    return np.log(2 * i1e(x) / x) + x


@dataclass(frozen=True)
class SteadyPaths:
    """A constant frequency. `spectra` has shape (segments, bins, 2).

    The methods take the `means` that each signal gives the spectra, shape (segments, 2, signals). They return the log
    of the mean of exp(2 Re(sum of mean* Z)) over the paths, for each signal.
    """

    spectra: NDArray

    @classmethod
    def of(cls, baseband: Baseband, segment_length: float) -> Self:
        dfreq = 1 / (_OVERSAMPLING * (np.ptp(baseband.segment_times) + segment_length))
        wing = int(np.ceil((_STEADY_HALF_WIDTH / segment_length) / dfreq))
        frequencies = np.median(baseband.track) + dfreq * np.arange(-wing, wing + 1)
        return cls(baseband.spectra(np.tile(frequencies, (baseband.n_segments, 1)), baseband.segment_times.mean()))

    def coherent(self, means: NDArray) -> NDArray:
        x = 2 * np.abs(np.tensordot(self.spectra, means.conj(), axes=([0, 2], [0, 1]))).astype(float)
        return logsumexp(np.log(i0e(x)) + x, axis=0) - np.log(len(x))

    def scrambled(self, means: NDArray) -> NDArray:
        log_odds = np.zeros((self.spectra.shape[1], means.shape[2]))
        for spectrum, segment_means in zip(self.spectra, means, strict=True):
            log_odds += _log_scrambled_odds(spectrum, segment_means)
        return logsumexp(log_odds, axis=0) - np.log(len(log_odds))


class _Transition(NamedTuple):
    """From one segment to the next, a path moves by one of the `shifts`, in bins of the window.

    `matrices` has the probability of each shift together with each change of psi; shape (shifts, new psi, old psi).
    """

    shifts: NDArray
    matrices: NDArray

    def without_phase(self) -> "_Transition":
        return _Transition(self.shifts, self.matrices[:, :, :1].sum(axis=1, keepdims=True))

    def apply(self, state: NDArray) -> NDArray:
        """Advance probabilities of shape (psi, bins, signals)."""
        n_phases, n_bins, _ = state.shape
        turned = self.matrices.reshape(-1, n_phases) @ state.reshape(n_phases, -1)
        new_state = np.full_like(state, _FLOOR / n_phases)
        for shift, moved in zip(self.shifts.tolist(), turned.reshape(-1, *state.shape), strict=True):
            first = max(0, shift)
            stop = n_bins + min(0, shift)
            new_state[:, first:stop] += moved[:, first - shift : stop - shift]
        return new_state


def _phase_matrices(cycles: NDArray, variance: float) -> NDArray:
    """For each of some turns, the matrix that turns psi by that many cycles and blurs it by `variance` rad^2."""
    angles = 2 * np.pi * np.arange(_N_PHASES) / _N_PHASES
    whole, fraction = np.divmod(cycles[:, None] % 1 * _N_PHASES, 1)
    # In Fourier space: a linear interpolation between two whole turns of the grid, and a random walk on that grid.
    turns = np.exp(-1j * angles * whole) * (1 - fraction + fraction * np.exp(-1j * angles))
    blur = np.exp(-variance / angles[1] ** 2 * (1 - np.cos(angles)))
    first_columns = np.maximum(np.fft.ifft(turns * blur).real, 1e-12)
    return first_columns[:, np.subtract.outer(np.arange(_N_PHASES), np.arange(_N_PHASES))]


def _wandering_variances(max_fdot: float, gaps: NDArray) -> tuple[NDArray, NDArray]:
    """Over `gaps` s, the variance of the frequency's step (Hz^2), and that of the phase (rad^2) given that step."""
    # A random walk stands for the torque. It moves as far as the torque does while the phase stays coherent.
    memory = _COHERENCE * np.minimum(TORQUE_INTERVAL, np.maximum(gaps, max_fdot**-0.5))
    # The first term is that of one reversal of the torque within the gap, and the second that of very many.
    divisor = 60 * TORQUE_INTERVAL / gaps + 12 * gaps / TORQUE_INTERVAL
    return max_fdot**2 * memory * gaps, (2 * np.pi * max_fdot * gaps**2) ** 2 / divisor


@dataclass(frozen=True)
class WanderingPaths:
    """A hidden Markov model of f and psi, in a window of bins that follows the track. See `SteadyPaths`."""

    spectra: NDArray
    transitions: list[_Transition]

    @classmethod
    def of(
        cls, baseband: Baseband, segment_length: float, max_fdot: float, half_width: float, step_variances: NDArray
    ) -> Self:
        """Paths that wander at `max_fdot` Hz/s within `half_width` Hz of the track. `Refined` has the variances."""
        coherent_time = np.clip(_COHERENCE * max_fdot**-0.5, segment_length, _MOST_COHERENT_SEGMENTS * segment_length)
        dfreq = 1 / (_OVERSAMPLING * coherent_time)
        wing = int(np.ceil(half_width / dfreq))
        centres = np.rint(baseband.track / dfreq).astype(np.int64)
        times = baseband.segment_times
        origin = times.mean()
        spectra = baseband.spectra(dfreq * (centres[:, None] + np.arange(-wing, wing + 1)), origin)

        gaps = np.maximum(np.diff(times), 1.0)
        step_times = times[:-1] + gaps / 2 - origin
        freq_variances, phase_variances = _wandering_variances(max_fdot, gaps)
        # The true frequency lies anywhere within its bin.
        phase_variances += (2 * np.pi * dfreq * gaps) ** 2 / 12 + step_variances
        shifts = np.arange(-2 * wing, 2 * wing + 1)
        transitions = []
        for number, window_step in enumerate(np.diff(centres)):
            steps = shifts + window_step
            # This is the law of a random walk on the grid.
            probabilities = ive(steps, freq_variances[number] / dfreq**2)
            is_kept = probabilities >= min(_LEAST_STEP_PROBABILITY, probabilities.max())
            matrices = _phase_matrices(-steps[is_kept] * dfreq * step_times[number], phase_variances[number])
            matrices *= np.maximum(probabilities[is_kept], _FLOOR)[:, None, None]
            transitions.append(_Transition(shifts[is_kept], matrices.astype(np.float32)))
        return cls(spectra, transitions)

    def _forward_sum(self, means: NDArray, with_phase: bool) -> NDArray:
        n_phases = _N_PHASES if with_phase else 1
        n_bins = self.spectra.shape[1]
        angles = 2 * np.pi * np.arange(n_phases, dtype=np.float32)[:, None, None] / n_phases
        state = np.full((n_phases, n_bins, means.shape[2]), 1 / (n_phases * n_bins), np.float32)
        log_sum = np.zeros(means.shape[2])
        for number, spectrum in enumerate(self.spectra):
            if number:
                transition = self.transitions[number - 1]
                state = (transition if with_phase else transition.without_phase()).apply(state)
            if with_phase:
                overlaps = 2 * spectrum @ means[number].conj()
                log_odds = np.cos(angles) * overlaps.real.copy() + np.sin(angles) * overlaps.imag.copy()
            else:
                log_odds = _log_scrambled_odds(spectrum, means[number])[None]
            highest = log_odds.max(axis=(0, 1))
            log_odds -= highest
            state *= np.exp(log_odds, out=log_odds)
            total = state.sum(axis=(0, 1))
            state /= total
            log_sum += highest + np.log(total)
        return log_sum

    def coherent(self, means: NDArray) -> NDArray:
        return self._forward_sum(means, with_phase=True)

    def scrambled(self, means: NDArray) -> NDArray:
        return self._forward_sum(means, with_phase=False)
