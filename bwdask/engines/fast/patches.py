"""The split of a sheet into patches: the cheapest that meets the error bounds and fits in memory."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import pairwise, product
from math import ceil, cos, hypot, pi, sin
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Layout, Setting
from bwdask.physics.orbit import Orbit

_PATCH_MEMORY = 450e6
# Radians of orbital phase on each side of the anchor.
_WIDEST_TURN = 1.0


def offsets_from(anchor: Orbit, asini: NDArray, tasc: NDArray) -> NDArray:
    """The x and y of some orbits, in s; shape (2, orbits)."""
    turn = anchor.omega * (tasc - anchor.tasc)
    return np.array([asini * np.cos(turn) - anchor.asini, asini * np.sin(turn)])


def anchor_of(patch: Sheet) -> Orbit:
    """The orbit in the middle of a patch."""
    origin = Orbit(0.0, patch.period, float(patch.tasc.min() + patch.tasc.max()) / 2, patch.kappa, patch.eta)
    x = offsets_from(origin, patch.asini, patch.tasc)[0]
    return replace(origin, asini=float(x.min() + x.max()) / 2)


def lay_out(setting: Setting, sheet: Sheet, splits: tuple[int, int] = (1, 1)) -> tuple[Layout, float]:
    """The layout of one of a sheet's patches, and its phase error. A split of 0 leaves one row in that direction."""
    return _Extent.of(setting, sheet).layout(splits)


class _Extent(NamedTuple):
    """All that a sheet's split depends on. Its asini runs from `low` to `high`, and `phase` is its height in rad."""

    setting: Setting
    period: float
    eccentricity: float
    dfreq: float
    low: float
    high: float
    phase: float
    width: float
    planes: int
    rows: int

    @classmethod
    def of(cls, setting: Setting, sheet: Sheet) -> "_Extent":
        phase, planes = np.ptp(sheet.tasc) * 2 * pi / sheet.period, int(np.count_nonzero(np.diff(sheet.asini))) + 1
        low, high, phase, width = map(float, (sheet.asini[0], sheet.asini[-1], phase, np.ptp(sheet.band)))
        eccentricity = hypot(sheet.kappa, sheet.eta)
        return cls(setting, sheet.period, eccentricity, sheet.dfreq, low, high, phase, width, planes, len(sheet))

    def layout(self, splits: tuple[int, int]) -> tuple[Layout, float]:
        wavenumber = 2 * pi * (self.setting.freq + self.dfreq)
        half_asini, half_phase = (
            size / (2 * n) if n else 0.0 for size, n in zip((self.high - self.low, self.phase), splits, strict=True)
        )
        half_x = wavenumber * (half_asini + self.high * (1 - cos(half_phase)) / 2)
        half_y, speed = wavenumber * self.high * sin(min(half_phase, pi / 2)), 2 * pi * self.high / self.period
        # A single asini curves away from the y axis, but often too little to need nodes in x.
        half_x = half_x if half_asini or half_x > PHASE_TOLERANCE else 0.0
        layout = Layout(self.setting, self.period, self.eccentricity, speed, self.width, half_x, half_y)
        return layout, layout.phase_error(half_phase) if half_phase <= _WIDEST_TURN else np.inf

    def n_patches(self, splits: tuple[int, int]) -> float:
        return (splits[0] or self.planes) * (splits[1] or self.rows / self.planes)


def _options(half: float, rows: int) -> list[int]:
    """Numbers of equal parts worth trying for one side of a sheet."""
    counts = {max(1, ceil(half / size)) for size in 400 / np.sqrt(2) ** np.arange(22)}
    return [0, *sorted(count for count in counts if 2 * count <= rows)]


def choose_splits(setting: Setting, sheet: Sheet) -> tuple[tuple[int, int], Layout, float]:
    """The cheapest split of a sheet that meets the bounds, a patch's layout, and the number of patches."""
    return _cheapest(_Extent.of(setting, sheet))


@lru_cache(maxsize=8)
def _cheapest(extent: _Extent) -> tuple[tuple[int, int], Layout, float]:
    whole = extent.layout((1, 1))[0]
    options = (_options(whole.half_x, extent.planes), _options(whole.half_y, 2 * ceil(extent.rows / extent.planes)))
    # One orbit at a time involves no approximation, so there is always an answer.
    best, lowest = (0, 0), extent.layout((0, 0))[0].cost * extent.rows
    least_patch_cost = lowest / extent.rows
    for splits in sorted(product(*options), key=extent.n_patches):
        if extent.n_patches(splits) * least_patch_cost >= lowest:
            break
        layout, error = extent.layout(splits)
        if error <= PHASE_TOLERANCE and layout.memory <= _PATCH_MEMORY:
            best, lowest = min(
                (best, lowest), (splits, layout.cost * extent.n_patches(splits)), key=lambda pair: pair[1]
            )
    return best, extent.layout(best)[0], extent.n_patches(best)


def patches(setting: Setting, sheet: Sheet) -> Iterator[Sheet]:
    """A sheet's rows, in patches that one anchor each can serve."""
    splits = choose_splits(setting, sheet)[0]
    keys = []
    for values, count in zip((sheet.asini, sheet.tasc), splits, strict=True):
        fraction = (values - values.min()) / (np.ptp(values) or 1)
        keys.append(np.minimum((fraction * count).astype(int), count - 1) if count else values)
    order = np.lexsort(keys)
    changes = np.flatnonzero(np.diff(keys[0][order]).astype(bool) | np.diff(keys[1][order]).astype(bool)) + 1
    for start, stop in pairwise([0, *changes, len(sheet)]):
        yield sheet[order[start:stop]]
