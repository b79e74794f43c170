"""Stage 5: the sum over orbital phase, equation (7) of docs/method.md, for a coarse grid of orbits about the anchor.

The nodes come in fours, at +-x and +-y, which share their sums over the products of cosines and sines.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.delays import in_phases
from bwdask.engines.fast.lags import Ring
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import BUNDLE
from bwdask.kernels.simd import LANES, aligned, cos_sin, fma, load, load_complex, load_splat, prefetch, splat, store

_AT_ONCE = 3
# A node's factor is its neighbour's, turned. Every so many it is made afresh, before rounding builds up.
_FRESH = 24
_FOUR = 4 * BUNDLE


def ring_slopes(layout: Layout, harmonics: NDArray, ring: Ring) -> NDArray:
    """How Delta changes across a lag, for one node's step along x or y: a sum over h of these times `lag_sines`.

    In s, with shape (phases, harmonics, 2). If the layout is symmetric, it has only the first harmonic, and
    the first quarter of the phases.
    """
    used = (harmonics[:1], ring.phases[: ring.phases.size // 4]) if layout.is_symmetric else (harmonics, ring.phases)
    return (-2 * in_phases(*used).imag).astype(np.float32, order="C")


def lag_sines(layout: Layout, n_harmonics: int) -> NDArray:
    """sin(pi h lag / P), shape (harmonics, lags)."""
    lags = layout.lag_step * np.arange(layout.lags)
    return np.sin(np.pi / layout.period * np.outer(np.arange(1, n_harmonics + 1), lags))


@inline
def _node_steps(slopes: NDArray, sines: NDArray, first_lag: int, out: NDArray) -> None:
    """out[axis, phase]: the cycles by which a node's step turns eight lags, and their cosine and sine."""
    n_phases, n_harmonics = slopes.shape[:2]
    for axis in range(2):
        for phase in range(n_phases):
            cycles = splat(0)
            for h in range(n_harmonics):
                slope = load_splat(slopes, 2 * (phase * n_harmonics + h) + axis)
                cycles = fma(slope, load(sines, h * sines.shape[1] + first_lag), cycles)
            (cosine, sine), at = cos_sin(cycles), 5 * LANES * (axis * n_phases + phase)
            store(out, at, cycles)
            store(out, at + LANES, cosine)
            store(out, at + 2 * LANES, sine)


@inline
def _next_factor(steps: NDArray, at: int, node: int) -> tuple[Any, Any]:
    """The cosine and sine for a node. The one before must have been asked for last, and is kept after its step."""
    if node % _FRESH:
        cosine, sine = load(steps, at + LANES), load(steps, at + 2 * LANES)
        real, imaginary = load(steps, at + 3 * LANES), load(steps, at + 4 * LANES)
        real, imaginary = real * cosine - imaginary * sine, fma(real, sine, imaginary * cosine)
    else:
        real, imaginary = cos_sin(load(steps, at) * splat(node + 0.5))
    store(steps, at + 3 * LANES, real)
    store(steps, at + 4 * LANES, imaginary)
    return real, imaginary


@inline
def _parities(table: NDArray, number: int, n_phases: int, out: NDArray) -> None:
    """out[phase]: what multiplies cos x cos y, cos x sin y, sin x cos y and sin x sin y; each real, then imaginary.

    That is C itself or, for a quarter of the phases, its sum over a phase's four mirror images, with their signs.
    """
    whole = table.shape[1]
    at = BUNDLE * whole * number
    for phase in range(n_phases):
        own = load_complex(table, at + BUNDLE * phase, LANES)
        if whole == n_phases:
            for part in range(8):
                store(out, _FOUR * phase + part * LANES, own[1] if part % 2 else own[0])
            continue
        back = load_complex(table, at + BUNDLE * (whole - 1 - phase), LANES)
        across = load_complex(table, at + BUNDLE * (whole // 2 - 1 - phase), LANES)
        opposite = load_complex(table, at + BUNDLE * (whole // 2 + phase), LANES)
        for part in range(2):
            near, far = own[part] + back[part], across[part] + opposite[part]
            near_odd, far_odd, to = own[part] - back[part], across[part] - opposite[part], _FOUR * phase + part * LANES
            store(out, to, near + far)
            store(out, to + 2 * LANES, near_odd + far_odd)
            store(out, to + 4 * LANES, near - far)
            store(out, to + 6 * LANES, near_odd - far_odd)


@inline
def _add(sums: tuple, factors: tuple, value: Any) -> tuple:
    return fma(factors[0], value, sums[0]), fma(factors[1], value, sums[1]), fma(factors[2], value, sums[2])


@inline
def _sum_phases(along_x: NDArray, at: int, along_y: NDArray, to: int, n_phases: int) -> tuple:
    """Two complex values times the factors of three x nodes. The twelve sums stay in registers."""
    one = two = three = four = (splat(0), splat(0), splat(0))
    for _ in range(n_phases):
        factors = load(along_x, at), load(along_x, at + LANES), load(along_x, at + 2 * LANES)
        one = _add(one, factors, load(along_y, to))
        two = _add(two, factors, load(along_y, to + LANES))
        three = _add(three, factors, load(along_y, to + 2 * LANES))
        four = _add(four, factors, load(along_y, to + 3 * LANES))
        at, to = at + _AT_ONCE * LANES, to + _FOUR
    return one, two, three, four


@inline
def _write(sums: tuple, node: int, at: int, out: NDArray) -> None:
    # The next y node's lines come from main memory while its sums are made.
    prefetch(out, at + 4 * out.shape[3])
    prefetch(out, at + 4 * out.shape[3] + BUNDLE)
    for part in range(4):
        store(out, at + part * LANES, sums[part][node])


@kernel
def sum_over_phases(table: NDArray, groups: NDArray, slopes: NDArray, sines: NDArray, out: NDArray) -> None:
    """For each four nodes and each lag of a ring, sum its table times the residual phase's factors.

    The `slopes` times the `sines` are in cycles. The factor splits into one for x and one for y, so this is a small
    matrix product for each lag; eight lags run side by side. `out` is a cube, and each four nodes' part of it gets
    the sums from its start, shape (lags / 8, 8, 8), in the order of `_parities`.
    """
    n_phases, (n_x, n_y), stride = slopes.shape[0], out.shape[:2], out[0].size
    steps, parities, along_y = aligned(10 * LANES * n_phases), aligned(_FOUR * n_phases), aligned(_FOUR * n_phases)
    threes, run = -(-n_x // _AT_ONCE), _AT_ONCE * LANES * n_phases
    along_x = aligned(2 * run * threes)
    for number in range(groups.size):
        _node_steps(slopes, sines, groups[number] * LANES, steps)
        _parities(table, number, n_phases, parities)
        for i in range(_AT_ONCE * threes):
            at = 2 * run * (i // _AT_ONCE) + LANES * (i % _AT_ONCE)
            for phase in range(n_phases):
                cosine, sine = _next_factor(steps, 5 * LANES * phase, i)
                store(along_x, at + _AT_ONCE * LANES * phase, cosine)
                store(along_x, at + _AT_ONCE * LANES * phase + run, sine)
        for j in range(n_y):
            for phase in range(n_phases):
                cosine, sine = _next_factor(steps, 5 * LANES * (n_phases + phase), j)
                for at in range(_FOUR * phase, _FOUR * (phase + 1), 4 * LANES):
                    store(along_y, at, cosine * load(parities, at))
                    store(along_y, at + LANES, cosine * load(parities, at + LANES))
                    store(along_y, at + 2 * LANES, sine * load(parities, at + 2 * LANES))
                    store(along_y, at + 3 * LANES, sine * load(parities, at + 3 * LANES))
            for half in range(2 * threes):
                sums = _sum_phases(along_x, half * run, along_y, 4 * LANES * (half % 2), n_phases)
                i = _AT_ONCE * (half // 2)
                at = i * stride + 4 * out.shape[3] * j + _FOUR * groups[number] + 4 * LANES * (half % 2)
                _write(sums, 0, at, out)
                if i + 1 < n_x:
                    _write(sums, 1, at + stride, out)
                if i + 2 < n_x:
                    _write(sums, 2, at + 2 * stride, out)
