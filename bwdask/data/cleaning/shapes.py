"""The shapes that a line has across an SFT's bins, and its course from one SFT to the next."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bwdask.physics.windows import tukey, window_response

# A steady line has the first shape. Drift and changes of amplitude within an SFT add the next three.
FITTED_SHAPES = 4
# Two more shapes hold next to nothing of a line, and so they measure whatever else is there.
SHAPES = 6
# The shapes are the window's response at these offsets (bins), made orthonormal. They stand for its derivatives.
_OFFSETS = 0.1 * np.array([0, 1, -1, 2, -2, 3])
# The greatest number of terms in a shape's polynomial in time.
MOST_TERMS = 48
_MOST_OUTSIDE_SHAPES = 20


def line_shapes(freq: NDArray, bins: range, taper: float, count: int = SHAPES) -> NDArray:
    """The first `count` shapes of each line across the bins, orthonormal; shape (lines, count, bins)."""
    responses = window_response(freq[:, None, None] + _OFFSETS[:count] - np.array(bins)[:, None], taper)
    orthonormal, _ = np.linalg.qr(responses)
    return np.ascontiguousarray(orthonormal.transpose(0, 2, 1))


@lru_cache(maxsize=8)
def outside_shapes(n_bins: int, taper: float) -> NDArray:
    """The shapes of the leakage from lines at the edges of a panel or beyond them; orthonormal, shape (shapes, bins).

    They are the leading singular vectors of the leakage from many trial lines.
    """
    whole_bins = np.unique(np.round(np.geomspace(1, 30 * n_bins, 80)))
    # Three positions within each bin. The nearest lie just inside the panel.
    distances = whole_bins[:, None] - [2.0, 1.6, 1.3]
    trial_freq = np.append(-distances, n_bins - 1 + distances)
    leakage = window_response(trial_freq[:, None] - np.arange(n_bins), taper)
    _, _, singular_vectors = np.linalg.svd(leakage, full_matrices=False)
    # Each shape costs a bin's worth of data, so a narrow panel gets fewer.
    return singular_vectors[: min(_MOST_OUTSIDE_SHAPES, n_bins // 10)]


def shape_noise(shapes: NDArray, taper: float) -> NDArray:
    """The noise power along each unit shape, over that in a bin. It differs from 1 as a window ties bins together."""
    if taper < 0.05:
        return np.ones(shapes.shape[:-1])
    window_power = tukey(np.fft.fftfreq(shapes.shape[-1]), taper) ** 2
    return np.abs(np.fft.fft(shapes)) ** 2 @ (window_power / window_power.sum())


def time_polynomials(times: NDArray, weights: NDArray) -> NDArray:
    """Polynomials of rising order, times the roots of the weights, made orthonormal; shape (SFTs, polynomials)."""
    highest_order = min(MOST_TERMS, times.size) - 1
    polynomials = np.polynomial.legendre.legvander(times / max(times[-1], 1), highest_order)
    orthonormal, _ = np.linalg.qr(polynomials * np.sqrt(weights)[:, None])
    return orthonormal


def carriers(freq: NDArray, drift: NDArray, times: NDArray) -> NDArray:
    """Each line's phase factor at each SFT, shape (lines, SFTs). `drift` is in bins per SFT length."""
    cycles = (freq[:, None] + drift[:, None] * times / 2) * times
    angles = (2 * np.pi * (cycles % 1)).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)
