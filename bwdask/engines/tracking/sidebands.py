"""An orbit's spectra from those of one nearby, as a short sum over its sidebands: equations (11) and (12).

`phases` are those (rad) by which an orbit's wave lags, at evenly spaced times through one period.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import PHASE_TOLERANCE
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, aligned, fma, load, load_splat, splat, store

# The share of a wave's power in the sidebands that each of the two sums leaves out.
_LEFT_OUT = 0.02**2
# A term holds the real and imaginary parts of both polarisations.
_TERM = 4 * LANES


class Group(NamedTuple):
    """Orbits about a middle, which the complex `shift`, shape (sidebands, 2), reaches from the anchor.

    `pairs`, shape (n, 4), has the places of an orbit and its mirror image, or -1, and then the range of their rows in
    `terms` and `weights`, whose columns are for the cosine and the sine.
    """

    shift: NDArray
    pairs: NDArray
    terms: NDArray
    weights: NDArray
    harmonics: int

    @property
    def reach(self) -> int:
        """How many sidebands away the anchor's spectra are read."""
        return len(self.shift) // 2 + self.harmonics

    def only(self, orbits: NDArray) -> "Group":
        """Some of the orbits, given in rising order, and numbered afresh."""
        pairs, is_kept = self.pairs.copy(), np.isin(self.pairs[:, :2], orbits)
        pairs[:, :2] = np.where(is_kept, np.searchsorted(orbits, pairs[:, :2]), -1)
        return self._replace(pairs=pairs[is_kept.any(axis=1)])


def _shift_to(phases: NDArray) -> NDArray:
    series = np.fft.fft(np.exp(-1j * phases)) / phases.size
    orders = np.abs(np.fft.fftfreq(phases.size, 1 / phases.size)).astype(int)
    beyond = np.cumsum(np.bincount(orders, np.abs(series) ** 2)[::-1])[::-1]
    reach = np.count_nonzero(beyond > _LEFT_OUT) - 1
    kept = series[np.arange(-reach, reach + 1)]
    return np.column_stack([kept.real, kept.imag]).astype(np.float32)


def make_group(phases: NDArray) -> Group:
    """From shape (orbits, times), in an order in which the k-th from each end are mirror images, if any are."""
    middle, count = (phases[0] + phases[-1]) / 2, len(phases)
    own, places = phases - middle, np.arange(count)
    has_mirror = (np.sqrt(np.mean((own + own[::-1]) ** 2, axis=1)) / 2 <= PHASE_TOLERANCE) & (places != places[::-1])
    own = np.where(has_mirror[:, None], (own - own[::-1]) / 2, own)
    leads = ~has_mirror | (places < places[::-1])
    series = np.fft.rfft(np.stack([np.cos(own[leads]), np.sin(own[leads])], axis=-1), axis=1) / own.shape[1]
    # The terms are the spectrum itself, then for each harmonic the sum of its two sidebands and their difference.
    weights = np.stack([series.real, -series.imag], axis=2).reshape(len(series), -1, 2)
    weights = np.delete(weights, 1, axis=1)
    power = weights**2 * np.where(np.arange(weights.shape[1]), 2, 1)[:, None]
    terms = np.argsort(-power, axis=1, kind="stable")
    beyond = np.cumsum(np.take_along_axis(power, terms, 1).sum(axis=2)[:, ::-1], axis=1)[:, ::-1]
    kept = beyond > _LEFT_OUT
    weights, terms = np.take_along_axis(weights, terms, 1)[kept], terms[kept]
    terms[np.abs(weights) < 1e-3], weights[np.abs(weights) < 1e-3] = 0, 0
    ends = np.append(0, np.cumsum(kept.sum(axis=1)))
    return Group(
        _shift_to(middle),
        np.column_stack([places[leads], np.where(has_mirror, places[::-1], -1)[leads], ends[:-1], ends[1:]]),
        (_TERM * terms).astype(np.uint32),
        weights.astype(np.float32),
        (int(terms.max()) + 1) // 2,
    )


@inline
def _shifted(spectra: NDArray, first: int, shift: NDArray, spacing: int, count: int, out: NDArray) -> None:
    """The middle's spectra from the anchor's, both of shape (4, bins), from the anchor's bin `first` on."""
    row, out_row, reach = spectra.shape[1], out.shape[1], shift.shape[0] // 2
    for k in range(0, count, LANES):
        u0 = u1 = u2 = u3 = v0 = v1 = v2 = v3 = splat(0)
        at = first + k + reach * spacing
        for tap in range(shift.shape[0]):
            real, imaginary = load_splat(shift, 2 * tap), load_splat(shift, 2 * tap + 1)
            z0, z1, z2, z3 = (
                load(spectra, at),
                load(spectra, at + row),
                load(spectra, at + 2 * row),
                load(spectra, at + 3 * row),
            )
            u0, u1, u2, u3 = fma(real, z0, u0), fma(real, z1, u1), fma(real, z2, u2), fma(real, z3, u3)
            v0, v1 = fma(imaginary, z1, v0), fma(imaginary, z0, v1)
            v2, v3 = fma(imaginary, z3, v2), fma(imaginary, z2, v3)
            at -= spacing
        store(out, k, u0 - v0)
        store(out, k + out_row, u1 + v1)
        store(out, k + 2 * out_row, u2 - v2)
        store(out, k + 3 * out_row, u3 + v3)


@inline
def _fill_terms(middle: NDArray, at: int, harmonics: int, spacing: int, terms: NDArray) -> None:
    """The transforms of z, z cos(n theta) and z sin(n theta), the last two doubled, at eight bins."""
    row = middle.shape[1]
    for part in range(4):
        store(terms, part * LANES, load(middle, at + part * row))
    for n in range(1, harmonics + 1):
        for polarisation in range(2):
            below = at + 2 * polarisation * row - n * spacing
            above, place = below + 2 * n * spacing, (2 * n - 1) * _TERM + 2 * polarisation * LANES
            low_real, low_imaginary = load(middle, below), load(middle, below + row)
            high_real, high_imaginary = load(middle, above), load(middle, above + row)
            store(terms, place, low_real + high_real)
            store(terms, place + LANES, low_imaginary + high_imaginary)
            store(terms, place + _TERM, low_imaginary - high_imaginary)
            store(terms, place + _TERM + LANES, high_real - low_real)


@kernel
def segment_values(
    spectra: NDArray, first: int, count: int, group: Group, spacing: int, adds: bool, out: NDArray, stride: int
) -> None:
    """Each orbit's 2F in one segment, at `count` bins from the anchor's bin `first`, whose `spectra` are (4, bins).

    They go into the flat `out`, or are added to it, with the orbits `stride` apart.
    """
    wing = group.harmonics * spacing
    middle = np.empty((4, 16 * ((count + 2 * wing + 31) // 16 | 1)), np.float32)
    terms = aligned((2 * group.harmonics + 1) * _TERM)
    pairs, places, weights = group.pairs, group.terms.reshape(-1), group.weights
    _shifted(spectra, first - wing, group.shift, spacing, count + 2 * wing, middle)
    for k in range(0, count, LANES):
        _fill_terms(middle, wing + k, group.harmonics, spacing, terms)
        for pair in range(pairs.shape[0]):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0)
            for row in range(pairs[pair, 2], pairs[pair, 3]):
                even, odd = places[np.uint64(2 * row)], places[np.uint64(2 * row + 1)]
                weight = load_splat(weights, 2 * row)
                a0, a1 = fma(weight, load(terms, even), a0), fma(weight, load(terms, even + LANES), a1)
                a2 = fma(weight, load(terms, even + 2 * LANES), a2)
                a3 = fma(weight, load(terms, even + 3 * LANES), a3)
                weight = load_splat(weights, 2 * row + 1)
                b0, b1 = fma(weight, load(terms, odd), b0), fma(weight, load(terms, odd + LANES), b1)
                b2 = fma(weight, load(terms, odd + 2 * LANES), b2)
                b3 = fma(weight, load(terms, odd + 3 * LANES), b3)
            if pairs[pair, 0] >= 0:
                _put(out, k + pairs[pair, 0] * stride, adds, a0 + b1, a1 - b0, a2 + b3, a3 - b2)
            if pairs[pair, 1] >= 0:
                _put(out, k + pairs[pair, 1] * stride, adds, a0 - b1, a1 + b0, a2 - b3, a3 + b2)


@kernel
def block_values(spectra: NDArray, first: int, group: Group, spacing: int, blocks: NDArray, out: NDArray) -> None:
    """The same summed over the segments of each block. `blocks` has each segment's.

    `spectra` has shape (segments, 4, bins), and `out` (orbits, blocks, a multiple of 8).
    """
    width, flat = out.shape[2], out.reshape(-1)
    for segment, block in enumerate(blocks):
        adds = segment > 0 and blocks[segment - 1] == block
        segment_values(spectra[segment], first, width, group, spacing, adds, flat[block * width :], out[0].size)


@inline
def _put(out: NDArray, at: int, adds: bool, z0: Any, z1: Any, z2: Any, z3: Any) -> None:
    power = fma(z0, z0, z1 * z1) + fma(z2, z2, z3 * z3)
    store(out, at, power + load(out, at) if adds else power)
