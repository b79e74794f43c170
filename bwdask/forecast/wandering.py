"""What a wandering frequency costs a search that does not follow it."""

from math import ceil

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from bwdask.data.dataset import DataSet
from bwdask.statistics.orientations import midpoints
from bwdask.statistics.sensitivity import unit_spins

# A search tolerates the wandering that takes this share of a signal's power, and so 5% of its depth.
TOLERATED_LOSS = 0.1

# The size of the simulation: signals, segments, times in each segment, and template frequencies tried for each signal.
# All are choices, not tuned.
_N_SIGNALS = 64
_MOST_SEGMENTS = 90
_N_TIMES = 8
_N_FREQUENCIES = 16


class WanderingSignals:
    """Signals that wander at 1 Hz/s, as a sample of a search's segments sees them. `span` (s) is that of the data.

    In each segment, a signal's phase is fitted with a straight line. The slope is its frequency there. Power is lost
    because that frequency differs from the template's, and because the phase scatters about the line.
    """

    def __init__(self, dataset: DataSet) -> None:
        segments = dataset.segments[:: ceil(len(dataset.segments) / _MOST_SEGMENTS)]
        arrivals = [np.concatenate([states.arrival for states in segment.detector_states]) for segment in segments]
        n_sfts = np.array([len(segment_arrivals) for segment_arrivals in arrivals])
        self._segment_weights = n_sfts / n_sfts.sum()

        # Shape (segments, times).
        times = np.array([np.quantile(segment_arrivals, midpoints(_N_TIMES)) for segment_arrivals in arrivals])
        times -= times.mean()
        self.span = float(np.ptp(times))
        since_middle = times - times.mean(axis=1, keepdims=True)
        # The length of an unbroken segment with the same variance of time.
        self._segment_lengths = np.sqrt(12 * np.mean(since_middle**2, axis=1))

        # Shape (signals, segments, times), and then (signals, segments).
        cycles = np.array([spin.cycles(times) for spin in unit_spins(_N_SIGNALS, self.span)])
        self._freq = np.sum(cycles * since_middle, axis=2) / np.sum(since_middle**2, axis=1)
        self._cycles_variance = np.var(cycles - self._freq[..., None] * since_middle, axis=2)

    def losses(self, max_fdot: float) -> NDArray:
        """Return the share of its power that each signal loses at its best steady frequency, at `max_fdot` Hz/s."""
        freq = max_fdot * self._freq
        # Shape (templates, signals, 1).
        template_freq = np.quantile(freq, midpoints(_N_FREQUENCIES), axis=1)[..., None]
        phase_variance = (2 * np.pi * max_fdot) ** 2 * self._cycles_variance
        kept_shares = np.sinc((freq - template_freq) * self._segment_lengths) ** 2 / (1 + phase_variance)
        return 1 - np.max(kept_shares @ self._segment_weights, axis=0)


def tolerated_fdot(dataset: DataSet) -> float:
    """Return the wandering (Hz/s) at which an untracked search loses `TOLERATED_LOSS` of the power, on average."""
    signals = WanderingSignals(dataset)

    def excess_loss(log_rate: float) -> float:
        return signals.losses(np.exp(log_rate)).mean() - TOLERATED_LOSS

    # At this rate, a steady drift crosses one of a segment's bins during the data.
    log_guess = np.log(1 / (signals.span * dataset.longest_span))
    log_rate = brentq(excess_loss, log_guess - 8, log_guess + 12, xtol=1e-3)
    return float(f"{np.exp(log_rate):.2g}")
