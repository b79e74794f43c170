"""Stage 4: one block of the folded products, as a function of orbital phase and time lag.

This is C(theta, lambda) of equation (6) in docs/method.md.
"""

from math import ceil

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.engines.fast.fourier import fast_length, plan_fft
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES


@kernel
def _gather(products: NDArray, first: int, spacing: int, factors: NDArray, out: NDArray) -> None:
    """W Q: each sideband's products, centred between their two frequencies, times `factors`, padded with zeros."""
    out[:] = 0
    for sideband in range(out.shape[0]):
        start = first - sideband * spacing // 2
        for j in range(factors.size):
            group, place = (start + j) // LANES, (start + j) % LANES
            real, imaginary = products[group, sideband, 0, place], products[group, sideband, 1, place]
            out[sideband, j] = np.complex64(complex(real, imaginary)) * factors[j]


def _phasor(cycles: NDArray) -> NDArray:
    return np.exp(2j * np.pi * cycles).astype(np.complex64)


class LagTransform:
    """A chirp-z transform, since the lags must suit the lattice's frequency step and not the sidebands'."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        width = layout.blocks[2] * layout.node_dfreq
        self.lag_step = 1 / width
        self._count = int(width * layout.duration) - 1
        self._lags = np.arange(1 - layout.lags, layout.lags)
        self._rate = self.lag_step / layout.duration
        samples = np.arange(self._count)
        fade = np.clip(np.minimum(samples + 1, self._count - samples) / (layout.taper * layout.duration), 0, 1)
        self._before = _phasor(self._rate * samples**2 / 2) * (np.sin(np.pi / 2 * fade) ** 2).astype(np.float32)
        differences = np.arange(self._lags[0] - self._count + 1, layout.lags)
        self._length = fast_length(differences.size)
        self._chirp = scipy.fft.fft(_phasor(-self._rate * differences**2 / 2), self._length, norm="forward")

    def __call__(self, products: NDArray, start: float) -> NDArray:
        """Complex, shape (phases, lags), for the block whose first frequency is `start` samples into `products`."""
        layout, first = self.layout, ceil(start)
        rows = layout.sidebands if layout.radius else 1
        forward, inverse = plan_fft(rows, self._length), plan_fft(rows, self._length, inverse=True)
        # The integral over f, for each d from 0 up and lags of both signs.
        _gather(products, first, layout.spacing, self._before, forward.input_array)
        forward.execute()
        np.multiply(forward.output_array, self._chirp, out=inverse.input_array)
        inverse.execute()
        work = inverse.output_array[:, self._count - 1 : self._count - 1 + self._lags.size]
        # An odd separation centres its products half a sample higher.
        after = _phasor(self._rate * self._lags * (self._lags / 2 + first - start + np.array([[0], [0.5]])))
        work *= (after * np.float32(self._rate))[np.arange(rows) * layout.spacing % 2]
        # The sum over d. A negative d is the conjugate of the positive one, at the opposite lag.
        harmonics = np.zeros((layout.phases, layout.lags), np.complex64)
        harmonics[:rows] = work[:, layout.lags - 1 :]
        harmonics[:-rows:-1] = work[1:, layout.lags - 1 :: -1].conj()
        return scipy.fft.ifft(harmonics, axis=0, overwrite_x=True)
