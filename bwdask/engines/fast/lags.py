"""Stage 4: one block of the folded products, as a table of orbital phase and lag: equation (6) of docs/method.md."""

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from bwdask.engines.fast.fourier import plan_fft
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import kernel
from bwdask.kernels.simd import LANES, fma, load, splat, store, store_pairs


@kernel
def _gather(products: NDArray, first: int, spacing: int, window: NDArray, turns: NDArray, out: NDArray) -> None:
    """W Q: each sideband's products, centred between their two frequencies, and turned; as pairs of floats."""
    count, stride = window.size, 2 * LANES * products.shape[1]
    line = np.empty((2, count + LANES), np.float32)
    for sideband in range(out.shape[0]):
        group, place = divmod(first - sideband * spacing // 2, LANES)
        at = group * stride + 2 * LANES * sideband
        cosine, sine = splat(turns[sideband].real), splat(turns[sideband].imag)
        for j in range(0, count + LANES, LANES):
            real, imaginary = load(products, at), load(products, at + LANES)
            store(line, j, real * cosine - imaginary * sine)
            store(line, line.shape[1] + j, fma(real, sine, imaginary * cosine))
            at += stride
        for j in range(0, count, LANES):
            real, imaginary = load(line, place + j), load(line, line.shape[1] + place + j)
            store_pairs(out, 2 * (sideband * count + j), real * load(window, j), imaginary * load(window, j))


@kernel
def _by_harmonic(spectra: NDArray, odd: NDArray, out: NDArray) -> None:
    """In FFT order over d. A negative d is the conjugate of the positive one, at the opposite lag."""
    (rows, samples), lags = spectra.shape, min(out.shape[1], spectra.shape[1] // 2)
    out[:, lags:], out[out.shape[0] // 2] = 0, 0
    for d in range(rows):
        source, factors, positive, negative = spectra[d], odd[d % 2], out[d], out[-d]
        for lag in range(lags):
            positive[lag] = source[lag] * factors[lag]
        for lag in range(lags if d else 0):
            negative[lag] = source[np.uint64(samples - lag if lag else 0)].conjugate() * factors[lag]


class LagTransform:
    """The table's phases are evenly spaced from `first_phase`, in orbits after the epoch."""

    def __init__(self, layout: Layout, first_phase: float) -> None:
        self._layout, count = layout, layout.blocks.samples
        samples = np.arange(count)
        fade = np.clip(np.minimum(samples + 1, count - samples) / (layout.taper * layout.duration), 0, 1)
        self._window = (np.sin(np.pi / 2 * fade) ** 2 / count).astype(np.float32)
        self._turns = np.exp(2j * np.pi * first_phase * np.arange(layout.sidebands)).astype(np.complex64)
        # An odd separation centres its products half a sample higher.
        halves = np.outer([0, layout.spacing % 2], np.arange(layout.lags))
        self._odd = np.exp(1j * np.pi * halves / count).astype(np.complex64)
        self._table = np.empty((layout.phases, layout.lags), np.complex64)

    def __call__(self, products: NDArray, start: int) -> NDArray:
        """Complex, shape (phases, lags), for the block whose first frequency is `start` samples into `products`."""
        layout = self._layout
        plan = plan_fft(layout.sidebands if layout.radius else 1, layout.blocks.samples, inverse=True)
        _gather(products, start, layout.spacing, self._window, self._turns, plan.input_array.view(np.float32))
        plan.execute()
        _by_harmonic(plan.output_array, self._odd, self._table)
        return scipy.fft.ifft(self._table, axis=0, overwrite_x=True)
