"""The split of a sheet into patches: the cheapest split that meets the error bounds and fits in memory."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise, product
from math import ceil, cos, hypot, pi, sin
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.cost import patch_cost, patch_memory
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Layout, Setting
from bwdask.physics.orbit import Orbit

# A patch's share of a worker's memory, in bytes: a choice.
_PATCH_MEMORY = 450e6
# The most orbital phase (rad) on each side of the anchor. The error bounds assume a small angle.
_WIDEST_HALF_PHASE = 1.0
# The half-sizes (rad) of patch that are tried along each side: from 400 down to 0.3, a factor sqrt(2) apart.
_HALF_SIZES = 400 / np.sqrt(2) ** np.arange(22)


class Splits(NamedTuple):
    """The numbers of equal parts into which a sheet's ranges are cut. With 0, each value gets a part to itself."""

    asini: int
    tasc: int


_WHOLE = Splits(1, 1)
_SINGLE_ORBITS = Splits(0, 0)


def offsets_from(anchor: Orbit, asini: NDArray, tasc: NDArray) -> NDArray:
    """The x and y of some orbits in light-seconds, shape (2, orbits). Multiply by 2 pi f for radians."""
    phase = anchor.omega * (tasc - anchor.tasc)
    return np.array([asini * np.cos(phase) - anchor.asini, asini * np.sin(phase)])


def anchor_of(patch: Sheet) -> Orbit:
    """The orbit in the middle of a patch."""
    middle_tasc = float(patch.tasc.min() + patch.tasc.max()) / 2
    origin = Orbit(0.0, patch.period, middle_tasc, patch.kappa, patch.eta)
    x, _ = offsets_from(origin, patch.asini, patch.tasc)
    return replace(origin, asini=float(x.min() + x.max()) / 2)


class _Outline(NamedTuple):
    """All that a sheet's split depends on. Unlike a sheet, it can be the key of a cache.

    `phase_range` is that of its tasc, in radians of orbital phase, and `width` that of its frequencies, in Hz.
    """

    setting: Setting
    period: float
    eccentricity: float
    dfreq: float
    lowest_asini: float
    highest_asini: float
    phase_range: float
    width: float
    n_asini: int
    n_rows: int

    @classmethod
    def of(cls, setting: Setting, sheet: Sheet) -> "_Outline":
        return cls(
            setting=setting,
            period=sheet.period,
            eccentricity=hypot(sheet.kappa, sheet.eta),
            dfreq=sheet.dfreq,
            lowest_asini=float(sheet.asini[0]),
            highest_asini=float(sheet.asini[-1]),
            phase_range=float(np.ptp(sheet.tasc) * 2 * pi / sheet.period),
            width=float(np.ptp(sheet.band)),
            n_asini=int(np.count_nonzero(np.diff(sheet.asini))) + 1,
            n_rows=len(sheet),
        )

    def half_phase(self, splits: Splits) -> float:
        """The orbital phase (rad) on each side of a patch's anchor."""
        return self.phase_range / (2 * splits.tasc) if splits.tasc else 0.0

    def layout(self, splits: Splits) -> Layout:
        """The layout of the largest patch, which is at the highest asini."""
        wavenumber = 2 * pi * (self.setting.freq + self.dfreq)
        half_asini = (self.highest_asini - self.lowest_asini) / (2 * splits.asini) if splits.asini else 0.0
        half_phase = self.half_phase(splits)
        half_x = wavenumber * (half_asini + self.highest_asini * (1 - cos(half_phase)) / 2)
        half_y = wavenumber * self.highest_asini * sin(min(half_phase, pi / 2))
        # The orbits of a single asini curve away from the y axis, but often too little to need nodes in x.
        if not half_asini and half_x <= PHASE_TOLERANCE:
            half_x = 0.0
        speed = 2 * pi * self.highest_asini / self.period
        return Layout(self.setting, self.period, self.eccentricity, speed, self.width, half_x, half_y)

    def n_patches(self, splits: Splits) -> float:
        return (splits.asini or self.n_asini) * (splits.tasc or self.n_rows / self.n_asini)


def lay_out(setting: Setting, patch: Sheet) -> Layout:
    """The layout of one patch."""
    return _Outline.of(setting, patch).layout(_WHOLE)


def _part_counts(half_size: float, n_values: int) -> list[int]:
    """The numbers of parts that are worth trying for a side of a sheet, which has `n_values` over 2 `half_size` rad."""
    counts = {max(1, ceil(half_size / part_size)) for part_size in _HALF_SIZES}
    return [0, *sorted(count for count in counts if 2 * count <= n_values)]


@lru_cache(maxsize=8)
def _cheapest_splits(outline: _Outline) -> Splits:
    whole = outline.layout(_WHOLE)
    asini_counts = _part_counts(whole.half_x, outline.n_asini)
    # The lattice staggers the rows of neighbouring asini, so there are more values of tasc than rows at one asini.
    tasc_counts = _part_counts(whole.half_y, 2 * ceil(outline.n_rows / outline.n_asini))
    options = [Splits(*counts) for counts in product(asini_counts, tasc_counts)]

    # One orbit at a time involves no approximation, so there is always an answer.
    best = _SINGLE_ORBITS
    best_cost = patch_cost(outline.layout(best)) * outline.n_rows
    least_patch_cost = best_cost / outline.n_rows
    for splits in sorted(options, key=outline.n_patches):
        n_patches = outline.n_patches(splits)
        if n_patches * least_patch_cost >= best_cost:
            break
        layout = outline.layout(splits)
        half_phase = outline.half_phase(splits)
        is_accurate = half_phase <= _WIDEST_HALF_PHASE and layout.phase_error(half_phase) <= PHASE_TOLERANCE
        if not is_accurate or patch_memory(layout) > _PATCH_MEMORY:
            continue
        cost = patch_cost(layout) * n_patches
        if cost < best_cost:
            best = splits
            best_cost = cost
    return best


def choose_splits(setting: Setting, sheet: Sheet) -> tuple[Splits, Layout, float]:
    """The cheapest split of a sheet that meets the bounds, its largest patch's layout, and the number of patches."""
    outline = _Outline.of(setting, sheet)
    splits = _cheapest_splits(outline)
    return splits, outline.layout(splits), outline.n_patches(splits)


def _part_labels(values: NDArray, n_parts: int) -> NDArray:
    """A label for each value that says which part of their range it is in."""
    if not n_parts:
        return values
    fraction = (values - values.min()) / (np.ptp(values) or 1)
    return np.minimum((fraction * n_parts).astype(int), n_parts - 1)


def patches(setting: Setting, sheet: Sheet) -> Iterator[Sheet]:
    """A sheet's rows, in patches that one anchor each can serve."""
    splits = _cheapest_splits(_Outline.of(setting, sheet))
    asini_labels = _part_labels(sheet.asini, splits.asini)
    tasc_labels = _part_labels(sheet.tasc, splits.tasc)
    order = np.lexsort([asini_labels, tasc_labels])
    starts_patch = (np.diff(asini_labels[order]) != 0) | (np.diff(tasc_labels[order]) != 0)
    for start, stop in pairwise([0, *(np.flatnonzero(starts_patch) + 1), len(sheet)]):
        yield sheet[order[start:stop]]
