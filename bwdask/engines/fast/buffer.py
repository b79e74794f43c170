"""Memory that is kept between uses, since fresh pages cost as much time as the work that is done in them."""

from math import prod

import numpy as np
from numpy.typing import NDArray

from bwdask.kernels.simd import CACHE_LINE, aligned


def odd_lines(count: int) -> int:
    """Round a number of floats up to an odd number of cache lines. Rows of that length do not evict each other."""
    n_lines = -(-count // CACHE_LINE)
    return CACHE_LINE * (n_lines | 1)


class Buffer:
    """Lends out float32 arrays that start on a cache line. It grows as needed, and never shrinks.

    Every array is a view of the same memory, so it is valid only until the buffer's next call.
    """

    def __init__(self) -> None:
        self._memory = np.empty(0, np.float32)

    def empty(self, *shape: int) -> NDArray:
        size = prod(shape)
        if size > self._memory.size:
            # Free the old memory first, so that the two never add up.
            self._memory = np.empty(0, np.float32)
            # Run as plain Python, since NumPy asks for huge pages and numba does not.
            self._memory = aligned.py_func(size)
        return self._memory[:size].reshape(shape)

    def zeros(self, *shape: int) -> NDArray:
        array = self.empty(*shape)
        # NumPy fills bytes with memset, which is several times faster than its loop over floats.
        array.view(np.uint8).fill(0)
        return array

    def empty_pair(self, first_shape: tuple[int, ...], second_shape: tuple[int, ...]) -> tuple[NDArray, NDArray]:
        """Two arrays that do not overlap. The first must fill whole cache lines."""
        both = self.empty(prod(first_shape) + prod(second_shape))
        first, second = np.split(both, [prod(first_shape)])
        return first.reshape(first_shape), second.reshape(second_shape)
