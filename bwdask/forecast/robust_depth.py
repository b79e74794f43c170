"""The depth of a search that ranks by log10BSGL, which counts only what a signal has beyond its best detector."""

import numpy as np
from numpy.typing import NDArray

from bwdask.forecast.sensitivity import signal_power
from bwdask.toplist.ranking import log10_bsgl

_SIGNALS = 4000


def bsgl_depth(
    antennas: NDArray, solo: NDArray, losses: NDArray, confidence: float, rank: float, scale: float
) -> float:
    """sqrt(S_n) / h0 at which this share of signals exceed `rank`, from seeded draws of Gaussian noise.

    `antennas`, shape (segments, detectors, 2, 2), are as `signal_power` takes them. `solo` marks where a detector has
    a 2F of its own, `losses` are samples of the power lost to the bank, and `scale` multiplies every 2F.
    """
    random, (n_segments, n_detectors) = np.random.default_rng(0), solo.shape
    cosi, psi = (np.arange(_SIGNALS) + 0.5) / _SIGNALS, random.uniform(0, np.pi, _SIGNALS)
    kept, traces = 1 - random.choice(losses, _SIGNALS), np.einsum("sdii->sd", antennas)
    # Each sum2F is a quadratic in the signal's amplitude.
    terms = np.zeros((3, 1 + n_detectors, _SIGNALS))
    for segment in range(n_segments):
        signal = np.sqrt(kept * signal_power(antennas[segment], cosi, psi).clip(0))
        noise = random.standard_normal((n_detectors, 4, _SIGNALS), np.float32)
        mixing = np.vstack([np.sqrt(traces[segment] / traces[segment].sum()), np.diag(solo[segment])])
        signal = np.vstack([np.sqrt(np.sum(signal**2, axis=0)), signal * solo[segment, :, None]])
        noise = np.tensordot(mixing, noise, 1)
        terms += [np.sum(noise**2, axis=1), 2 * signal * noise[:, 0], signal**2]
    low, high = np.log(np.array([1e-3, 1e9]) / np.median(terms[2, 0])) / 2
    for _ in range(30):
        amplitude = np.exp(middle := (low + high) / 2)
        sums = scale * (terms[0] + amplitude * terms[1] + amplitude**2 * terms[2])
        is_enough = np.mean(log10_bsgl(sums[0], sums[1:].T, n_segments) > rank) >= confidence
        low, high = (low, middle) if is_enough else (middle, high)
    return float(np.exp(-high))
