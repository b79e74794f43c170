"""What a wandering frequency costs a search that does not follow it."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from bwdask.data.dataset import DataSet
from bwdask.statistics.sensitivity import unit_spins

# A search tolerates the wandering that takes this share of a signal's power, and so 5% of its depth.
TOLERATED_LOSS = 0.1
_SIGNALS, _MOST_SEGMENTS, _TIMES = 64, 90, 8
_TRIED_FREQUENCIES = 16


class Wanderers:
    """Signals as some segments, spread through the data, see them."""

    def __init__(self, dataset: DataSet) -> None:
        segments = dataset.segments[:: -(-len(dataset.segments) // _MOST_SEGMENTS)]
        arrivals = [np.concatenate([states.arrival for states in segment.detector_states]) for segment in segments]
        times = np.array([np.quantile(own, (np.arange(_TIMES) + 0.5) / _TIMES) for own in arrivals])
        times -= times.mean()
        self.span = float(np.ptp(times))
        self._since = times - times.mean(axis=1, keepdims=True)
        cycles = np.array([spin.cycles(times) for spin in unit_spins(_SIGNALS, self.span)])
        self._freq = np.sum(cycles * self._since, axis=2) / np.sum(self._since**2, axis=1)
        bends = cycles - self._freq[..., None] * self._since
        self._bends, self._lengths = np.var(bends, axis=2), np.sqrt(12 * np.mean(self._since**2, axis=1))
        self._shares = np.array(list(map(len, arrivals))) / sum(map(len, arrivals))

    def losses(self, max_fdot: float) -> NDArray:
        """The share of its power that each loses at the best constant frequency."""
        freq = max_fdot * self._freq
        tried = np.quantile(freq, (np.arange(_TRIED_FREQUENCIES) + 0.5) / _TRIED_FREQUENCIES, axis=1)[..., None]
        kept = np.sinc((freq - tried) * self._lengths) ** 2 / (1 + (2 * np.pi * max_fdot) ** 2 * self._bends)
        return 1 - np.max(kept @ self._shares, axis=0)


def tolerated_fdot(dataset: DataSet) -> float:
    """The `max_fdot` (Hz/s) at which signals lose `TOLERATED_LOSS` of their power, on average, without tracking."""
    signals = Wanderers(dataset)
    guess = np.log(1 / (signals.span * dataset.longest_span))
    rate = brentq(lambda log: signals.losses(np.exp(log)).mean() - TOLERATED_LOSS, guess - 8, guess + 12, xtol=1e-3)
    return float(f"{np.exp(rate):.2g}")
