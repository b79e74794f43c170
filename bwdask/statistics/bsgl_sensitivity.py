"""The depth of a search whose rank depends on each detector's sum2F. It has no closed form, so it is simulated."""

import numpy as np
from numpy.typing import NDArray

from bwdask.statistics.base import BandNoise
from bwdask.statistics.sensitivity import Sensitivity, signal_power
from bwdask.toplist.ranking import Ranking

# Enough for a binomial error of 0.5% in a confidence of 90%.
_N_SIGNALS = 4000
# The signal's power is bisected within this range, this many times.
_POWER_RANGE = (1e-3, 1e9)
_BISECTIONS = 30


def _score_coefficients(noise: BandNoise, sensitivity: Sensitivity) -> NDArray:
    """Draw signals and Gaussian noise. Each sum2F is then a quadratic in the signal's amplitude, h0 / sqrt(S_n).

    Returns the three coefficients, from the constant up; shape (3, 1 + detectors, signals).
    """
    random = np.random.default_rng(0)
    n_segments, n_detectors = noise.solo.shape
    cosi, psi = (np.resize(values, _N_SIGNALS) for values in sensitivity.orientations)
    kept_shares = 1 - random.choice(sensitivity.losses, _N_SIGNALS)
    antennas = noise.antennas * noise.sqrt_sn**2
    weights = np.einsum("sdii->sd", antennas)

    coefficients = np.zeros((3, 1 + n_detectors, _N_SIGNALS))
    for segment in range(n_segments):
        detector_signals = np.sqrt(kept_shares * signal_power(antennas[segment], cosi, psi).clip(0))
        network_signal = np.sqrt(np.sum(detector_signals**2, axis=0))
        signals = np.vstack([network_signal, detector_signals * noise.solo[segment, :, None]])
        # 2F is the square of four Gaussian amplitudes. The network's are a weighted sum of the detectors'.
        detector_noises = random.standard_normal((n_detectors, 4, _N_SIGNALS), np.float32)
        mixing = np.vstack([np.sqrt(weights[segment] / weights[segment].sum()), np.diag(noise.solo[segment])])
        noises = np.tensordot(mixing, detector_noises, 1)
        coefficients += [np.sum(noises**2, axis=1), 2 * signals * noises[:, 0], signals**2]
    return coefficients


def simulated_depth(
    ranking: Ranking, noise: BandNoise, sensitivity: Sensitivity, confidence: float, rank: float
) -> float:
    """The depth, sqrt(S_n) / h0, at which the share `confidence` of signals exceed a rank.

    The signals have the losses and the orientations of `sensitivity`.
    """
    constant, linear, quadratic = _score_coefficients(noise, sensitivity)
    log_too_weak, log_enough = np.log(np.array(_POWER_RANGE) / np.median(quadratic[0])) / 2
    for _ in range(_BISECTIONS):
        log_amplitude = (log_too_weak + log_enough) / 2
        amplitude = np.exp(log_amplitude)
        scores = noise.scale * (constant + amplitude * linear + amplitude**2 * quadratic)
        if np.mean(ranking.rank(scores.T) > rank) >= confidence:
            log_enough = log_amplitude
        else:
            log_too_weak = log_amplitude
    return float(np.exp(-log_enough))
