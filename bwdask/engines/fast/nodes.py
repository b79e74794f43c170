"""Stage 5: sum2F on a coarse grid of orbits about the anchor, from the folded products.

`_demodulate` is the sum over orbital phase, equation (7) of docs/method.md, and an FFT that over lags, equation (8).
"""

from dataclasses import dataclass, replace
from itertools import product
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.fourier import Scratch, plan_fft
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, cos_sin, fma, lane, load, load_splat, reverse, splat, store, store_pairs
from bwdask.physics.orbit import Orbit

_TABLE_LENGTH = 512
_RANK = 4
_ROWS_AT_ONCE = 3
_sums = Scratch()


@dataclass(frozen=True)
class DelayModel:
    """Delta: how much later than the anchor each node emits the same wave, in s, around one orbit from the epoch.

    The node (+-i, j) has +-x[i] shapes[0] + y[j] @ shapes[1:]. `shapes` has shape (phases + 1, 5).
    """

    x: NDArray
    y: NDArray
    shapes: NDArray


def delay_model(layout: Layout, anchor: Orbit, wavenumber: float, epoch: int) -> DelayModel:
    """Tabulate the exact Kepler delays of the nodes on the two axes, and compress those along y."""
    emitted = np.linspace(0, anchor.period, _TABLE_LENGTH + 1)
    arrival = emitted + anchor.delay_at_emission(emitted, epoch)
    n_x, n_y = layout.nodes
    step = layout.node_step / wavenumber
    shapes, y = np.zeros((1 + _RANK, emitted.size)), np.zeros((_ROWS_AT_ONCE * ceil(n_y / _ROWS_AT_ONCE), _RANK))
    if n_x > 1:
        sides = (replace(anchor, asini=anchor.asini + side * step) for side in (0.5, -0.5))
        shapes[0] = np.subtract(*(orbit.emission_time(arrival, epoch)[0] for orbit in sides))
    if n_y > 1:
        # Moving the ascending node is the same as moving the arrival times the other way, with less rounding.
        shifts = (np.arange(n_y)[:, None] - (n_y - 1) / 2) * step / (anchor.asini * anchor.omega)
        delays = anchor.emission_time(arrival - shifts, epoch)[0] + shifts - emitted
        left, values, right = np.linalg.svd(delays, full_matrices=False)
        y[:n_y], shapes[1:] = left[:, :_RANK], values[:_RANK, None] * right[:_RANK]
    x = np.arange(n_x // 2) + 0.5 if n_x > 1 else np.zeros(1)
    return DelayModel(x.astype(np.float32), y.astype(np.float32), shapes.T)


@inline
def _differences(shapes: NDArray, first_lag: int, lag_step: float, out: NDArray) -> None:
    """out[phase, shape, lag]: the change in each shape across a lag centred on the phase. `lag_step` is in orbits."""
    n_phases, length = out.shape[0], shapes.shape[0] - 1
    for phase in range(n_phases):
        for lag in range(LANES):
            half = (first_lag + lag) * lag_step / 2
            late, early = (phase / n_phases + half) * length, (phase / n_phases - half) * length
            i, j = int(np.floor(late)), int(np.floor(early))
            p, q = splat(late - i), splat(early - j)
            i, j = LANES * (i & (length - 1)), LANES * (j & (length - 1))
            after = fma(p, load(shapes, i + LANES) - load(shapes, i), load(shapes, i))
            before = fma(q, load(shapes, j + LANES) - load(shapes, j), load(shapes, j))
            store(out, LANES * (phase * LANES + lag), after - before)
        for lag in range(LANES):
            for shape in range(min(lag, 1 + _RANK)):
                out[phase, lag, shape], out[phase, shape, lag] = out[phase, shape, lag], out[phase, lag, shape]


@inline
def _write(sums: tuple, at: int, out: NDArray) -> None:
    for part in range(4):
        store(out, at + part * out.shape[-1], sums[part])


@inline
def _x_factors(changes: NDArray, x: NDArray, out: NDArray) -> None:
    """out[i, phase]: the cosine and sine of the part of equation (7)'s angle that is due to x[i]."""
    n_phases = changes.shape[0]
    for i in range(x.size):
        for phase in range(n_phases):
            cosine, sine = cos_sin(load(changes, 64 * phase) * load_splat(x, i))
            store(out, 16 * (i * n_phases + phase), cosine)
            store(out, 16 * (i * n_phases + phase) + 8, sine)


@inline
def _times_y_factors(folded: NDArray, group: int, changes: NDArray, y: NDArray, j: int, out: NDArray) -> None:
    """out[phase, row]: C times the part of equation (7)'s factor that is due to y[j + row], real then imaginary."""
    n_phases = changes.shape[0]
    for phase in range(n_phases):
        at = 16 * (group * n_phases + phase)
        real, imaginary = load(folded, at), load(folded, at + 8)
        for row in range(_ROWS_AT_ONCE):
            cycles = splat(0)
            for k in range(_RANK):
                cycles = fma(load(changes, 64 * phase + 8 * k + 8), load_splat(y, _RANK * (j + row) + k), cycles)
            cosine, sine = cos_sin(cycles)
            store(out, 48 * phase + 16 * row, fma(real, cosine, imaginary * sine))
            store(out, 48 * phase + 16 * row + 8, imaginary * cosine - real * sine)


@inline
def _add_terms(sums: tuple, cosine: Any, sine: Any, values: NDArray, at: int) -> tuple:
    """The sums of cosine and of sine times a complex value, each real then imaginary, with one more term."""
    # Loading both parts first would take one register too many, and a fifth more time.
    real = load(values, at)
    cos_re, sin_re = fma(cosine, real, sums[0]), fma(sine, real, sums[2])
    imaginary = load(values, at + 8)
    return cos_re, fma(cosine, imaginary, sums[1]), sin_re, fma(sine, imaginary, sums[3])


@kernel
def _demodulate(folded: NDArray, x: NDArray, y: NDArray, shapes: NDArray, lag_step: float, out: NDArray) -> None:
    """For each node and lag, sum over orbital phase the folded products times the node's residual phase factor.

    `folded` has shape (lags / 8, phases, 2, 8), and `shapes` is in cycles. The factor splits into one for x
    and one for y, so this is a small matrix product for each lag; eight lags run side by side. `out`, shape
    (x, y, 4, lags), gets the sums with the cosine and with the sine of x's phase, each real then imaginary.
    """
    n_groups, n_phases = folded.shape[:2]
    changes = np.empty((n_phases, LANES, LANES), np.float32)
    along_x = np.empty((x.size, n_phases, 2, LANES), np.float32)
    along_y = np.empty((n_phases, _ROWS_AT_ONCE, 2, LANES), np.float32)
    for group in range(n_groups):
        _differences(shapes, group * LANES, lag_step, changes)
        _x_factors(changes, x, along_x)
        for j in range(0, y.shape[0], _ROWS_AT_ONCE):
            _times_y_factors(folded, group, changes, y, j, along_y)
            for i in range(x.size):
                # The sums of three y nodes stay in registers while the phases go by.
                first = second = third = (splat(0), splat(0), splat(0), splat(0))
                for phase in range(n_phases):
                    at = 16 * (i * n_phases + phase)
                    cosine, sine = load(along_x, at), load(along_x, at + 8)
                    first = _add_terms(first, cosine, sine, along_y, 48 * phase)
                    second = _add_terms(second, cosine, sine, along_y, 48 * phase + 16)
                    third = _add_terms(third, cosine, sine, along_y, 48 * phase + 32)
                at, stride = 4 * out.shape[-1] * (i * y.shape[0] + j) + group * LANES, 4 * out.shape[-1]
                _write(first, at, out)
                _write(second, at + stride, out)
                _write(third, at + 2 * stride, out)


@kernel
def _pack(sums: NDArray, n_lags: int, out: NDArray) -> None:
    """Spectra whose FFTs are sum2F at +x in the real part and at -x in the imaginary part, as pairs of floats.

    The sums over cosines, c, and over sines, s, give D = c - is at +x and c + is at -x.
    """
    length = out.shape[1]
    for row in range(out.shape[0]):
        out[row, 2 * n_lags : length - 2 * n_lags + 2] = 0
        for j in range(0, n_lags, LANES):
            at = 4 * sums.shape[-1] * row + j
            cos_re, cos_im = load(sums, at), load(sums, at + sums.shape[-1])
            sin_re, sin_im = load(sums, at + 2 * sums.shape[-1]), load(sums, at + 3 * sums.shape[-1])
            plus_re, plus_im, minus_re, minus_im = cos_re + sin_im, cos_im - sin_re, cos_re - sin_im, cos_im + sin_re
            store_pairs(out, row * length + 2 * j, plus_re - minus_im, plus_im + minus_re)
            # Negative lags hold the conjugates, backwards from the end. Lag 0 spills into the next row's place.
            if j or row + 1 < out.shape[0]:
                store_pairs(
                    out, (row + 1) * length - 2 * j - 14, reverse(plus_re + minus_im), reverse(minus_re - plus_im)
                )
            else:
                for lag in range(1, LANES):
                    out[row, length - 2 * lag] = lane(plus_re + minus_im, lag)
                    out[row, length - 2 * lag + 1] = lane(minus_re - plus_im, lag)


@kernel
def _unpack(values: NDArray, plus: NDArray, minus: NDArray) -> None:
    for row in range(values.shape[0]):
        source, first, second = values[row], plus[row], minus[row]
        for j in range(source.size // 2):
            first[j], second[j] = source[2 * j], source[2 * j + 1]


def node_values(folded: NDArray, model: DelayModel, freq: float, lag_step: float, cube: NDArray) -> None:
    """Fill `cube`, shape (x nodes, y nodes, frequencies + 16), with sum2F. `lag_step` is in orbits."""
    n_phases, n_lags = folded.shape
    with timed("nodes"):
        parts = folded.view(np.float32).reshape(n_phases, n_lags // LANES, LANES, 2)
        shapes = np.zeros((len(model.shapes), LANES), np.float32)
        shapes[:, : 1 + _RANK] = freq * model.shapes
        sums = _sums(model.x.size, len(model.y), 4, n_lags | LANES)
        _demodulate(np.ascontiguousarray(parts.transpose(1, 0, 3, 2)), model.x, model.y, shapes, lag_step, sums)
    with timed("transform"):
        plan, half = plan_fft(_ROWS_AT_ONCE, cube.shape[2] - 16), model.x.size
        source, target = plan.input_array.view(np.float32), plan.output_array.view(np.float32)
        for i, j in product(range(half), range(0, len(model.y), _ROWS_AT_ONCE)):
            _pack(sums[i, j:], n_lags, source)
            plan.execute()
            _unpack(target, cube[half + i, j:], cube[half - 1 - i, j:])
