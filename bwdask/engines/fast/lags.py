"""Stage 4: one block of the folded products, as tables of orbital phase and lag: equation (6) of docs/method.md.

Where a lag is near a whole number of orbits, all nodes see nearly the same delay, and few phases are enough. The lags
that need the same number form a ring.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.layout import Layout
from bwdask.engines.fast.scratch import Scratch, odd_lines
from bwdask.kernels.compiling import kernel
from bwdask.kernels.fft import BUNDLE, Plan, plan, plan_lanes, transform, transform_lanes
from bwdask.kernels.simd import (
    LANES,
    aligned,
    load,
    load_complex,
    load_splat,
    prefetch,
    reverse,
    splat,
    store_complex,
    times,
)

_rows, _table = Scratch(), Scratch()


class Ring(NamedTuple):
    """`groups` of eight lags, with `phases` that are evenly spaced, in orbits after the epoch.

    `turns`, shape (harmonics, 2), takes each harmonic that they resolve to the first phase, and divides by their count.
    """

    groups: NDArray
    phases: NDArray
    turns: NDArray


def make_rings(layout: Layout, ascending: float) -> list[Ring]:
    """Each has its phases in mirror images about the `ascending` node's."""
    rings, counts = [], layout.phase_counts()
    for count in np.unique(counts).tolist():
        phases = ascending + (np.arange(count) + 0.5) / count
        turns = np.exp(2j * np.pi * phases[0] * np.arange(min(layout.sidebands, (count + 1) // 2))) / count
        rings.append(Ring(np.flatnonzero(counts == count), phases, turns.astype(np.complex64)[:, None].view("f4")))
    return rings


@kernel
def _by_lag(products: NDArray, first: int, spacing: int, window: NDArray, fourier: Plan, out: NDArray) -> None:
    """The integral over frequency, for each sideband's products centred between their two frequencies.

    `out` has shape (sidebands, 2, more than the window's length), and repeats lag 0 after the last.
    """
    count, stride, row, flat = window.size, BUNDLE * products.shape[1], out.shape[2], out.reshape(-1)
    line, bundles = aligned(2 * (count + LANES)), aligned(2 * count)
    for sideband in range(out.shape[0]):
        group, place = divmod(first - sideband * spacing // 2, LANES)
        at = group * stride + BUNDLE * sideband
        for j in range(0, count + LANES, LANES):
            prefetch(products, at + 12 * stride)
            store_complex(line, j, count + LANES, load_complex(products, at, LANES))
            at += stride
        for j in range(0, count, LANES):
            (real, imaginary), weight = load_complex(line, place + j, count + LANES), load(window, j)
            store_complex(bundles, 2 * j, LANES, (imaginary * weight, real * weight))
        transform(bundles, fourier, flat, (2 * sideband + 1) * row, 2 * sideband * row)
        out[sideband, 0, count], out[sideband, 1, count] = out[sideband, 0, 0], out[sideband, 1, 0]


@kernel
def _by_phase(rows: NDArray, samples: int, odd: NDArray, ring: Ring, fourier: Plan, out: NDArray) -> None:
    """The sum over harmonics d. A negative d is the conjugate of the positive one, at the opposite lag."""
    (groups, _, turns), (passes, twiddles, places, _) = ring, fourier
    count, row, zero = places.size, rows.shape[2], splat(0)
    bundles = aligned(BUNDLE * count)
    for number in range(groups.size):
        lag = LANES * groups[number]
        for d in range(len(turns), count + 1 - len(turns)):
            store_complex(bundles, BUNDLE * d, LANES, (zero, zero))
        for d in range(len(turns)):
            turn, half = (load_splat(turns, 2 * d), load_splat(turns, 2 * d + 1)), odd[d % 2]
            factor = load_complex(half, lag, half.shape[1])
            real, imaginary = times(load_complex(rows, 2 * d * row + samples - lag - LANES + 1, row), turn)
            store_complex(bundles, BUNDLE * d, LANES, times((reverse(real), zero - reverse(imaginary)), factor))
            positive = times(times(load_complex(rows, 2 * d * row + lag, row), turn), factor)
            store_complex(bundles, BUNDLE * (count - d if d else 0), LANES, positive)
        transform_lanes(bundles, passes, twiddles)
        for phase in range(count):
            store_complex(out, BUNDLE * (number * count + phase), LANES, load_complex(bundles, places[phase], LANES))


class LagTransform:
    def __init__(self, layout: Layout, rings: list[Ring]) -> None:
        self._layout, self._rings, count = layout, rings, layout.blocks.samples
        samples = np.arange(count)
        fade = np.clip(np.minimum(samples + 1, count - samples) / (layout.taper * layout.duration), 0, 1)
        self._window = (np.sin(np.pi / 2 * fade) ** 2 / count).astype(np.float32)
        # An odd separation centres its products half a sample higher.
        angles = np.pi / count * np.outer([0, layout.spacing % 2], np.arange(layout.lags))
        self._odd = np.stack([np.cos(angles), np.sin(angles)], axis=1).astype(np.float32)

    def __call__(self, products: NDArray, start: int) -> Iterator[NDArray]:
        """Each ring's table in turn, shape (groups, phases, 2, 8), for the block from the sample `start` on."""
        layout, samples = self._layout, self._window.size
        rows = _rows(max(len(ring.turns) for ring in self._rings), 2, odd_lines(samples + 1))
        _by_lag(products, start, layout.spacing, self._window, plan(samples), rows)
        for ring in self._rings:
            table = _table(ring.groups.size, ring.phases.size, 2, LANES)
            _by_phase(rows, samples, self._odd, ring, plan_lanes(ring.phases.size), table)
            yield table
