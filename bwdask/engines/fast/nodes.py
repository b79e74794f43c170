"""The nodes stage: the sum over orbital phase, equation (7) of docs/method.md, for a coarse grid of orbits.

The delay is linear in x and y, so the phase factor in (7) is a product: (cos X - i sin X) (cos Y - i sin Y), where X
depends on the node's x alone, and Y on its y. The four nodes at +-x and +-y differ only in the signs of the sines. So
this stage makes four sums for them all, of C times cos X cos Y, cos X sin Y, sin X cos Y and sin X sin Y. The
transform stage puts the signs in.

For one lag, each of those sums is a matrix product over the phases, between factors along x and factors along y.
Eight lags run side by side, in the lanes of a vector.
"""

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.delays import harmonic_terms
from bwdask.engines.fast.lags import Ring
from bwdask.engines.fast.layout import Layout
from bwdask.kernels.butterflies import BUNDLE, load_bundle
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import LANES, Vector, aligned, cos_sin, fma, load, load_splat, prefetch, splat, store

# The floats of the four complex sums, for eight lags. The first half has cos X, and the second sin X.
FOUR_SUMS = 4 * BUNDLE
_TWO_SUMS = 2 * BUNDLE
# The sums of three x nodes take twelve of a CPU's sixteen vector registers.
_X_AT_ONCE = 3
# A node's factor is its neighbour's times a step. At this interval it is made afresh, before rounding builds up.
_AFRESH_EVERY = 24

# For each axis and phase, `steps` has a record of five vectors. These are their offsets, and the record's size.
_STEP_CYCLES = 0
_STEP_COSINE = LANES
_STEP_SINE = 2 * LANES
_LATEST_COSINE = 3 * LANES
_LATEST_SINE = 4 * LANES
_RECORD = 5 * LANES


def ring_slopes(layout: Layout, harmonics: NDArray, ring: Ring) -> NDArray:
    """The part of Delta's change across a lag that depends on the phase; in s, with shape (phases, harmonics, 2).

    For one node's step along x or y, the change is the sum over harmonics of these slopes times `lag_sines`. A
    symmetric layout needs only the first harmonic, and the first quarter of the phases.
    """
    phases = ring.phases
    if layout.is_symmetric:
        harmonics = harmonics[:1]
        phases = phases[: phases.size // 4]
    return (-2 * harmonic_terms(harmonics, phases).imag).astype(np.float32, order="C")


def lag_sines(layout: Layout, n_harmonics: int) -> NDArray:
    """sin(pi h lag / P) for h = 1, 2, ...; shape (harmonics, lags)."""
    lags = layout.lag_step * np.arange(layout.n_lags)
    return np.sin(np.pi / layout.period * np.outer(np.arange(1, n_harmonics + 1), lags))


@inline
def _fill_steps(slopes: NDArray, sines: NDArray, first_lag: int, steps: NDArray) -> None:
    """Record the cycles by which one node's step turns eight lags, with their cosine and sine."""
    n_phases, n_harmonics = slopes.shape[:2]
    for axis in range(2):
        for phase in range(n_phases):
            cycles = splat(0)
            for harmonic in range(n_harmonics):
                slope = load_splat(slopes, 2 * (phase * n_harmonics + harmonic) + axis)
                cycles = fma(slope, load(sines, harmonic * sines.shape[1] + first_lag), cycles)
            cosine, sine = cos_sin(cycles)
            record = _RECORD * (axis * n_phases + phase)
            store(steps, record + _STEP_CYCLES, cycles)
            store(steps, record + _STEP_COSINE, cosine)
            store(steps, record + _STEP_SINE, sine)


@inline
def _next_factor(steps: NDArray, record: int, node: int) -> tuple[Vector, Vector]:
    """The cosine and sine of X or Y, at `node` + 1/2 steps from the anchor. Ask for the nodes in order, from 0."""
    if node % _AFRESH_EVERY:
        step_cosine = load(steps, record + _STEP_COSINE)
        step_sine = load(steps, record + _STEP_SINE)
        latest_cosine = load(steps, record + _LATEST_COSINE)
        latest_sine = load(steps, record + _LATEST_SINE)
        cosine = latest_cosine * step_cosine - latest_sine * step_sine
        sine = fma(latest_cosine, step_sine, latest_sine * step_cosine)
    else:
        cosine, sine = cos_sin(load(steps, record + _STEP_CYCLES) * splat(node + 0.5))
    store(steps, record + _LATEST_COSINE, cosine)
    store(steps, record + _LATEST_SINE, sine)
    return cosine, sine


@inline
def _fill_coefficients(table: NDArray, bundle: int, n_phases: int, out: NDArray) -> None:
    """For one bundle of the table's lags, store each phase's complex coefficient in each of the four sums.

    All four are C itself, unless only a quarter of the phases are summed. Then each is the sum of C over a phase's
    four mirror images, with the signs that the sines take there.
    """
    n_table_phases = table.shape[1]
    half_orbit = n_table_phases // 2
    at = BUNDLE * n_table_phases * bundle
    for phase in range(n_phases):
        own = load_bundle(table, at + BUNDLE * phase)
        if n_table_phases == n_phases:
            for part in range(8):
                store(out, FOUR_SUMS * phase + part * LANES, own[1] if part % 2 else own[0])
            continue
        # The images of theta at -theta, 1/2 - theta and 1/2 + theta, which flip the sign of Y, of X, and of both.
        y_flipped = load_bundle(table, at + BUNDLE * (n_table_phases - 1 - phase))
        x_flipped = load_bundle(table, at + BUNDLE * (half_orbit - 1 - phase))
        both_flipped = load_bundle(table, at + BUNDLE * (half_orbit + phase))
        for part in range(2):
            even_in_y = own[part] + y_flipped[part]
            even_in_y_flipped = x_flipped[part] + both_flipped[part]
            odd_in_y = own[part] - y_flipped[part]
            odd_in_y_flipped = x_flipped[part] - both_flipped[part]
            to = FOUR_SUMS * phase + part * LANES
            store(out, to, even_in_y + even_in_y_flipped)
            store(out, to + BUNDLE, odd_in_y + odd_in_y_flipped)
            store(out, to + 2 * BUNDLE, even_in_y - even_in_y_flipped)
            store(out, to + 3 * BUNDLE, odd_in_y - odd_in_y_flipped)


@inline
def _fill_along_x(steps: NDArray, n_triples: int, n_phases: int, out: NDArray) -> None:
    """Store cos X and sin X of every x node, in the shape (triples of nodes, 2, phases, 3, 8)."""
    sines_after = _X_AT_ONCE * LANES * n_phases
    for i in range(_X_AT_ONCE * n_triples):
        at = 2 * sines_after * (i // _X_AT_ONCE) + LANES * (i % _X_AT_ONCE)
        for phase in range(n_phases):
            cosine, sine = _next_factor(steps, _RECORD * phase, i)
            store(out, at + _X_AT_ONCE * LANES * phase, cosine)
            store(out, at + _X_AT_ONCE * LANES * phase + sines_after, sine)


@inline
def _fill_along_y(steps: NDArray, j: int, coefficients: NDArray, n_phases: int, out: NDArray) -> None:
    """Store the coefficients, each times the cos Y or sin Y that its sum has at y node j."""
    for phase in range(n_phases):
        cosine, sine = _next_factor(steps, _RECORD * (n_phases + phase), j)
        for at in range(FOUR_SUMS * phase, FOUR_SUMS * (phase + 1), _TWO_SUMS):
            store(out, at, cosine * load(coefficients, at))
            store(out, at + LANES, cosine * load(coefficients, at + LANES))
            store(out, at + 2 * LANES, sine * load(coefficients, at + 2 * LANES))
            store(out, at + 3 * LANES, sine * load(coefficients, at + 3 * LANES))


@inline
def _add_to_three(sums: tuple, factors: tuple, value: Vector) -> tuple[Vector, Vector, Vector]:
    return fma(factors[0], value, sums[0]), fma(factors[1], value, sums[1]), fma(factors[2], value, sums[2])


@inline
def _sum_phases(along_x: NDArray, x_at: int, along_y: NDArray, y_at: int, n_phases: int) -> tuple:
    """Two of the four sums, for three x nodes. The result is indexed by the sums' four parts, and then by the node."""
    cos_y_real = cos_y_imaginary = sin_y_real = sin_y_imaginary = (splat(0), splat(0), splat(0))
    for _ in range(n_phases):
        factors = load(along_x, x_at), load(along_x, x_at + LANES), load(along_x, x_at + 2 * LANES)
        cos_y_real = _add_to_three(cos_y_real, factors, load(along_y, y_at))
        cos_y_imaginary = _add_to_three(cos_y_imaginary, factors, load(along_y, y_at + LANES))
        sin_y_real = _add_to_three(sin_y_real, factors, load(along_y, y_at + 2 * LANES))
        sin_y_imaginary = _add_to_three(sin_y_imaginary, factors, load(along_y, y_at + 3 * LANES))
        x_at += _X_AT_ONCE * LANES
        y_at += FOUR_SUMS
    return cos_y_real, cos_y_imaginary, sin_y_real, sin_y_imaginary


@inline
def _store_sums(sums: tuple, node: int, cube: NDArray, at: int) -> None:
    """Store one node's share of what `_sum_phases` returned."""
    # The next y node's cache lines come from main memory while its sums are being made.
    next_y_at = at + 4 * cube.shape[3]
    prefetch(cube, next_y_at)
    prefetch(cube, next_y_at + BUNDLE)
    for part in range(4):
        store(cube, at + part * LANES, sums[part][node])


@kernel
def sum_over_phases(table: NDArray, bundles: NDArray, slopes: NDArray, sines: NDArray, cube: NDArray) -> None:
    """Make the four sums for one ring's lags, at every pair of |x| and |y|.

    Parameters
    ----------
    table, bundles
        The ring's C, and the numbers of its bundles of lags.
    slopes, sines
        `ring_slopes`, and `lag_sines` times the sub-band's central frequency, so that their product is in cycles.
    cube
        Gets the sums. The memory of each four nodes starts with them, in the shape (bundles of lags, 4, 2, 8).
    """
    n_phases = slopes.shape[0]
    n_x, n_y = cube.shape[:2]
    x_stride = cube[0].size
    y_stride = 4 * cube.shape[3]
    n_triples = -(-n_x // _X_AT_ONCE)
    triple_factors = _X_AT_ONCE * LANES * n_phases
    steps = aligned(2 * _RECORD * n_phases)
    coefficients = aligned(FOUR_SUMS * n_phases)
    along_y = aligned(FOUR_SUMS * n_phases)
    along_x = aligned(2 * triple_factors * n_triples)
    for number in range(bundles.size):
        _fill_steps(slopes, sines, bundles[number] * LANES, steps)
        _fill_coefficients(table, number, n_phases, coefficients)
        _fill_along_x(steps, n_triples, n_phases, along_x)
        for j in range(n_y):
            _fill_along_y(steps, j, coefficients, n_phases, along_y)
            # Each triple of x nodes takes two turns: one for the sums with cos X, and one for those with sin X.
            for turn in range(2 * n_triples):
                i = _X_AT_ONCE * (turn // 2)
                half = _TWO_SUMS * (turn % 2)
                sums = _sum_phases(along_x, turn * triple_factors, along_y, half, n_phases)
                at = i * x_stride + j * y_stride + FOUR_SUMS * bundles[number] + half
                _store_sums(sums, 0, cube, at)
                if i + 1 < n_x:
                    _store_sums(sums, 1, cube, at + x_stride)
                if i + 2 < n_x:
                    _store_sums(sums, 2, cube, at + 2 * x_stride)
