"""FFTs with reused buffers. Plans are estimated, never timed, so that every run rounds alike."""

from functools import lru_cache

import numpy as np
import pyfftw
from numpy.typing import NDArray


def fast_length(least: int) -> int:
    """The smallest of 2^k times 1, 5/4 or 25/16 that is at least `least`, and a multiple of 16.

    FFTW's estimated plans are up to twice as slow for lengths with a factor of 3.
    """
    power = 1 << max(6, int(least - 1).bit_length())
    return next(length for length in (5 * power // 8, 25 * power // 32, power) if length >= least and length % 16 == 0)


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


class Transforms:
    """Complex FFTs of each row. Every plan reads one shared buffer and writes another, so use one at a time."""

    def __init__(self) -> None:
        self._size = 0
        self._buffers = Scratch(), Scratch()
        self._plan = lru_cache(maxsize=12)(self._make_plan)

    def __call__(self, rows: int, length: int, inverse: bool = False) -> pyfftw.FFTW:
        """Fill `input_array`, call `execute`, and read `output_array`. Neither direction is normalised."""
        if rows * length > self._size:
            self._size = rows * length
            self._plan.cache_clear()
        return self._plan(rows, length, inverse)

    def _make_plan(self, rows: int, length: int, inverse: bool) -> pyfftw.FFTW:
        source, target = (buffer(rows, 2 * length).view(np.complex64) for buffer in self._buffers)
        direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
        return pyfftw.FFTW(source, target, direction=direction, flags=("FFTW_ESTIMATE",))


plan_fft = Transforms()
