"""The tracking statistic in Gaussian noise, from a simulation of 2F alone: no SFTs, no orbit, and always one seed."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.special import chdtri, logsumexp

from bwdask.bank.path_sums import Trellis, scores_of
from bwdask.bank.paths import Paths

# Noise is drawn louder along a path: so loud that StackSlide on that path would have these false-alarm probabilities.
_LOUDNESS = (1e-1, 1e-3, 1e-6, 1e-10, 1e-15, 1e-22, 1e-32, 1e-48)
_DRAWS = 240
_LEVELS = 48


@dataclass(frozen=True)
class Window:
    """Bins about a template, in which each segment's two polarisations are drawn as short time series.

    The template is at bin 0 of `size`, counted cyclically, and `half` on each side get a score.
    """

    paths: Paths
    half: int
    size: int

    @classmethod
    def about(cls, paths: Paths, half: int) -> "Window":
        return cls(paths, half, scipy.fft.next_fast_len(2 * (paths.cone + half) + 8))

    def tone(self, segment: int, offset: NDArray, fdot: NDArray | float = 0.0) -> NDArray:
        """Unit signals, `offset` bins from the template and drifting at `fdot` Hz/s; shape (signals, samples)."""
        extent = min(1.0, self.paths.spans[segment] * self.paths.dfreq) * self.size
        count = max(1, round(extent))
        samples = np.arange(count, dtype=np.float32)
        curve = np.float32(0.5) * ((samples - (count - 1) / 2) / (self.size * self.paths.dfreq)) ** 2
        cycles = np.float32(offset[:, None] / self.size) * samples + np.asarray(fdot, np.float32)[..., None] * curve
        angles = np.float32(2 * np.pi) * cycles
        return (np.cos(angles) + 1j * np.sin(angles)) / np.float32(np.sqrt(count))

    def noise(self, random: np.random.Generator, tone: NDArray) -> NDArray:
        """Shape (2, signals, samples)."""
        return random.standard_normal((2, *tone.shape, 2), np.float32).view(np.complex64)[..., 0]

    def spectra(self, series: NDArray) -> NDArray:
        """The amplitudes whose squares add up to 2F, from `half` + cone bins below the template to as many above."""
        reach = self.half + self.paths.cone
        spectra = scipy.fft.fft(series / np.float32(np.sqrt(series.shape[-1])), self.size)
        return np.concatenate([spectra[..., self.size - reach :], spectra[..., : reach + 1]], axis=-1)


def power(spectra: NDArray) -> NDArray:
    return np.sum(spectra.real**2 + spectra.imag**2, axis=0)


def _random_paths(paths: Paths, random: np.random.Generator, count: int) -> NDArray:
    """Offsets in bins from the middle block, as the statistic expects them; shape (count, blocks)."""
    steps = np.zeros((count, paths.n_blocks), np.int64)
    for gap, chances in enumerate(paths.steps):
        both_ways = np.concatenate([chances[:0:-1], chances])
        steps[:, gap + 1] = random.choice(both_ways.size, count, p=both_ways / both_ways.sum()) - (chances.size - 1)
    walks = np.cumsum(steps, axis=1)
    return walks - walks[:, paths.middle, None]


def _louder_along_paths(window: Window, random: np.random.Generator, variances: NDArray) -> NDArray:
    """Block values of noise whose variance along a random path is multiplied by each of these."""
    paths = window.paths
    offsets, boost = _random_paths(paths, random, variances.size), (np.sqrt(variances) - 1).astype(np.float32)
    values = np.zeros((variances.size, paths.n_blocks, 2 * (window.half + paths.cone) + 1), np.float32)
    for segment, block in enumerate(paths.block_of):
        tone = window.tone(segment, offsets[:, block])
        series = window.noise(random, tone)
        series += (boost * np.sum(series * tone.conj(), axis=-1))[..., None] * tone
        values[:, block] += power(window.spectra(series))
    return values


@lru_cache(maxsize=256)
def noise_tail(paths: Paths) -> tuple[NDArray, NDArray, NDArray]:
    """Rising scores, the probability that a template exceeds each, and the mean width in bins of a peak above it.

    The statistic is itself the likelihood ratio of such louder noise to plain noise, so each draw's weight is
    exact, and a few thousand draws reach probabilities of 1e-30.
    """
    random, dof = np.random.default_rng(0), 4 * len(paths.times)
    variances = np.append(np.ones(4), chdtri(dof, _LOUDNESS) / dof)
    window = Window.about(paths, int(np.ceil(2 / (np.median(paths.spans) * paths.dfreq) + 3 * _typical_reach(paths))))
    parts, log_ratios = [], []
    for variance in variances:
        values = _louder_along_paths(window, random, np.full(_DRAWS, variance))
        parts.append(scores_of(values, Trellis.of(paths)))
        own = values[..., window.half : values.shape[-1] - window.half]
        log_ratios.append([_log_ratio(paths, own, one) for one in variances])
    scores, centre = np.concatenate(parts), window.half
    weights = np.exp(-logsumexp(np.concatenate(log_ratios, axis=1), axis=0)) / _DRAWS
    # Shares of the draws, so that every level rests on many of them.
    levels = np.quantile(scores[:, centre], np.linspace(0.003, 0.97, _LEVELS))
    above = scores[:, centre, None] > levels
    widths = np.maximum(1, np.sum(scores[..., None] > levels, axis=1))
    chances = weights @ above
    return levels, chances / weights.sum(), chances / (weights @ (above / widths))


def _typical_reach(paths: Paths) -> float:
    return float(np.median(paths.reaches)) if paths.n_blocks > 1 else 0.0


def _log_ratio(paths: Paths, values: NDArray, variance: float) -> NDArray:
    """The log of the density of noise with this variance along a random path, over that of plain noise."""
    if variance == 1:
        return np.zeros(len(values))
    tempering = 1 - 1 / variance
    scores = scores_of(values, Trellis.of(paths, tempering))[:, 0].astype(float)
    return tempering / 2 * scores - 2 * len(paths.times) * np.log(variance)
