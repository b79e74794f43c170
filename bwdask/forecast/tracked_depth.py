"""The depth of a tracked search, from wandering signals in a simulation of 2F alone."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.path_noise import Window, noise_tail, power
from bwdask.bank.path_sums import Trellis, scores_of
from bwdask.bank.paths import Paths
from bwdask.forecast.sensitivity import FALSE_ALARM, Sensitivity
from bwdask.forecast.wandering import unit_spins
from bwdask.toplist.ranking import Ranking

_SIGNALS = 400
# Powers are in standard deviations of sum2F. Beyond the last, scores go on in a straight line.
_POWERS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 32, 50, 100, 1e3, 1e4])


def _offsets(paths: Paths, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Each signal's mean offset (bins) and rate (Hz/s) in each segment, from the bin nearest it in the middle block."""
    times = np.array(paths.times) - paths.block_times[paths.middle]
    nodes = times + np.outer([-0.5, 0, 0.5], paths.spans)
    cycles = paths.max_fdot * np.array([spin.cycles(nodes) for spin in unit_spins(_SIGNALS, float(np.ptp(nodes)))])
    offsets = (cycles[:, 2] - cycles[:, 0]) / paths.spans / paths.dfreq
    offsets -= offsets[:, paths.block_of == paths.middle].mean(axis=1, keepdims=True)
    rates = 4 * (cycles[:, 0] - 2 * cycles[:, 1] + cycles[:, 2]) / np.square(paths.spans)
    return offsets + random.uniform(-0.5, 0.5, (_SIGNALS, 1)), rates


@lru_cache(maxsize=64)
def signal_scores(paths: Paths, shares: tuple[tuple[float, ...], ...]) -> tuple[NDArray, NDArray]:
    """Rising powers, and signals' scores about their own frequency; shape (powers, channels, signals, bins).

    `shares` has, for each segment, the share of a signal's power in the network, then in any detectors wanted.
    """
    random, window = np.random.default_rng(1), Window.about(paths, 2 + int(paths.reaches.max(initial=0)))
    offsets, rates = _offsets(paths, random)
    # Each 2F is a quadratic in the signal's amplitude.
    terms = np.zeros((3, len(shares[0]), _SIGNALS, paths.n_blocks, 2 * (window.half + paths.cone) + 1), np.float32)
    for segment, (network, *own) in enumerate(shares):
        tone = window.tone(segment, offsets[:, segment], rates[:, segment])
        signal, parts = window.spectra(tone), [share for share in (*own, network - sum(own)) if share > 1e-9 * network]
        noises = [window.spectra(window.noise(random, tone)) for _ in parts]
        mixed = np.tensordot(np.sqrt(np.divide(parts, network)).astype(np.float32), noises, 1)
        for channel, share in enumerate((network, *own)):
            if share > 1e-9 * network:
                noise, into = noises.pop(0) if channel else mixed, terms[:, channel, :, paths.block_of[segment]]
                into[0] += power(noise)
                into[1] += 2 * np.sqrt(share) * (noise[0] * signal.conj()).real
                into[2] += share * power(signal[None])
    powers, trellis = _POWERS * np.sqrt(8 * len(shares)), Trellis.of(paths)
    mixtures = (terms[0] + np.float32(np.sqrt(one)) * terms[1] + np.float32(one) * terms[2] for one in powers)
    return powers, np.array([[scores_of(values, trellis) for values in mixture] for mixture in mixtures], float)


@dataclass(frozen=True)
class TrackedSensitivity(Sensitivity):
    """`losses` are those to the lattice of orbits. `shares` are as `signal_scores` takes them, in any unit.

    `scale` multiplies every score, and with more than one channel a `ranking` turns them into its statistic.
    """

    paths: Paths
    shares: NDArray
    ranking: Ranking | None = None
    scale: float = 1.0

    def in_noise(self, antenna: NDArray, own: NDArray, network: NDArray, ranking: Ranking, scale: float) -> Self:
        """In one band's noise, with the shares of each detector, shape (segments, detectors), and of the network."""
        shares = np.column_stack([network, own]) if ranking.detectors else self.shares
        return replace(
            self, antenna=antenna, shares=shares, ranking=ranking if ranking.detectors else None, scale=scale
        )

    @cached_property
    def curves(self) -> tuple[NDArray, NDArray]:
        """Rising powers, and each signal's best statistic at them; shape (powers, signals)."""
        shares = self.shares / self.shares[:, 0].sum()
        powers, scores = signal_scores(self.paths, tuple(map(tuple, shares.tolist())))
        sums = self.scale * np.moveaxis(scores, 1, -1)
        ranks = self.ranking.rank(sums.reshape(-1, sums.shape[-1])) if self.ranking else sums[..., 0]
        return powers, ranks.reshape(sums.shape[:-1]).max(axis=2)

    def threshold(self, false_alarm: float = FALSE_ALARM) -> float:
        scores, chances, _ = noise_tail(self.paths)
        rarities, wanted = -np.log(chances), -np.log(false_alarm)
        return float(np.interp(wanted, rarities, scores) + 2 / self.paths.tempering * max(0, wanted - rarities[-1]))

    def critical_powers(self, threshold: float) -> NDArray:
        """For each signal, the power from which it stays above the threshold."""
        (powers, ranks), signals = self.curves, np.arange(_SIGNALS)
        below = np.clip(np.sum(np.minimum.accumulate(ranks[::-1]) <= threshold, axis=0), 1, powers.size - 1) - 1
        low, high = ranks[below, signals], ranks[below + 1, signals]
        share = np.maximum(0, threshold - low) / np.maximum(high - low, 1e-9)
        return powers[below] + share * (powers[below + 1] - powers[below])

    def missed(self, threshold: float, powers: NDArray) -> NDArray:
        return np.interp(powers, np.sort(self.critical_powers(threshold)), np.linspace(1, 0, _SIGNALS))

    def enough(self, threshold: float) -> float:
        return 2 * float(self.critical_powers(threshold).max()) + 1
