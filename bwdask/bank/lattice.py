"""The covering lattices A_n* and Z_n, in a given metric. A lattice's `kind` is "Ans" or "Zn"."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from numpy.typing import NDArray


def _gram(kind: str, n: int) -> NDArray:
    """The inner products of the basis vectors, for a covering radius of 1."""
    if kind == "Zn":
        return np.eye(n) * 4 / n
    return (np.eye(n) - 1 / (n + 1)) * 12 * (n + 1) / (n * (n + 2))


def thickness(kind: str, n: int) -> float:
    """The templates in a unit volume of `n` dimensions at a mismatch of 1: theta_n of arXiv:2207.09326."""
    return float(np.linalg.det(_gram(kind, n)) ** -0.5) if n else 1.0


def _lower_root(matrix: NDArray) -> NDArray:
    """The lower-triangular L with L.T @ L equal to the matrix."""
    return np.linalg.cholesky(matrix[::-1, ::-1]).T[::-1, ::-1]


def generator(kind: str, metric: NDArray, mismatch: float) -> NDArray:
    """Basis vectors, as columns, that leave no point further than `mismatch` from the lattice.

    The matrix is lower-triangular, so that a step along a later axis leaves the earlier coordinates as they are.
    """
    if metric.size == 0:
        return metric
    target = _lower_root(_gram(kind, len(metric))) * np.sqrt(mismatch)
    return scipy.linalg.solve_triangular(_lower_root(metric), target, lower=True)


@dataclass(frozen=True)
class Lattice:
    """A lattice that spans some axes of a larger space. `basis` has a column for each of those axes."""

    kind: str
    basis: NDArray

    def reach(self, directions: NDArray) -> NDArray:
        """How far a template's Voronoi cell extends along each row of `directions`. That is the padding needed."""
        steps = directions @ self.basis
        if self.kind == "Zn":
            return np.abs(steps).sum(axis=-1) / 2
        # The Voronoi cell of A_n* is a permutohedron: its furthest vertex is found by sorting.
        n = steps.shape[-1]
        steps = np.concatenate([steps, -steps.sum(axis=-1, keepdims=True)], axis=-1)
        return np.sort(steps, axis=-1) @ ((np.arange(n + 1) - n / 2) / (n + 1))


def mismatch_samples(kind: str, n: int, count: int = 4000) -> NDArray:
    """Samples of the lattice's distribution of mismatch, for random points, as shares of the greatest mismatch."""
    if n == 0:
        return np.zeros(1)
    random = np.random.default_rng(0)
    if kind == "Zn":
        return np.sum((random.random((count, n)) - 0.5) ** 2, axis=1) * 4 / n
    # A_n* is Z^(n+1) seen along its diagonal. The nearest point lifts the k lowest coordinates by 1, for some k.
    ordered = np.sort(random.random((count, n + 1)), axis=1)
    lifted = ordered[:, None, :] + np.tri(n + 1, k=-1)
    return lifted.var(axis=2).min(axis=1) * 12 * (n + 1) ** 2 / (n * (n + 2))
