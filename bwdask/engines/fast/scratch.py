"""Buffers that are kept between uses, since fresh memory costs as much as the work done in it."""

from math import prod

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.simd import aligned


def odd_lines(count: int) -> int:
    """At least so many floats, in an odd number of cache lines, so that rows of them do not evict each other."""
    return 16 * (-(-count // 16) | 1)


class Scratch:
    """Float32 of any shape, from the start of a cache line. Each call spoils what the last one gave."""

    def __init__(self) -> None:
        self._buffer = np.empty(0, np.float32)

    def __call__(self, *shape: int) -> NDArray:
        size = prod(shape)
        if size > self._buffer.size:
            self._buffer = np.empty(0, np.float32)
            # NumPy, unlike numba, asks for huge pages.
            self._buffer = aligned.py_func(size)
        return self._buffer[:size].reshape(shape)

    def zeros(self, *shape: int) -> NDArray:
        # As bytes, NumPy leaves it to memset, which is several times faster.
        (buffer := self(*shape)).view(np.uint8).fill(0)
        return buffer

    def parts(self, first: tuple[int, ...], second: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """Two arrays at once. The first must fill whole cache lines."""
        one, other = np.split(self(prod(first) + prod(second)), [prod(first)])
        return one.reshape(first), other.reshape(second)
