"""Stage 5: sum2F on a coarse grid of orbits about the anchor, from the folded products.

`_demodulate` is the sum over orbital phase, equation (7) of docs/method.md, and an FFT that over lags, equation (8).
The nodes come in fours, at +-x and +-y, which share their sums over the products of cosines and sines.
"""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fourier import Scratch, plan_fft
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    aligned,
    cos_sin,
    fma,
    lane,
    load,
    load_pairs,
    load_splat,
    reverse,
    splat,
    store,
    store_pairs,
)
from bwdask.physics.orbit import Orbit

_TABLE_LENGTH = 512
# A harmonic of the delay is left out if it turns no node's phase by this many radians.
_NEGLIGIBLE = 1e-3
_AT_ONCE = 3
# A node's factor is its neighbour's, turned. Every so many it is made afresh, before rounding builds up.
_FRESH = 24
# Floats for four complex vectors.
_FOUR = 8 * LANES
_sums = Scratch()


@dataclass(frozen=True)
class DelayModel:
    """How Delta, by which a node emits the same wave later than the anchor, changes across a lag; in s.

    For one node's step along x or y, it is the sum over harmonics h of slopes[phase, h - 1, axis] sin(pi h lag / P).
    The phases are evenly spaced from `first_phase`. If the layout is symmetric they are only the first quarter.
    """

    first_phase: float
    slopes: NDArray


def delay_model(layout: Layout, anchor: Orbit, wavenumber: float, epoch: int) -> DelayModel:
    """From the exact Kepler delays of orbits on either side of the anchor."""
    emitted = np.arange(_TABLE_LENGTH) * anchor.period / _TABLE_LENGTH
    arrival = emitted + anchor.delay_at_emission(emitted, epoch)
    step, shapes = layout.node_step / wavenumber, np.zeros((2, _TABLE_LENGTH))
    if layout.half_x:
        sides = (replace(anchor, asini=anchor.asini + side * step) for side in (0.5, -0.5))
        shapes[0] = np.subtract(*(orbit.emission_time(arrival, epoch)[0] for orbit in sides))
    if layout.half_y:
        # Moving the ascending node is the same as moving the arrival times the other way, with less rounding.
        shift = 1e-3 / anchor.omega
        later, earlier = (anchor.emission_time(arrival - side, epoch)[0] + side for side in (shift, -shift))
        shapes[1] = (later - earlier) * step / (2e-3 * anchor.asini)
    series = 2 * np.fft.rfft(shapes)[:, 1:].T / _TABLE_LENGTH
    felt = np.flatnonzero(np.abs(series) @ layout.nodes * wavenumber / 2 > _NEGLIGIBLE)
    harmonics = np.arange(1, 2 if layout.is_symmetric else felt.max(initial=0) + 2)
    first = (anchor.tasc - epoch) / anchor.period % 1 + 0.5 / layout.phases
    phases = first + np.arange(layout.phases // 4 if layout.is_symmetric else layout.phases) / layout.phases
    turns = np.exp(2j * np.pi * np.outer(phases, harmonics))
    return DelayModel(first, -2 * (turns[..., None] * series[: harmonics.size]).imag)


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
def _parities(table: NDArray, first_lag: int, n_phases: int, out: NDArray) -> None:
    """out[phase]: what multiplies cos x cos y, cos x sin y, sin x cos y and sin x sin y; each real, then imaginary.

    That is C itself or, for a quarter of the phases, its sum over a phase's four mirror images, with their signs.
    """
    whole, row, at = table.shape[0], table.shape[1], 2 * first_lag
    for phase in range(n_phases):
        own = load_pairs(table, at + phase * row)
        if whole == n_phases:
            for part in range(8):
                store(out, _FOUR * phase + part * LANES, own[1] if part % 2 else own[0])
            continue
        back = load_pairs(table, at + (whole - 1 - phase) * row)
        across = load_pairs(table, at + (whole // 2 - 1 - phase) * row)
        opposite = load_pairs(table, at + (whole // 2 + phase) * row)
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
def _write(sums: tuple, at: int, stride: int, out: NDArray) -> None:
    store(out, at, sums[0])
    store(out, at + stride, sums[1])
    store(out, at + 2 * stride, sums[2])


@kernel
def _demodulate(table: NDArray, slopes: NDArray, sines: NDArray, out: NDArray) -> None:
    """For each four nodes and each lag, sum over orbital phase the folded products times the residual phase's factors.

    `table` is C as pairs of floats, `slopes` is in cycles, and `sines` has shape (harmonics, lags). The factor splits
    into one for x and one for y, so this is a small matrix product for each lag; eight lags run side by side.
    `out`, shape (x / 2, y / 2, lags / 8, 8, 8), gets the sums in the order of `_parities`.
    """
    n_phases, (n_x, n_y, n_groups), stride = slopes.shape[0], out.shape[:3], out[0].size
    steps, parities, along_y = aligned(10 * LANES * n_phases), aligned(_FOUR * n_phases), aligned(_FOUR * n_phases)
    along_x, run = aligned(2 * LANES * n_x * n_phases), _AT_ONCE * LANES * n_phases
    for group in range(sines.shape[1] // LANES):
        _node_steps(slopes, sines, group * LANES, steps)
        _parities(table, group * LANES, n_phases, parities)
        for i in range(n_x):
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
            for half in range(2 * n_x // _AT_ONCE):
                sums = _sum_phases(along_x, half * run, along_y, 4 * LANES * (half % 2), n_phases)
                at = _AT_ONCE * (half // 2) * stride + _FOUR * (j * n_groups + group) + 4 * LANES * (half % 2)
                _write(sums[0], at, stride, out)
                _write(sums[1], at + LANES, stride, out)
                _write(sums[2], at + 2 * LANES, stride, out)
                _write(sums[3], at + 3 * LANES, stride, out)


@kernel
def _pack(sums: NDArray, n_lags: int, out: NDArray) -> None:
    """Spectra whose FFTs are sum2F at +x in the real part and at -x in the imaginary part, as pairs of floats.

    Each y node of `sums` fills a row for +y and one for -y. With c and s for cosine and sine, first of x, the node
    (+-x, +-y) has D = cc -+ i sc -+ i cs - (+-)(+-) ss.
    """
    length = out.shape[1]
    for row in range(min(out.shape[0], 2 * sums.shape[0])):
        out[row, 2 * n_lags : length - 2 * n_lags + 2] = 0
        sign, at = splat(-1 if row % 2 else 1), row // 2 * sums[0].size
        for j in range(0, n_lags, LANES):
            cos_re = fma(sign, load(sums, at + 3 * LANES), load(sums, at))
            cos_im = load(sums, at + LANES) - sign * load(sums, at + 2 * LANES)
            sin_re = fma(sign, load(sums, at + 7 * LANES), load(sums, at + 4 * LANES))
            sin_im = load(sums, at + 5 * LANES) - sign * load(sums, at + 6 * LANES)
            plus_re, plus_im, minus_re, minus_im = cos_re + sin_im, cos_im - sin_re, cos_re - sin_im, cos_im + sin_re
            store_pairs(out, row * length + 2 * j, plus_re - minus_im, plus_im + minus_re)
            # Negative lags hold the conjugates, backwards from the end.
            real, imaginary, at = plus_re + minus_im, minus_re - plus_im, at + _FOUR
            if j:
                store_pairs(out, (row + 1) * length - 2 * j - 14, reverse(real), reverse(imaginary))
            else:
                for lag in range(1, LANES):
                    out[row, length - 2 * lag], out[row, length - 2 * lag + 1] = lane(real, lag), lane(imaginary, lag)


@kernel
def _unpack(values: NDArray, i: int, j: int, cube: NDArray) -> None:
    (n_x, n_y, width), length = cube.shape, values.shape[1] // 2
    for row in range(min(values.shape[0], n_y - 2 * j)):
        y = n_y // 2 - 1 - j - row // 2 if row % 2 else n_y // 2 + j + row // 2
        plus, minus = ((n_x // 2 + i) * n_y + y) * width, ((n_x // 2 - 1 - i) * n_y + y) * width
        for k in range(0, length, LANES):
            first, second = load_pairs(values, 2 * (row * length + k))
            store(cube, plus + k, first)
            store(cube, minus + k, second)


def node_values(table: NDArray, layout: Layout, model: DelayModel, freq: float, cube: NDArray) -> None:
    """Fill `cube`, shape (x nodes but at least 2, y nodes, frequencies + 16), with sum2F."""
    across, up, length = cube.shape[0] // 2, (cube.shape[1] + 1) // 2, layout.blocks.length
    with timed("nodes"):
        angles = np.outer(np.arange(model.slopes.shape[1]) + 1, np.arange(layout.lags)) * layout.lag_step
        sines = np.sin(np.pi * angles / layout.period).astype(np.float32)
        sums = _sums(-(-across // _AT_ONCE) * _AT_ONCE, up, layout.lags // LANES | 1, 8, LANES)
        _demodulate(table.view(np.float32), np.ascontiguousarray(freq * model.slopes, np.float32), sines, sums)
    with timed("transform"):
        together = min(up, max(1, 6000 // length))
        plan = plan_fft(min(2 * together, cube.shape[1]), length)
        source, target = plan.input_array.view(np.float32), plan.output_array.view(np.float32)
        for i, j in product(range(across), range(0, up, together)):
            _pack(sums[i, j:], layout.lags, source)
            plan.execute()
            _unpack(target, i, j, cube)
