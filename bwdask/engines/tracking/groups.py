"""The coefficients of equations (11) and (12) in docs/wandering.md, for a group of nearby orbits.

Equation (11) leads from the anchor to the middle of the group. Equation (12) leads from there to a *pair*: an orbit
whose wave lags the middle's by a phase phi(theta), and its mirror image, which lags by -phi. They share the sums A and
B, whose coefficients are those of cos phi and of sin phi. Both functions are real, so each is expanded in the *terms*
1, cos theta, sin theta, cos 2 theta, and so on.

`phases` are in radians, at evenly spaced times through one period.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import PHASE_TOLERANCE
from bwdask.kernels.simd import LANES

# The share of a wave's power that each of the two equations may leave out. It is as much as a phase error of 0.02 rad
# rms would lose, just under `PHASE_TOLERANCE`.
_POWER_LEFT_OUT = 0.02**2
# A smaller coefficient is set to zero, so that it cannot widen the group's reach.
_NEGLIGIBLE = 1e-3
# The floats of one term in eight bins: the real and imaginary parts of both polarisations.
TERM = 4 * LANES
# The columns of `Group.pairs`, and then the value that marks a missing orbit in the columns ORBIT and MIRROR.
ORBIT = 0
MIRROR = 1
FIRST_ROW = 2
STOP_ROW = 3
NO_ORBIT = -1


class Group(NamedTuple):
    """How to get the spectra of some nearby orbits from the anchor's.

    Attributes
    ----------
    to_middle
        c_n of (11), for n from -m to m; shape (2 m + 1, 2), real and imaginary.
    pairs
        Shape (pairs, 4): the numbers of an orbit and of its mirror image, and their range of rows in the next two.
    terms_at, coefficients
        Shape (rows, 2), with a column for A and one for B. Each row adds one term to each sum: `terms_at` has the
        term's number times `TERM`.
    n_harmonics
        The highest harmonic of theta among those terms.
    """

    to_middle: NDArray
    pairs: NDArray
    terms_at: NDArray
    coefficients: NDArray
    n_harmonics: int

    @property
    def reach(self) -> int:
        """The number of sidebands, on each side, at which the anchor's spectra are read."""
        return len(self.to_middle) // 2 + self.n_harmonics

    def only(self, orbits: NDArray) -> "Group":
        """The group of some of these orbits, whose numbers are given in rising order. They are numbered afresh."""
        members = self.pairs[:, [ORBIT, MIRROR]]
        is_kept = np.isin(members, orbits)
        pairs = self.pairs.copy()
        pairs[:, [ORBIT, MIRROR]] = np.where(is_kept, np.searchsorted(orbits, members), NO_ORBIT)
        return self._replace(pairs=pairs[is_kept.any(axis=1)])


def _tail_sums(values: NDArray) -> NDArray:
    """The sum of each value and all that follow it along the last axis."""
    return np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]


def _sideband_coefficients(phases: NDArray) -> NDArray:
    """c_n of (11), out to the last sideband that matters."""
    coefficients = np.fft.fft(np.exp(-1j * phases)) / phases.size
    orders = np.abs(np.fft.fftfreq(phases.size, 1 / phases.size)).astype(int)
    power_from_order = _tail_sums(np.bincount(orders, np.abs(coefficients) ** 2))
    reach = np.count_nonzero(power_from_order > _POWER_LEFT_OUT) - 1
    kept = coefficients[np.arange(-reach, reach + 1)]
    return np.column_stack([kept.real, kept.imag]).astype(np.float32)


def _strongest_terms(phases: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The terms that cos phi and sin phi need, for phases of shape (pairs, times).

    Returns the terms' numbers and their coefficients, both of shape (rows, 2), and each pair's number of rows.
    """
    functions = np.stack([np.cos(phases), np.sin(phases)], axis=-1)
    series = np.fft.rfft(functions, axis=1) / phases.shape[1]
    # Each harmonic gives a cosine's coefficient and a sine's, except that harmonic 0 has no sine.
    coefficients = np.stack([series.real, -series.imag], axis=2).reshape(len(series), -1, 2)
    coefficients = np.delete(coefficients, 1, axis=1)
    # Every term but the constant stands for two sidebands.
    n_sidebands = np.where(np.arange(coefficients.shape[1]), 2, 1)
    power = coefficients**2 * n_sidebands[:, None]

    strongest_first = np.argsort(-power, axis=1, kind="stable")
    row_power = np.take_along_axis(power, strongest_first, 1).sum(axis=2)
    is_kept = _tail_sums(row_power) > _POWER_LEFT_OUT
    terms = strongest_first[is_kept]
    coefficients = np.take_along_axis(coefficients, strongest_first, 1)[is_kept]
    is_negligible = np.abs(coefficients) < _NEGLIGIBLE
    terms[is_negligible] = 0
    coefficients[is_negligible] = 0
    return terms, coefficients, is_kept.sum(axis=1)


def make_group(phases: NDArray) -> Group:
    """The group of orbits whose waves lag the anchor's by these phases, of shape (orbits, times).

    The k-th orbit from the start is paired with the k-th from the end, if they are mirror images within the tolerance.
    """
    middle = (phases[0] + phases[-1]) / 2
    from_middle = phases - middle
    orbits = np.arange(len(phases))
    partners = orbits[::-1]
    error_if_paired = np.sqrt(np.mean((from_middle + from_middle[::-1]) ** 2, axis=1)) / 2
    has_mirror = (error_if_paired <= PHASE_TOLERANCE) & (orbits != partners)
    from_middle = np.where(has_mirror[:, None], (from_middle - from_middle[::-1]) / 2, from_middle)
    mirrors = np.where(has_mirror, partners, NO_ORBIT)
    leads_pair = ~has_mirror | (orbits < partners)

    terms, coefficients, n_rows = _strongest_terms(from_middle[leads_pair])
    row_edges = np.append(0, np.cumsum(n_rows))
    return Group(
        to_middle=_sideband_coefficients(middle),
        pairs=np.column_stack([orbits[leads_pair], mirrors[leads_pair], row_edges[:-1], row_edges[1:]]),
        terms_at=(TERM * terms).astype(np.uint32),
        coefficients=coefficients.astype(np.float32),
        n_harmonics=(int(terms.max()) + 1) // 2,
    )
