"""The transforms of `kernels/fft.py`, for NumPy's complex numbers."""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.scratch import Scratch
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import BUNDLE, plan, transform
from bwdask.kernels.simd import LANES, load, load_pairs, store_complex, store_pairs

_bundles, _rows = Scratch(), Scratch()


@kernel
def _to_bundles(pairs: NDArray, out: NDArray) -> None:
    for at in range(0, pairs.size, BUNDLE):
        store_complex(out, at, LANES, load_pairs(pairs, at))


@kernel
def _to_pairs(rows: NDArray, real: int, imaginary: int, out: NDArray) -> None:
    for k in range(0, out.size // 2, LANES):
        store_pairs(out, 2 * k, load(rows, real + k), load(rows, imaginary + k))


def spectrum_into(values: NDArray, rows: NDArray) -> None:
    """The transform of complex64 `values`, as a real and an imaginary row that are at least as long."""
    _to_bundles(values.view(np.float32), bundles := _bundles(2 * values.size))
    transform(bundles, plan(values.size), rows.reshape(-1), 0, rows.shape[1])


def transform_in_place(values: NDArray) -> None:
    """Replace one row of complex64 by its transform. To invert it, fill the row backwards: `values[-k]` for k."""
    spectrum_into(values, rows := _rows(2, values.size + BUNDLE))
    _to_pairs(rows, 0, rows.shape[1], values.view(np.float32))
