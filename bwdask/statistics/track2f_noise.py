"""The far tail of track2F in Gaussian noise, by importance sampling.

The simulation draws 2F directly, with no SFTs and no orbit. It always has the same seed.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.special import chdtri, logsumexp

from bwdask.bank.paths import Paths
from bwdask.engines.tracking.path_sums import Trellis, scores_of

# Noise is drawn louder along a random path: so loud that sum2F on that path would have these false-alarm probabilities.
# They are spaced so that the scores of neighbouring batches overlap.
_BOOSTED_FALSE_ALARMS = (1e-1, 1e-3, 1e-6, 1e-10, 1e-15, 1e-22, 1e-32, 1e-48)
# Round numbers: the further batches of plain noise, the draws in each batch, and the rows of the table.
_PLAIN_BATCHES = 4
_DRAWS_A_BATCH = 240
_N_LEVELS = 48


class NoiseTail(NamedTuple):
    """Rising `scores`, the `probabilities` that a template exceeds them, and the mean `widths` (bins) of such peaks."""

    scores: NDArray
    probabilities: NDArray
    widths: NDArray


@dataclass(frozen=True)
class SimulatedBins:
    """The frequency bins about a template. Each segment's two polarisations are drawn as short time series.

    Their FFT has `fft_length` bins, with the template at bin 0. The `half_width` bins on each side of it get a score.
    """

    paths: Paths
    half_width: int
    fft_length: int

    @classmethod
    def about(cls, paths: Paths, half_width: int) -> Self:
        return cls(paths, half_width, scipy.fft.next_fast_len(2 * (paths.cone + half_width) + 8))

    @property
    def reach(self) -> int:
        """The number of bins on each side of the template that a scored path can pass through."""
        return self.half_width + self.paths.cone

    def tone(self, segment: int, offset: NDArray, fdot: NDArray | float = 0.0) -> NDArray:
        """Signals of unit power, `offset` bins from the template, drifting at `fdot` Hz/s; shape (signals, samples)."""
        filled_share = min(1.0, self.paths.spans[segment] * self.paths.dfreq)
        n_samples = max(1, round(filled_share * self.fft_length))
        samples = np.arange(n_samples, dtype=np.float32)
        times = (samples - (n_samples - 1) / 2) / (self.fft_length * self.paths.dfreq)
        steady_cycles = np.float32(offset[:, None] / self.fft_length) * samples
        drift_cycles = np.asarray(fdot, np.float32)[..., None] * (np.float32(0.5) * times**2)
        angles = np.float32(2 * np.pi) * (steady_cycles + drift_cycles)
        return (np.cos(angles) + 1j * np.sin(angles)) / np.float32(np.sqrt(n_samples))

    def noise(self, random: np.random.Generator, tone: NDArray) -> NDArray:
        """Complex white noise as long as the tones, for two polarisations; shape (2, signals, samples)."""
        return random.standard_normal((2, *tone.shape, 2), np.float32).view(np.complex64)[..., 0]

    def spectra(self, series: NDArray) -> NDArray:
        """The amplitudes whose squares add up to 2F, from `reach` bins below the template to as many above."""
        spectra = scipy.fft.fft(series / np.float32(np.sqrt(series.shape[-1])), self.fft_length)
        below = spectra[..., self.fft_length - self.reach :]
        return np.concatenate([below, spectra[..., : self.reach + 1]], axis=-1)


def two_f(spectra: NDArray) -> NDArray:
    """2F, from amplitudes whose first dimension is the polarisation."""
    return np.sum(spectra.real**2 + spectra.imag**2, axis=0)


def _random_paths(paths: Paths, random: np.random.Generator, count: int) -> NDArray:
    """Draw paths from the statistic's own prior, as offsets in bins from the middle block; shape (count, blocks)."""
    steps = np.zeros((count, paths.n_blocks), np.int64)
    for gap, one_way in enumerate(paths.steps):
        both_ways = np.concatenate([one_way[:0:-1], one_way])
        longest_step = one_way.size - 1
        steps[:, gap + 1] = random.choice(both_ways.size, count, p=both_ways / both_ways.sum()) - longest_step
    walks = np.cumsum(steps, axis=1)
    return walks - walks[:, paths.middle, None]


def _boosted_noise(bins: SimulatedBins, random: np.random.Generator, variance: float) -> NDArray:
    """A batch of noise whose variance along a random path is `variance`, as 2F of shape (draws, blocks, bins)."""
    paths = bins.paths
    offsets = _random_paths(paths, random, _DRAWS_A_BATCH)
    boost = np.float32(np.sqrt(variance) - 1)
    values = np.zeros((_DRAWS_A_BATCH, paths.n_blocks, 2 * bins.reach + 1), np.float32)
    for segment, block in enumerate(paths.block_of):
        tone = bins.tone(segment, offsets[:, block])
        series = bins.noise(random, tone)
        along_tone = np.sum(series * tone.conj(), axis=-1)
        series += (boost * along_tone)[..., None] * tone
        values[:, block] += two_f(bins.spectra(series))
    return values


def _log_likelihood_ratio(paths: Paths, values: NDArray, variance: float) -> NDArray:
    """For each draw, the log of its density as noise that is boosted to this variance, over that as plain noise."""
    if variance == 1:
        return np.zeros(len(values))
    tempering = 1 - 1 / variance
    scores = scores_of(values, Trellis.of(paths, tempering))[:, 0].astype(float)
    return tempering / 2 * scores - 2 * len(paths.times) * np.log(variance)


def _peak_half_width(paths: Paths) -> int:
    """Enough bins on each side of a template to hold a whole noise peak."""
    typical_step = float(np.median(paths.reaches)) if paths.n_blocks > 1 else 0.0
    return int(np.ceil(2 / (np.median(paths.spans) * paths.dfreq) + 3 * typical_step))


@lru_cache(maxsize=256)
def noise_tail(paths: Paths) -> NoiseTail:
    """Tabulate the tail of track2F.

    The statistic is itself the likelihood ratio of noise that is boosted along a path to plain noise. So each draw's
    weight is exact, and a few thousand draws reach probabilities of 1e-30.
    """
    random = np.random.default_rng(0)
    dof = 4 * len(paths.times)
    variances = np.append(np.ones(_PLAIN_BATCHES), chdtri(dof, _BOOSTED_FALSE_ALARMS) / dof)
    bins = SimulatedBins.about(paths, _peak_half_width(paths))

    batches = []
    log_ratios = []
    for variance in variances:
        values = _boosted_noise(bins, random, variance)
        batches.append(scores_of(values, Trellis.of(paths)))
        within_cone = values[..., bins.half_width : values.shape[-1] - bins.half_width]
        log_ratios.append([_log_likelihood_ratio(paths, within_cone, other) for other in variances])
    scores = np.concatenate(batches)
    weights = np.exp(-logsumexp(np.concatenate(log_ratios, axis=1), axis=0)) / _DRAWS_A_BATCH

    # The levels are quantiles of the draws, so that each rests on many of them.
    at_template = scores[:, bins.half_width]
    levels = np.quantile(at_template, np.linspace(0.003, 0.97, _N_LEVELS))
    is_above = at_template[:, None] > levels
    bins_above = np.maximum(1, np.sum(scores[..., None] > levels, axis=1))
    weight_above = weights @ is_above
    return NoiseTail(levels, weight_above / weights.sum(), weight_above / (weights @ (is_above / bins_above)))
