"""The likelihood of a steady and of a wandering signal, given a baseband.

Both take `overlaps`, of shape (cells, trials): each cell's amplitudes, projected on a trial's complex strains, and with
that trial's phase taken out. They return the log of the mean of exp(2 Re(sum of overlaps)) over what they leave free.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import i0e

from bwdask.candidates.coherence.baseband import Baseband
from bwdask.statistics.sensitivity import unit_spins

# A block lasts this many times 1 / sqrt(max_fdot). A steady frequency then loses about 1% of the power in it.
_COHERENCE = 0.7
# The numbers below are choices, which bound the cost. A block has at most this many segments' lengths.
_MOST_SEGMENTS_A_BLOCK = 8
# A block's frequency is within this many bins of 1 / (a segment's length) from the search's track.
_HALF_WIDTH = 2.0
_LEAST_OVERSAMPLING = 8
_MOST_BINS = 400
# The wandering signals from which the frequency's steps between blocks are measured.
_N_SPINS = 200
# Every step keeps this probability, so that a jump of the frequency is unlikely, but not impossible.
_FLOOR = 1e-12


def _log_mean_over_phase(sums: NDArray) -> NDArray:
    x = 2 * np.abs(sums)
    return np.log(i0e(x)) + x


class SteadySignal:
    """One phase for the whole run."""

    def __init__(self, baseband: Baseband) -> None:
        self.blocks = [np.arange(baseband.time.size)]

    def log_odds(self, overlaps: NDArray) -> NDArray:
        return _log_mean_over_phase(overlaps.sum(axis=0, dtype=complex))


class WanderingSignal:
    """Each block of time has its own phase and frequency. The frequency takes a random walk from block to block.

    `reference` is the time (s after the data set's epoch) at which the frequency is wanted. A block is centred on it.
    """

    def __init__(self, baseband: Baseband, segment_length: float, max_fdot: float, reference: float) -> None:
        length = min(_COHERENCE * max_fdot**-0.5, _MOST_SEGMENTS_A_BLOCK * segment_length)
        times = baseband.time - reference
        numbers = np.rint(times / length)
        self.blocks = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        middles = np.array([np.average(times[cells], weights=baseband.shares[cells]) for cells in self.blocks])
        self._nearest = int(np.argmin(np.abs(middles)))

        # The grid must resolve the frequency of one block, which is known to about 0.5 / (its length times its SNR).
        block_snr = np.sqrt(max(baseband.power, 1) / len(self.blocks))
        half_width = _HALF_WIDTH / segment_length
        self._dfreq = max(1 / (length * max(_LEAST_OVERSAMPLING, 2 * block_snr)), 2 * half_width / _MOST_BINS)
        grid = self._dfreq * np.arange(-int(half_width / self._dfreq), int(half_width / self._dfreq) + 1)
        self._frequencies = [baseband.track[baseband.segment[cells]].mean() + grid for cells in self.blocks]
        self._transforms = [
            np.exp(-2j * np.pi * np.outer(freq, times[cells] - middle)).astype(np.complex64)
            for freq, cells, middle in zip(self._frequencies, self.blocks, middles, strict=True)
        ]

        block_freq = max_fdot * self._simulated_frequencies(times, baseband.shares, middles)
        # The simulated frequencies are 0 at the reference time.
        self._errors_of_nearest = block_freq[:, self._nearest]
        self._transitions = []
        for number, variance in enumerate(np.mean(np.diff(block_freq) ** 2, axis=0) + self._dfreq**2 / 6):
            steps = self._frequencies[number + 1][:, None] - self._frequencies[number]
            self._transitions.append(np.exp(-(steps**2) / (2 * variance)) + _FLOOR)

    def _simulated_frequencies(self, times: NDArray, weights: NDArray, middles: NDArray) -> NDArray:
        """The frequency that fits each block best, for signals that wander at 1 Hz/s; shape (signals, blocks)."""
        spins = unit_spins(_N_SPINS, float(np.abs(times).max()))
        cycles = np.array([spin.cycles(times) for spin in spins])
        at_middles = np.array([spin.offset(middles) for spin in spins])
        slopes = []
        for number, cells in enumerate(self.blocks):
            # The one second keeps a block of a single cell, which has no slope, at the frequency of its middle.
            arms = times[cells] - middles[number]
            residuals = cycles[:, cells] - np.outer(at_middles[:, number], arms)
            spread = weights[cells] @ (arms**2 + 1)
            slopes.append(at_middles[:, number] + residuals @ (weights[cells] * arms) / spread)
        return np.column_stack(slopes)

    def _block_odds(self, overlaps: NDArray) -> list[NDArray]:
        """The log of the odds at each frequency of each block; shapes (bins, trials)."""
        pairs = zip(self._transforms, self.blocks, strict=True)
        return [_log_mean_over_phase(transform @ overlaps[cells]) for transform, cells in pairs]

    @staticmethod
    def _forward(block_odds: list[NDArray], transitions: list[NDArray]) -> tuple[NDArray, NDArray]:
        """The log of the sum over paths, and the probabilities of the last block's frequencies."""
        state = np.ones(block_odds[0].shape)
        log_sum = np.zeros(block_odds[0].shape[1])
        for number, log_odds in enumerate(block_odds):
            if number:
                state = transitions[number - 1] @ state
            highest = log_odds.max(axis=0)
            state *= np.exp(log_odds - highest)
            total = state.sum(axis=0)
            state /= total
            log_sum += highest + np.log(total)
        return log_sum, state

    def log_odds(self, overlaps: NDArray) -> NDArray:
        return self._forward(self._block_odds(overlaps), self._transitions)[0]

    def draw_frequencies(self, overlaps: NDArray, random: np.random.Generator) -> NDArray:
        """For each trial, draw the frequency (Hz from the template's) at the reference time."""
        nearest = self._nearest
        block_odds = self._block_odds(overlaps)
        _, from_earlier = self._forward(block_odds[: nearest + 1], self._transitions)
        # The pass from the end must not count the nearest block's own data again.
        later_odds = [*block_odds[:nearest:-1], np.zeros_like(block_odds[nearest])]
        _, from_later = self._forward(later_odds, [matrix.T for matrix in self._transitions[nearest:][::-1]])
        cumulative = np.cumsum(from_earlier * from_later, axis=0)
        count = overlaps.shape[1]
        bins = np.sum(cumulative < random.random(count) * cumulative[-1], axis=0)
        in_block = self._frequencies[nearest][bins] + self._dfreq * random.uniform(-0.5, 0.5, count)
        return in_block - random.choice(self._errors_of_nearest, count)
