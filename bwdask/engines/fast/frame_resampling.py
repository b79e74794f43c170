"""Resampling from a frame to an anchor near it: z(tau) of equation (3) in docs/method.md, for one orbit from another.

The exact time and phase are worked out at every eighth sample, called a knot, and are straight between the knots.
"""

from functools import cache
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.anchor import POINT_BITS, TAPS_BEFORE, sinc_weights, split_position
from bwdask.kernels.butterflies import BUNDLE, load_bundle, store_bundle
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.simd import (
    LANES,
    Vector,
    aligned,
    cos_sin,
    fma,
    load,
    lower_halves,
    plus,
    splat,
    times,
    transpose_halves,
    upper_halves,
)
from bwdask.physics.orbit import Orbit

# The largest phase error (rad) between the entries of a table of delays: a choice, far below `PHASE_TOLERANCE`.
_TABLE_ERROR = 0.002
# A frame's samples have this many zeros at each end, which is more than a knot's eight samples and their taps reach.
PADDING = 32
# A frame's sample has the real and imaginary parts of both polarisations.
_SAMPLE_FLOATS = 4
_RAMP = np.arange(LANES, dtype=np.float32)


class DelayTable(NamedTuple):
    """An orbit's delays (s) at evenly spaced times, from the epoch to exactly one `period` (s) later."""

    values: NDArray
    period: float

    @classmethod
    def of(cls, orbit: Orbit, freq: float, epoch: int, by_arrival: bool) -> "DelayTable":
        """A table that is fine enough for a wave of `freq` Hz. Its times are those of arrival, or else of emission."""
        # A straight line over a step h errs by h^2 / 8 times the second derivative.
        n_steps = ceil(2 * pi * sqrt(2 * pi * freq * orbit.asini * orbit.sharpness**3 / (8 * _TABLE_ERROR))) + 1
        times = np.arange(n_steps + 1) * orbit.period / n_steps
        if by_arrival:
            return cls(times - orbit.emission_time(times, epoch)[0], orbit.period)
        return cls(orbit.delay_at_emission(times, epoch), orbit.period)


class Sampling(NamedTuple):
    """Samples `step` s apart in the emission time of an orbit with these `delays`.

    They are heterodyned by `carrier` Hz, and by `fdot` Hz/s.
    """

    delays: DelayTable
    step: float
    carrier: float
    fdot: float


@cache
def tap_weights() -> NDArray:
    """`sinc_weights`, with each weight repeated for the four floats of a sample."""
    return np.repeat(sinc_weights(), _SAMPLE_FLOATS, axis=1)


@inline
def _delay_at(table: DelayTable, time: float) -> float:
    """Interpolate a table linearly, at a time (s) after the epoch."""
    orbits = time * (1 / table.period)
    # The millionth keeps a rounding error from reaching past the table's end.
    position = (orbits - np.floor(orbits)) * (table.values.size - 1.000001)
    before = table.values[np.uint64(position)]
    after = table.values[np.uint64(position) + np.uint64(1)]
    return before + (position - np.floor(position)) * (after - before)


@inline
def _knot(frame: Sampling, anchor: Sampling, epoch_age: float, sample: int) -> tuple[float, float]:
    """The position of one of the anchor's samples among the frame's, and the phase (cycles) to turn it by."""
    anchor_time = sample * anchor.step
    arrival = anchor_time + _delay_at(anchor.delays, anchor_time)
    frame_time = arrival - _delay_at(frame.delays, arrival)
    drift = (frame.fdot * (frame_time + epoch_age) ** 2 - anchor.fdot * (anchor_time + epoch_age) ** 2) / 2
    return frame_time * (1 / frame.step), frame.carrier * frame_time - anchor.carrier * anchor_time + drift


@inline
def _weigh_taps(samples: NDArray, weights: NDArray, first_tap: int) -> Vector:
    """Interpolate one sample, from its first tap's fixed-point position. It is the sum of the result's two halves."""
    sample, fraction = split_position(first_tap)
    at = _SAMPLE_FLOATS * sample
    weights_at = _SAMPLE_FLOATS * LANES * fraction
    total = load(samples, at) * load(weights, weights_at)
    total = fma(load(samples, at + LANES), load(weights, weights_at + LANES), total)
    total = fma(load(samples, at + 2 * LANES), load(weights, weights_at + 2 * LANES), total)
    return fma(load(samples, at + 3 * LANES), load(weights, weights_at + 3 * LANES), total)


@inline
def _interpolate_two(samples: NDArray, weights: NDArray, first_tap: int, apart: int) -> Vector:
    """Two interpolated samples, whose fixed-point positions lie `apart`; one in each half of the result."""
    earlier = _weigh_taps(samples, weights, first_tap)
    later = _weigh_taps(samples, weights, first_tap + apart)
    return lower_halves(earlier, later) + upper_halves(earlier, later)


@kernel
def resample_frame(
    samples: NDArray,
    first: int,
    weights: NDArray,
    frame: Sampling,
    anchor: Sampling,
    epoch_age: float,
    gain: float,
    out: NDArray,
) -> None:
    """Interpolate a frame's samples to an anchor's times, and add them to `out`.

    Parameters
    ----------
    samples
        The frame's, shape (samples, 4). They start with sample number `first`, counted from the epoch.
    weights
        `tap_weights()`.
    epoch_age
        The seconds from the reference time of fdot to the epoch.
    gain
        A factor for every sample.
    out
        A row of bundles for each polarisation. The anchor's samples wrap around the rows.
    """
    row_size = out.shape[1]
    ratio = frame.step / anchor.step
    # Guess which of the anchor's samples meets the frame's first, and correct the guess by how far it misses.
    guess_position, _ = _knot(frame, anchor, epoch_age, int(first * ratio))
    first_knot = int((2 * first - guess_position) * ratio) // LANES
    n_knots = int(len(samples) * ratio) // LANES + 1

    # Three short loops: each has a long chain of steps, and the CPU overlaps only a few hundred instructions.
    positions = np.empty(n_knots + 1)
    cycles = np.empty(n_knots + 1)
    for knot in range(n_knots + 1):
        positions[knot], cycles[knot] = _knot(frame, anchor, epoch_age, LANES * (first_knot + knot))

    phasors = aligned(BUNDLE * n_knots)
    ramp = load(_RAMP, 0)
    for knot in range(n_knots):
        cycles_per_sample = (cycles[knot + 1] - cycles[knot]) / LANES
        phase = cycles[knot] - np.floor(cycles[knot])
        cosine, sine = cos_sin(fma(ramp, splat(cycles_per_sample), splat(phase)))
        store_bundle(phasors, BUNDLE * knot, (cosine * splat(gain), sine * splat(gain)))

    at = BUNDLE * first_knot % row_size
    for knot in range(n_knots):
        position = positions[knot] - first
        next_position = positions[knot + 1] - first
        if position >= TAPS_BEFORE and next_position < len(samples) - (LANES - TAPS_BEFORE):
            first_tap = int((position - TAPS_BEFORE) * 2**POINT_BITS)
            tap_step = int((next_position - position) * (2**POINT_BITS // LANES))
            # From eight samples of four floats to four vectors: each polarisation's real and imaginary parts.
            parts = transpose_halves(
                _interpolate_two(samples, weights, first_tap, 4 * tap_step),
                _interpolate_two(samples, weights, first_tap + tap_step, 4 * tap_step),
                _interpolate_two(samples, weights, first_tap + 2 * tap_step, 4 * tap_step),
                _interpolate_two(samples, weights, first_tap + 3 * tap_step, 4 * tap_step),
            )
            phasor = load_bundle(phasors, BUNDLE * knot)
            store_bundle(out, at, plus(load_bundle(out, at), times(parts[:2], phasor)))
            store_bundle(out, row_size + at, plus(load_bundle(out, row_size + at), times(parts[2:], phasor)))
        at = at + BUNDLE if at + BUNDLE < row_size else 0
