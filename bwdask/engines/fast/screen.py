"""The screen: it picks the few voxels in which a template can be loud, and a fair sample of all voxels.

A voxel is the square between four nodes in x and y, over eight steps in frequency. It counts as loud if sum2F reaches a
threshold at one of its nodes, or midway between eight grid points, as estimated from their mean. docs/method.md has
the thresholds. They are statistical rules, not bounds: `workflows/validation/screening.py` checks that they lose
nothing.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtri

from bwdask.engines.fast.interpolation import Rows, orbit_covariance
from bwdask.engines.fast.layout import FREQUENCY_OVERSAMPLING, SPARSE
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, Vector, aligned, any_reaches, larger, load, prefetch, splat, store

# The rules: the best point of a voxel keeps at least a share of a template's excess over the background, less some
# standard deviations. The same goes for the best point that `may_reach` looks at, along the template's own row.
_VOXEL_SHARE = 0.75
_VOXEL_DEVIATIONS = 0.25
_ROW_SHARE = 0.92
_ROW_DEVIATIONS = 0.4
# An upper bound on the factor by which the running median raises sum2F in noise.
_NOISE_BIAS = 1.025
# The share of a peak's height that eight sparse grid points keep, if it is midway between them. Dense ones keep more.
_MIDWAY_SHARE = float(orbit_covariance(SPARSE.oversampling, np.sqrt(0.5)) * np.sinc(0.25 / FREQUENCY_OVERSAMPLING) ** 2)
# The background is the mean of at most this many nodes along x, by as many along y: a choice.
_BACKGROUND_NODES = 10
# An anchor is loud if noise would reach its sum2F with less than this probability, at any one frequency. It is small
# enough that a patch of Gaussian noise seldom pays for dense nodes.
_LOUD_PROBABILITY = 1e-9

# The rows of the array of thresholds.
_FOR_NODE = 0
_FOR_SUM_OF_EIGHT = 1
FOR_ROW = 2
# Why a voxel was picked.
LOUD = 0
SAMPLED = 1
# The state of a sampler: the mean gap between its voxels, the voxels to skip before the next, and a random number.
_MEAN_GAP = 0
_TO_SKIP = 1
_RANDOM = 2


def anchor_is_loud(products: NDArray, n_segments: int) -> bool:
    """Whether one channel's folded products show more than noise. Those of sideband 0 are the anchor's own sum2F."""
    anchor_sum2f = products[:, 0, 0]
    return bool(anchor_sum2f.max() > _NOISE_BIAS * chdtri(4 * n_segments, _LOUD_PROBABILITY))


@kernel
def _mean_of_nodes(cube: NDArray, x_at: NDArray, y_at: NDArray, out: NDArray) -> None:
    share = splat(1 / (x_at.size * y_at.size))
    out[:] = 0
    for x in x_at:
        for y in y_at:
            for k in range(0, out.size, LANES):
                store(out, k, load(out, k) + share * load(cube, x + y + k))


def _spread_sample(offsets: NDArray) -> NDArray:
    return np.unique(offsets[:: offsets.size // _BACKGROUND_NODES + 1])


def background(cube: NDArray, rows: Rows, n_freqs: int, n_segments: int) -> NDArray:
    """The level from which peaks rise, at a cube's first frequencies: that of noise, or less in quieter data."""
    means = np.empty(n_freqs, np.float32)
    _mean_of_nodes(cube, _spread_sample(rows.x_at), _spread_sample(rows.y_at), means)
    return np.minimum(np.float32(_NOISE_BIAS * 4 * n_segments), means)


def thresholds_for(sum2f: float, level: NDArray, n_segments: int) -> NDArray:
    """What a node, a sum of eight grid points and a row must reach, near a template of this sum2F.

    `level` is the background at each frequency. The result has shape (3, frequencies).
    """
    # The standard deviation of a non-central chi-squared with this mean, and at least that of noise.
    deviation = np.sqrt(max(4 * sum2f - 8 * n_segments, 8 * n_segments)) if np.isfinite(sum2f) else 0
    voxel_excess = _VOXEL_SHARE * (sum2f - level) - _VOXEL_DEVIATIONS * deviation
    row_excess = _ROW_SHARE * (sum2f - level) - _ROW_DEVIATIONS * deviation
    midway_excess = np.minimum(voxel_excess, _MIDWAY_SHARE * voxel_excess)
    return np.array([level + voxel_excess, 8 * (level + midway_excess), level + row_excess], np.float32)


def new_sampler(mean_gap: int) -> NDArray:
    """The state of a sampler that picks one voxel in `mean_gap` at random, and the same voxels in every run."""
    return np.array([mean_gap, mean_gap // 2, 1], np.int64)


@inline
def _next_gap(sampler: NDArray) -> int:
    """A gap that is uniform from 1 to just under twice the mean. The generator is Park and Miller's MINSTD."""
    sampler[_RANDOM] = sampler[_RANDOM] * 48271 % 2147483647
    return 1 + sampler[_RANDOM] % (2 * sampler[_MEAN_GAP] - 1)


@inline
def _face(cube: NDArray, left_at: int, right_at: int) -> tuple[Vector, Vector]:
    """The largest and the sum of four grid points: two nodes that are neighbours in x, at two successive frequencies.

    The lanes hold a voxel's eight steps in frequency.
    """
    left = load(cube, left_at)
    left_next = load(cube, left_at + 1)
    right = load(cube, right_at)
    right_next = load(cube, right_at + 1)
    largest = larger(larger(left, left_next), larger(right, right_next))
    return largest, (left + left_next) + (right + right_next)


@inline
def _append(voxels: NDArray, n_voxels: int, square: int, first_freq: int, reason: int) -> int:
    voxels[n_voxels, 0] = square
    voxels[n_voxels, 1] = first_freq
    voxels[n_voxels, 2] = reason
    return n_voxels + 1


@kernel
def screen(
    cube: NDArray,
    rows: Rows,
    column: int,
    first_freq: int,
    n_freqs: int,
    thresholds: NDArray,
    sampler: NDArray,
    voxels: NDArray,
) -> tuple[int, int]:
    """List the picked voxels of a range of the cube's frequencies, a column of squares at a time.

    Parameters
    ----------
    column
        The first column to look at. A column is the squares between two neighbouring x.
    voxels
        Gets the list; shape (room, 3). A voxel is its square, the index of its first frequency, and `LOUD` or
        `SAMPLED`. One that is both is listed twice. The screen stops before a column that might not fit.

    Returns
    -------
    The next column to look at, and the number of voxels listed.
    """
    square_starts = rows.square_starts
    y_at = rows.y_at
    n_y = rows.squares_along_y
    voxels_per_square = n_freqs // LANES
    node_thresholds_at = _FOR_NODE * thresholds.shape[1] + first_freq
    sum_thresholds_at = _FOR_SUM_OF_EIGHT * thresholds.shape[1] + first_freq
    # A voxel has a lower and an upper face in y, and its upper face is the next square's lower one.
    lower_faces = aligned(2 * n_freqs)
    to_skip = sampler[_TO_SKIP]
    n_voxels = 0
    while column * n_y < square_starts.size - 1 and n_voxels + 2 * n_y * voxels_per_square <= len(voxels):
        left_at = rows.x_at[column] + first_freq
        right_at = rows.x_at[column + 1] + first_freq
        has_lower_faces = False
        for j in range(n_y):
            square = column * n_y + j
            if square_starts[square] == square_starts[square + 1]:
                has_lower_faces = False
                continue
            if not has_lower_faces:
                for k in range(0, n_freqs, LANES):
                    largest, total = _face(cube, left_at + y_at[j] + k, right_at + y_at[j] + k)
                    store(lower_faces, 2 * k, largest)
                    store(lower_faces, 2 * k + LANES, total)
                has_lower_faces = True

            upper_at = y_at[j + 1]
            next_node_at = right_at + y_at[min(j + 2, n_y)]
            for k in range(0, n_freqs, LANES):
                prefetch(cube, next_node_at + k)
                largest, total = _face(cube, left_at + upper_at + k, right_at + upper_at + k)
                node_surplus = larger(largest, load(lower_faces, 2 * k)) - load(thresholds, node_thresholds_at + k)
                sum_surplus = total + load(lower_faces, 2 * k + LANES) - load(thresholds, sum_thresholds_at + k)
                store(lower_faces, 2 * k, largest)
                store(lower_faces, 2 * k + LANES, total)
                if any_reaches(larger(node_surplus, sum_surplus), splat(0)):
                    n_voxels = _append(voxels, n_voxels, square, first_freq + k, LOUD)

            while to_skip < voxels_per_square:
                n_voxels = _append(voxels, n_voxels, square, first_freq + LANES * to_skip, SAMPLED)
                to_skip += _next_gap(sampler)
            to_skip -= voxels_per_square
        column += 1
    sampler[_TO_SKIP] = to_skip
    return column, n_voxels
