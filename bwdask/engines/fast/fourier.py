"""The transforms of `kernels/fft.py`, for NumPy's complex numbers."""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.buffer import Buffer
from bwdask.kernels.butterflies import BUNDLE, store_bundle
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import plan, transform
from bwdask.kernels.simd import LANES, load, load_pairs, store_pairs


@kernel
def _pairs_to_bundles(pairs: NDArray, out: NDArray) -> None:
    for at in range(0, pairs.size, BUNDLE):
        store_bundle(out, at, load_pairs(pairs, at))


@kernel
def _rows_to_pairs(rows: NDArray, out: NDArray) -> None:
    for k in range(0, out.size // 2, LANES):
        store_pairs(out, 2 * k, load(rows, k), load(rows, rows.shape[1] + k))


class Fourier:
    """Forward transforms, not normalised, of complex64 arrays whose lengths come from `fast_length`."""

    def __init__(self) -> None:
        self._bundles = Buffer()
        self._rows = Buffer()

    def transform_into(self, values: NDArray, rows: NDArray) -> None:
        """Put the transform's real and imaginary parts into `rows`, of shape (2, at least as many as the values)."""
        bundles = self._bundles.empty(2 * values.size)
        _pairs_to_bundles(values.view(np.float32), bundles)
        transform(bundles, plan(values.size), rows.reshape(-1), 0, rows.shape[1])

    def transform_in_place(self, values: NDArray) -> None:
        """Replace the values by their transform. For the inverse transform, put frequency k at `values[-k]`."""
        rows = self._rows.empty(2, values.size + BUNDLE)
        self.transform_into(values, rows)
        _rows_to_pairs(rows, values.view(np.float32))
