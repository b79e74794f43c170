"""The shapes that lines have across an SFT's bins, and from one SFT to the next."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bwdask.physics.windows import tukey, window_response

# A steady line has the first shape. Drift and changes of amplitude within an SFT add the next three.
# The last two hold next to nothing of a line, and so measure whatever else is there.
FITTED_SHAPES, SHAPES = 4, 6
MOST_ORDERS = 48
_OFFSETS = 0.1 * np.array([0, 1, -1, 2, -2, 3])
_OUTSIDE_SHAPES = 20


def line_shapes(freq: NDArray, bins: range, taper: float, count: int = SHAPES) -> NDArray:
    """Each line's first shapes across the bins, orthonormal; shape (lines, count, bins)."""
    responses = window_response(freq[:, None, None] + _OFFSETS[:count] - np.array(bins)[:, None], taper)
    return np.ascontiguousarray(np.linalg.qr(responses)[0].transpose(0, 2, 1))


@lru_cache(maxsize=8)
def outside_shapes(n_bins: int, taper: float) -> NDArray:
    """Orthonormal shapes, as rows, that hold what lines at the edge of the bins, or anywhere beyond, put into them."""
    distances = np.unique(np.round(np.geomspace(1, 30 * n_bins, 80)))[:, None] - [2.0, 1.6, 1.3]
    freq = np.append(-distances, n_bins - 1 + distances)
    leaks = window_response(freq[:, None] - np.arange(n_bins), taper)
    return np.linalg.svd(leaks, full_matrices=False)[2][: min(_OUTSIDE_SHAPES, n_bins // 10)]


def shape_noise(shapes: NDArray, taper: float) -> NDArray:
    """The noise power along each of these unit shapes, over that in a bin: a window ties the bins together."""
    if taper < 0.05:
        return np.ones(shapes.shape[:-1])
    count = shapes.shape[-1]
    power = tukey(np.fft.fftfreq(count), taper) ** 2
    return np.abs(np.fft.fft(shapes)) ** 2 @ (power / power.sum())


def slow_shapes(times: NDArray, weights: NDArray) -> NDArray:
    """Polynomials in time, by rising order, times the roots of the weights: orthonormal columns, one row an SFT."""
    polynomials = np.polynomial.legendre.legvander(times / max(times[-1], 1), min(MOST_ORDERS, times.size) - 1)
    return np.linalg.qr(polynomials * np.sqrt(weights)[:, None])[0]


def carriers(freq: NDArray, drift: NDArray, times: NDArray) -> NDArray:
    """Each line's phase factor at each SFT, shape (lines, SFTs). `drift` is in bins per SFT length."""
    angles = (2 * np.pi * ((freq[:, None] + drift[:, None] * times / 2) * times % 1)).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)
