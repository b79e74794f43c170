"""How track2F responds to wandering signals. It has no closed form, so 2F is simulated as in `track2f_noise.py`."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from bwdask.bank.paths import Paths
from bwdask.data.dataset import DataSet
from bwdask.engines.tracking.path_sums import Trellis, scores_of
from bwdask.statistics.sensitivity import FALSE_ALARM, Sensitivity, antenna_integral, unit_spins
from bwdask.statistics.track2f_noise import SimulatedBins, noise_tail, two_f
from bwdask.toplist.ranking import Ranking

# A round number, which gives the depth to about 1%.
_N_SIGNALS = 400
# The powers that are simulated, in standard deviations of sum2F. Beyond the last, scores go on in a straight line.
_POWERS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 25, 32, 50, 100, 1e3, 1e4])
# A detector with less than this share of a segment's power has no data there.
_NEGLIGIBLE_SHARE = 1e-9


class ResponseCurves(NamedTuple):
    """Rising signal `powers`, and the `scores` of the simulated signals, whose first dimension runs over the powers."""

    powers: NDArray
    scores: NDArray


def _wandering_signals(paths: Paths, random: np.random.Generator) -> tuple[NDArray, NDArray]:
    """Each signal's mean offset (bins) from its template, and its fdot (Hz/s); both of shape (signals, segments)."""
    middles = np.array(paths.times) - paths.block_times[paths.middle]
    times = middles + np.outer([-0.5, 0, 0.5], paths.spans)
    spins = unit_spins(_N_SIGNALS, float(np.ptp(times)))
    cycles = paths.max_fdot * np.array([spin.cycles(times) for spin in spins])
    at_start, at_middle, at_end = cycles.swapaxes(0, 1)

    offsets = (at_end - at_start) / paths.spans / paths.dfreq
    # The template is the bin nearest to the signal in the middle block.
    offsets -= offsets[:, paths.block_of == paths.middle].mean(axis=1, keepdims=True)
    offsets += random.uniform(-0.5, 0.5, (_N_SIGNALS, 1))
    fdots = 4 * (at_start - 2 * at_middle + at_end) / np.square(paths.spans)
    return offsets, fdots


def _two_f_coefficients(paths: Paths, shares: tuple[tuple[float, ...], ...]) -> NDArray:
    """Draw signals and noise. Each block's sum of 2F is then a quadratic in the root of the signal's power.

    Returns the three coefficients, from the constant up; shape (3, channels, signals, blocks, bins).
    """
    random = np.random.default_rng(1)
    bins = SimulatedBins.about(paths, 2 + int(paths.reaches.max(initial=0)))
    offsets, fdots = _wandering_signals(paths, random)
    coefficients = np.zeros((3, len(shares[0]), _N_SIGNALS, paths.n_blocks, 2 * bins.reach + 1), np.float32)
    for segment, (network_share, *detector_shares) in enumerate(shares):
        tone = bins.tone(segment, offsets[:, segment], fdots[:, segment])
        signal = bins.spectra(tone)

        # The network's noise is a weighted sum of the detectors', and of that of any data which they leave over.
        least_share = _NEGLIGIBLE_SHARE * network_share
        parts = [share for share in (*detector_shares, network_share - sum(detector_shares)) if share > least_share]
        noises = [bins.spectra(bins.noise(random, tone)) for _ in parts]
        network_noise = np.tensordot(np.sqrt(np.divide(parts, network_share)).astype(np.float32), noises, 1)

        channel_noises = iter([network_noise, *noises])
        for channel, share in enumerate((network_share, *detector_shares)):
            if share > least_share:
                noise = next(channel_noises)
                constant, linear, quadratic = coefficients[:, channel, :, paths.block_of[segment]]
                constant += two_f(noise)
                linear += 2 * np.sqrt(share) * (noise[0] * signal.conj()).real
                quadratic += share * two_f(signal[None])
    return coefficients


@lru_cache(maxsize=64)
def signal_scores(paths: Paths, shares: tuple[tuple[float, ...], ...]) -> ResponseCurves:
    """Simulate track2F at the bins about wandering signals. The scores have shape (powers, channels, signals, bins).

    `shares` has a row for each segment: its share of a signal's power in the network, and then in any detectors.
    """
    constant, linear, quadratic = _two_f_coefficients(paths, shares)
    powers = _POWERS * np.sqrt(8 * len(shares))
    trellis = Trellis.of(paths)
    scores = []
    for power in powers:
        channels = constant + np.float32(np.sqrt(power)) * linear + np.float32(power) * quadratic
        scores.append([scores_of(values, trellis) for values in channels])
    return ResponseCurves(powers, np.array(scores, float))


@dataclass(frozen=True)
class TrackedSensitivity(Sensitivity):
    """The response of track2F, or of a rank that is made of several track2F.

    Its `losses` are those to the lattice of orbits alone, since the simulation has the grid of frequencies.

    Attributes
    ----------
    paths
        The paths that are summed over.
    shares
        As `signal_scores` takes them, in any unit; shape (segments, channels).
    ranking
        Makes the rank from the channels' scores. Without it, the rank is the network's score.
    scale
        A factor on every score.
    """

    paths: Paths
    shares: NDArray
    ranking: Ranking | None = None
    scale: float = 1.0

    @classmethod
    def for_data(cls, dataset: DataSet, losses: NDArray, paths: Paths) -> Self:
        """The network's response, in noise of the same level at all times and in all detectors."""
        shares = [
            [sum(np.trace(states.antenna_matrix()) for states in segment.detector_states)]
            for segment in dataset.segments
        ]
        return cls(len(dataset.segments), antenna_integral(dataset), losses, paths, np.array(shares))

    @cached_property
    def curves(self) -> ResponseCurves:
        """Each signal's best rank among the bins about it; shape (powers, signals)."""
        shares = self.shares / self.shares[:, 0].sum()
        powers, scores = signal_scores(self.paths, tuple(map(tuple, shares.tolist())))
        scores = self.scale * np.moveaxis(scores, 1, -1)
        if self.ranking:
            ranks = self.ranking.rank(scores.reshape(-1, scores.shape[-1])).reshape(scores.shape[:-1])
        else:
            ranks = scores[..., 0]
        return ResponseCurves(powers, ranks.max(axis=2))

    def threshold(self, false_alarm: float = FALSE_ALARM) -> float:
        tail = noise_tail(self.paths)
        rarities = -np.log(tail.probabilities)
        rarity = -np.log(false_alarm)
        # Beyond the table, the probability falls as a path's weight rises.
        beyond_table = 2 / self.paths.tempering * max(0, rarity - rarities[-1])
        return float(np.interp(rarity, rarities, tail.scores) + beyond_table)

    def critical_powers(self, threshold: float) -> NDArray:
        """For each signal, the power from which it stays above the threshold."""
        powers, ranks = self.curves
        lowest_from_here_on = np.minimum.accumulate(ranks[::-1])
        n_too_weak = np.sum(lowest_from_here_on <= threshold, axis=0)
        below = np.clip(n_too_weak, 1, powers.size - 1) - 1
        signals = np.arange(_N_SIGNALS)
        rank_below = ranks[below, signals]
        rank_above = ranks[below + 1, signals]
        fraction = np.maximum(0, threshold - rank_below) / np.maximum(rank_above - rank_below, 1e-9)
        return powers[below] + fraction * (powers[below + 1] - powers[below])

    def miss_probability(self, threshold: float, powers: NDArray) -> NDArray:
        return np.interp(powers, np.sort(self.critical_powers(threshold)), np.linspace(1, 0, _N_SIGNALS))

    def certain_power(self, threshold: float) -> float:
        return 2 * float(self.critical_powers(threshold).max()) + 1

    def power_from_score(self, score: float) -> float:
        powers, scores = self.curves
        typical_scores = np.maximum.accumulate(np.median(scores, axis=1))
        return float(np.interp(score, typical_scores, powers) * max(1, score / typical_scores[-1]))

    def least_score(self, power: float, scatter: float, risk: float) -> float:
        powers, scores = self.curves
        # Some paths keep less of their power than others, which shows best in the loudest signals.
        kept_shares = scores[-1] / np.median(scores[-1])

        def excess_risk(least_power: float) -> float:
            return ndtr((least_power / kept_shares - power) / scatter).mean() - risk

        bracket = 2 * (abs(power) + 10 * scatter)
        least_power = brentq(excess_risk, -bracket, bracket)
        return float(np.interp(least_power, powers, np.median(scores, axis=1)) * max(1, least_power / powers[-1]))
