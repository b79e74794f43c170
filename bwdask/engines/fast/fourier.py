"""FFTs with reused buffers. Plans are estimated, never timed, so that every run rounds alike."""

from functools import lru_cache

import numpy as np
import pyfftw
from numpy.typing import NDArray


def fast_length(least: int) -> int:
    """The smallest of 2^k times 1, 5/4 or 3/2 that is at least `least`, and a multiple of 16."""
    power = 1 << max(6, int(least - 1).bit_length())
    return next(length for length in (5 * power // 8, 3 * power // 4, power) if length >= least and length % 16 == 0)


@lru_cache(maxsize=2)
def forward_plan(rows: int, length: int) -> pyfftw.FFTW:
    """A complex FFT of each row of `plan.input_array` into `plan.output_array`."""
    source, target = (pyfftw.empty_aligned((rows, length), np.complex64) for _ in range(2))
    return pyfftw.FFTW(source, target, flags=("FFTW_ESTIMATE",))


class Scratch:
    """A float32 buffer that is kept between uses, since fresh memory costs as much as the work done in it."""

    def __init__(self) -> None:
        self._buffer = np.empty(0, np.float32)

    def __call__(self, *shape: int) -> NDArray:
        size = int(np.prod(shape))
        if size > self._buffer.size:
            self._buffer = np.empty(0, np.float32)
            self._buffer = pyfftw.empty_aligned(size, np.float32, n=64)
        return self._buffer[:size].reshape(shape)
