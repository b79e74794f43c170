"""Each detector's own sum2F at a few templates, straight from an anchor's spectra.

log10BSGL needs them only where the network's is high. In quiet data that is a few thousand templates of a tile, which
cost far less this way than a fold and a cube for each detector.
"""

from collections.abc import Callable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.engines.fast.anchor import SpectrumGrid, sinc_weights
from bwdask.engines.fast.delays import in_phases
from bwdask.engines.fast.layout import NOMINAL_COST, Layout
from bwdask.kernels.compiling import inline, kernel
from bwdask.kernels.fft import fast_length
from bwdask.kernels.simd import LANES, fma, lane, load, load_complex, load_splat, splat, sum_pairs, times
from bwdask.toplist.tally import Tally

# Nanoseconds for one sideband of one template, in one segment and detector; fixed like `NOMINAL_COST`.
_SIDEBAND_COST = 1.6
# The first round takes this many more templates than can enter the toplist, and this many for each slot's peak.
_SPARE_SHARE, _A_SLOT = 1.2, 8


class Probes(NamedTuple):
    """Templates as sums over the anchor's sidebands: Z(f) = sum over n of c_n Z_anchor(f - n / P).

    `series`, shape (templates, sidebands, 2), has c from n = -`reaches` on. Each template's frequency comes from
    the eight that start at its `firsts`, with its `weights`.
    """

    series: NDArray
    reaches: NDArray
    firsts: NDArray
    weights: NDArray

    @classmethod
    def of(cls, layout: Layout, grid: SpectrumGrid, harmonics: NDArray, steps: NDArray, freq: NDArray) -> "Probes":
        """`steps`, shape (2, templates), is their x and y in steps between nodes."""
        reaches = np.ceil(layout.reach(np.hypot(*steps) * layout.node_step)).astype(np.int64)
        count, widest = fast_length(2 * reaches.max() + 1, 4), reaches.max()
        delays = steps.T @ in_phases(harmonics, np.arange(count) / count).real.sum(axis=1).T
        angles = (-2 * np.pi * freq[:, None] * delays).astype(np.float32)
        series = np.fft.fft(np.cos(angles) + 1j * np.sin(angles), norm="forward").astype(np.complex64)
        series = np.take_along_axis(series, np.arange(2 * widest + 1) - reaches[:, None], axis=1)
        places, table = (freq - grid.first) * grid.duration, sinc_weights()[:, ::2]
        weights = np.ascontiguousarray(table[(places % 1 * len(table)).astype(int)])
        return cls(
            np.ascontiguousarray(series)[..., None].view(np.float32), reaches, places.astype(np.int64) - 3, weights
        )


@inline
def _power(real: tuple, imaginary: tuple, weights: tuple) -> float:
    """From the sums with the real and with the imaginary parts of c."""
    one, two = times((real[0] - imaginary[1], real[1] + imaginary[0]), weights)
    one, two = sum_pairs(one), sum_pairs(two)
    return (lane(one, 0) + lane(one, 1)) ** 2 + (lane(two, 0) + lane(two, 1)) ** 2


@inline
def _onto(total: tuple, weight: object, value: tuple) -> tuple:
    return fma(weight, value[0], total[0]), fma(weight, value[1], total[1])


@kernel
def _add_segment(spectra: NDArray, spacing: int, probes: Probes, ramp: NDArray, sums: NDArray) -> None:
    """Add one detector's 2F. `ramp` turns eight frequencies so that the segment lies about time 0."""
    (series, reaches, firsts, weights), row, turn = probes, spectra.shape[2], load_complex(ramp, 0, LANES)
    for probe in range(reaches.size):
        u = u_imaginary = v = v_imaginary = (splat(0), splat(0))
        at, place = firsts[probe] + reaches[probe] * spacing, 2 * probe * series.shape[1]
        for _ in range(2 * reaches[probe] + 1):
            real, imaginary = load_splat(series, place), load_splat(series, place + 1)
            first, second = load_complex(spectra, at, row), load_complex(spectra, at + 2 * row, row)
            u, u_imaginary = _onto(u, real, first), _onto(u_imaginary, imaginary, first)
            v, v_imaginary = _onto(v, real, second), _onto(v_imaginary, imaginary, second)
            at, place = at - spacing, place + 2
        taps = load(weights, LANES * probe)
        own = turn[0] * taps, turn[1] * taps
        sums[probe] += _power(u, u_imaginary, own) + _power(v, v_imaginary, own)


def detector_sums(layout: Layout, spectra: NDArray, middles: NDArray, probes: Probes) -> NDArray:
    """From shape (detectors, segments, 2, 2, bins) to (templates, detectors). `middles` are in s after the epoch."""
    sums = np.zeros((len(spectra), probes.reaches.size))
    angles = 2 * np.pi * np.outer(middles / layout.duration % 1, np.arange(LANES))
    ramps = np.hstack([np.cos(angles), np.sin(angles)]).astype(np.float32)
    for own, total in zip(spectra, sums, strict=True):
        for segment, ramp in zip(own, ramps, strict=True):
            _add_segment(segment, layout.spacing, probes, ramp, total)
    return sums.T


def _both_costs(layout: Layout, entering: Any) -> tuple[Any, float]:
    """Nanoseconds for the probes that so many new entries of the toplist need, and for the detectors' own cubes."""
    setting, costs = layout.setting, {stage: NOMINAL_COST[stage] * amount for stage, amount in layout.work().items()}
    sidebands = 2 * layout.reach(0.6 * layout.radius) + 10
    each = _SIDEBAND_COST * sidebands * (setting.n_segments * (setting.channels - 1) + 15)
    probes = (_SPARE_SHARE * entering + 100) * (each if layout.can_keep_spectra else np.inf)
    return probes, (setting.channels - 1) * (layout.cost - costs["anchor"] - costs["scan"])


def is_worth_scouting(layout: Layout, entering: float) -> bool:
    probes, cubes = _both_costs(layout, entering)
    return bool(probes < cubes)


def detectors_cost(layout: Layout, entering: NDArray) -> NDArray:
    """Nanoseconds that the detectors add to each of some patches, in quiet data."""
    return np.minimum(*_both_costs(layout, entering))


def scout_for(tally: Tally) -> Tally:
    """A tally by sum2F, for the templates that may count in one by log10BSGL."""
    return Tally(tally.ranking.by_score(), 2 * tally.size + 500, least=tally.least_score)


def _most_promising(tally: Tally, entries: NDArray) -> NDArray:
    """Which of some entries, loudest first, count if no detector is loud by itself; with a few to spare."""
    needs = tally.ranking.screening_bound(tally.toplist["rank"]).score
    ahead = np.arange(len(entries)) + np.searchsorted(-needs, -entries["score"])
    slots = tally.slots.of(entries)
    order = np.argsort(slots, kind="stable")
    in_slot = np.empty_like(order)
    in_slot[order] = np.arange(order.size) - np.searchsorted(slots[order], slots[order])
    return (ahead < _SPARE_SHARE * tally.size + 20) | ((entries["score"] >= tally.least_peak) & (in_slot < _A_SLOT))


def settle(tally: Tally, scout: Tally, own_sums: Callable[[NDArray], NDArray]) -> bool:
    """Offer the tally those of the scout's entries that count, with their `own_sums`.

    Returns False, and leaves the tally alone, if that does not settle it: near a line or a loud signal, templates
    far down in sum2F count too.
    """
    trial, left = copy(tally), scout.toplist
    offers: list[tuple[NDArray, NDArray]] = []
    while len(left := left[trial.may_count(left)]):
        chosen = _most_promising(trial, left) if not offers else np.ones(len(left), bool)
        offers.append((left[chosen], np.column_stack([left["score"][chosen], own_sums(left[chosen])])))
        trial.offer(*offers[-1])
        left = left[~chosen]
    if len(scout.toplist) == scout.size and scout.toplist["score"][-1] >= trial.least_score:
        return False
    for offer in offers:
        tally.offer(*offer)
    tally.histogram += scout.histogram
    return True
