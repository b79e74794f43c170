"""Where the nodes lie in a cube: the array that holds S of equation (8) in docs/method.md, for one sub-band."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import TAPS, Layout


def _axis_offsets(n_nodes: int, outward_stride: int, mirror_stride: int) -> NDArray:
    """The offsets (floats) of an axis' nodes, from its most negative to its most positive."""
    if n_nodes == 1:
        return np.zeros(TAPS, np.int64)
    positive = outward_stride * np.arange(n_nodes // 2)
    return np.append(positive[::-1] + mirror_stride, positive)


class CubeIndex(NamedTuple):
    """A cube has the `shape` (x nodes / 2, y nodes / 2, 4, frequencies).

    Its first two axes count outwards from the anchor. Its third has four nodes that are computed together, in the order
    (+x, +y), (-x, +y), (+x, -y), (-x, -y).

    With i and j counted from the lowest x and y, the frequencies of node (i, j) start at the float `x_at[i] + y_at[j]`.
    An axis with a single node repeats it for every tap.
    """

    shape: tuple[int, int, int, int]
    x_at: NDArray
    y_at: NDArray

    @classmethod
    def of(cls, layout: Layout) -> "CubeIndex":
        _, half_n_y, _, width = layout.cube_shape
        n_x, n_y = layout.n_nodes
        x_at = _axis_offsets(n_x, outward_stride=4 * half_n_y * width, mirror_stride=width)
        y_at = _axis_offsets(n_y, outward_stride=4 * width, mirror_stride=2 * width)
        return cls(layout.cube_shape, x_at, y_at)
