"""Where each node's frequencies lie in memory."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import TAPS, Layout


class Grid(NamedTuple):
    """A cube has the `shape` (x / 2, y / 2, 4, frequencies): the nodes at +-x and +-y lie together, outwards.

    Counted from the lowest x and y, node (i, j) starts at the float `x_at[i] + y_at[j]`. An axis with a single node
    repeats it for every tap.
    """

    shape: tuple[int, int, int, int]
    x_at: NDArray
    y_at: NDArray

    @classmethod
    def of(cls, layout: Layout) -> "Grid":
        across, up, _, width = layout.cube_shape

        def places(count: int, outwards: int, mirrored: int) -> NDArray:
            half = outwards * np.arange(count // 2)
            return np.append(half[::-1] + mirrored, half) if count > 1 else np.zeros(TAPS, np.int64)

        n_x, n_y = layout.nodes
        return cls((across, up, 4, width), places(n_x, 4 * up * width, width), places(n_y, 4 * width, 2 * width))
