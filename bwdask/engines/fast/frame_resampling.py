"""From the samples of a frame to those of an anchor near it, eight at a time."""

from functools import cache
from math import ceil, pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.anchor import sinc_weights
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import BUNDLE
from bwdask.kernels.simd import (
    LANES,
    aligned,
    cos_sin,
    fma,
    load,
    load_complex,
    lower_halves,
    plus,
    splat,
    store_complex,
    times,
    transpose_halves,
    upper_halves,
)
from bwdask.physics.orbit import Orbit

# The largest phase error (rad) of a table of delays, between its entries.
_TABLE_ERROR = 0.002
# A frame's samples have this many zeros at each end, beyond the reach of eight of an anchor's and their taps.
PADDING = 32
_RAMP = np.arange(LANES, dtype=np.float32)


class Delays(NamedTuple):
    """An orbit's delays (s), evenly spaced through a period from the epoch, and then the first again."""

    values: NDArray
    period: float

    @classmethod
    def of(cls, orbit: Orbit, freq: float, epoch: int, by_arrival: bool) -> "Delays":
        """For times of emission, or of arrival."""
        count = ceil(2 * pi * sqrt(2 * pi * freq * orbit.asini * orbit.sharpness**3 / (8 * _TABLE_ERROR))) + 1
        when = np.arange(count + 1) * orbit.period / count
        values = when - orbit.emission_time(when, epoch)[0] if by_arrival else orbit.delay_at_emission(when, epoch)
        return cls(values, orbit.period)


class Clock(NamedTuple):
    """Samples `step` s apart in an orbit's time of emission, heterodyned by `carrier` Hz and by `fdot`."""

    delays: Delays
    step: float
    carrier: float
    fdot: float


@cache
def tap_weights() -> NDArray:
    return np.repeat(sinc_weights()[:, ::2], 4, axis=1)


@inline
def _delay(delays: Delays, time: float) -> float:
    turns = time * (1 / delays.period)
    place = (turns - np.floor(turns)) * (delays.values.size - 1.000001)
    before, after = delays.values[np.uint64(place)], delays.values[np.uint64(place) + np.uint64(1)]
    return before + (place - np.floor(place)) * (after - before)


@inline
def _knot(frame: Clock, anchor: Clock, lead: float, sample: int) -> tuple[float, float]:
    """Where an anchor's sample lies among the frame's, and the phase (cycles) to put in there."""
    emitted = sample * anchor.step
    arrival = emitted + _delay(anchor.delays, emitted)
    framed = arrival - _delay(frame.delays, arrival)
    drift = (frame.fdot * (framed + lead) ** 2 - anchor.fdot * (emitted + lead) ** 2) / 2
    return framed * (1 / frame.step), frame.carrier * framed - anchor.carrier * emitted + drift


@inline
def _taps(samples: NDArray, weights: NDArray, fixed: int) -> Any:
    """Both polarisations at one place, as pairs of floats: the sum of the two halves of this vector."""
    tap, row = 4 * (fixed >> 32), 4 * LANES * ((fixed >> 24) & 255)
    near = fma(load(samples, tap + LANES), load(weights, row + LANES), load(samples, tap) * load(weights, row))
    far = fma(load(samples, tap + 2 * LANES), load(weights, row + 2 * LANES), near)
    return fma(load(samples, tap + 3 * LANES), load(weights, row + 3 * LANES), far)


@inline
def _two_places(samples: NDArray, weights: NDArray, fixed: int, apart: int) -> Any:
    one, other = _taps(samples, weights, fixed), _taps(samples, weights, fixed + apart)
    return lower_halves(one, other) + upper_halves(one, other)


@kernel
def resample_frame(
    samples: NDArray, first: int, weights: NDArray, frame: Clock, anchor: Clock, lead: float, gain: float, out: NDArray
) -> None:
    """Add a frame's `samples`, at an anchor's times, around the two rows of bundles of `out`.

    The samples have shape (count, 4), and start with the frame's number `first`. The epoch is `lead` s after the
    reference time of fdot. The times and the phase are straight over each eight samples.
    """
    size, ramp, scale, ratio = out.shape[1], load(_RAMP, 0), splat(gain), frame.step / anchor.step
    start = int((2 * first - _knot(frame, anchor, lead, int(first * ratio))[0]) * ratio) // LANES
    # Short loops, since each has a long chain of steps, and the CPU overlaps only a few hundred instructions.
    count = int(len(samples) * ratio) // LANES + 1
    places, cycles, turns = np.empty(count + 1), np.empty(count + 1), aligned(BUNDLE * count)
    for knot in range(count + 1):
        places[knot], cycles[knot] = _knot(frame, anchor, lead, LANES * (start + knot))
    for knot in range(count):
        rate, phase = (cycles[knot + 1] - cycles[knot]) / LANES, cycles[knot] - np.floor(cycles[knot])
        cosine, sine = cos_sin(fma(ramp, splat(rate), splat(phase)))
        store_complex(turns, BUNDLE * knot, LANES, (cosine * scale, sine * scale))
    at = BUNDLE * start % size
    for knot in range(count):
        place, next_place = places[knot] - first, places[knot + 1] - first
        if place >= 3 and next_place < len(samples) - 5:
            fixed, advance = int((place - 3) * 2**32), int((next_place - place) * 2**29)
            parts = transpose_halves(
                _two_places(samples, weights, fixed, 4 * advance),
                _two_places(samples, weights, fixed + advance, 4 * advance),
                _two_places(samples, weights, fixed + 2 * advance, 4 * advance),
                _two_places(samples, weights, fixed + 3 * advance, 4 * advance),
            )
            turn = load_complex(turns, BUNDLE * knot, LANES)
            store_complex(out, at, LANES, plus(load_complex(out, at, LANES), times(parts[:2], turn)))
            store_complex(out, size + at, LANES, plus(load_complex(out, size + at, LANES), times(parts[2:], turn)))
        at = at + BUNDLE if at + BUNDLE < size else 0
