"""The split of a tracked sheet into patches, which share an anchor, and groups, which share a shift from it.

Distances are in radians of signal phase, as in `engines/fast/layout.py`. The sizes balance fixed costs, since
they affect the rounding.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi, sqrt

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Setting
from bwdask.engines.tracking.path_sums import RUN
from bwdask.kernels.fft import fast_length

_SPECTRA_BYTES = 400e6
_CHUNK = 1536
# The exact pass holds at most this many values of 2F for a channel.
MOST_VALUES = 10e6
# A group's values in one block, and its paths' weights, should stay in the CPU's second cache.
_MOST_ORBITS = 56
_MOST_GROUPS_ACROSS = 16
# Samples that an anchor takes however few frequencies are wanted.
_ANCHOR_OVERHEAD = 20_000


def _even_parts(places: NDArray, size: float) -> NDArray:
    """Each place's part, when their range is cut into equal parts of about this size."""
    count = max(1, round(np.ptp(places) / size))
    return np.minimum(count - 1, ((places - places.min()) / (np.ptp(places) or 1) * count).astype(int))


def _mirrored(rows: NDArray, codes: NDArray) -> NDArray:
    """Rows in an order in which the k-th from each end are mirror images, about the point that gives most such pairs.

    `codes` are linear in the rows' whole coordinates on the lattice.
    """
    sums = np.add.outer(codes, codes)
    values, counts = np.unique(sums, return_counts=True)
    leads, mirrors = np.nonzero(np.triu(sums == values[np.argmax(counts)], 1))
    alone = np.delete(np.arange(rows.size), np.concatenate([leads, mirrors]))
    return rows[np.concatenate([leads, alone, mirrors[::-1]])]


@dataclass(frozen=True)
class Layout:
    setting: Setting
    paths: Paths
    sheet: Sheet

    @property
    def sharpness(self) -> float:
        return self.sheet.orbit(0).sharpness

    @cached_property
    def positions(self) -> NDArray:
        """Each row's x and y; shape (2, rows)."""
        sheet, wavenumber = self.sheet, 2 * pi * self.setting.freq
        turn = 2 * pi * (sheet.tasc - sheet.tasc[0]) / sheet.period
        return wavenumber * np.array([sheet.asini - sheet.asini[0], sheet.asini.max() * turn])

    @cached_property
    def _lattice(self) -> tuple[NDArray, NDArray]:
        """Each row's whole coordinates on the lattice, shape (2, rows), and its steps in x and y; 0 for none."""
        x, y = self.positions
        across, along = np.diff(x), np.abs(np.diff(y))
        steps = np.array([one.min() if one.size else 0.0 for one in (across[across > 0], along[across == 0])])
        planes = np.round(x / (steps[0] or 1))
        if not steps[1]:
            return np.array([planes, 0 * planes]), steps
        shear = np.diff(y)[np.argmin(np.where(across > 0, across, np.inf))] / steps[1] if steps[0] else 0.0
        return np.array([planes, np.round(y / steps[1] - planes * shear)]), steps

    @cached_property
    def _largest_radius(self) -> float:
        """How far from its anchor an orbit stays within the error bounds of docs/method.md."""
        setting, turn = self.setting, 2 * pi * self.setting.tsft / self.sheet.period
        error = max(turn**2 / sqrt(640), setting.drift / setting.freq / sqrt(2)) * self.sharpness
        return PHASE_TOLERANCE / error if self.paths.spacing else 0.0

    @property
    def _samples_a_bin(self) -> float:
        """The anchor's samples for each frequency that is wanted of it."""
        return 1 + _ANCHOR_OVERHEAD / (self.sheet.n_bins[0] + 2 * self.paths.cone)

    @cached_property
    def group_side(self) -> float:
        """A larger group needs more sidebands for each orbit, but fewer shifts."""
        steps = self._lattice[1]
        area, dimensions = float(np.prod(steps[steps > 0])), max(1, int(np.count_nonzero(steps)))
        best = 2 * (40 * area) ** (1 / (1 + dimensions))
        return min(best, (_MOST_ORBITS * area) ** (1 / dimensions), self._largest_radius / 2)

    @cached_property
    def patch_side(self) -> float:
        # A narrow band's anchor costs far more than its sidebands, so it should serve more of them.
        across = min(_MOST_GROUPS_ACROSS, 3 * self._samples_a_bin ** (1 / 3))
        return min(self.group_side * across, self._largest_radius / 1.5)

    def split(self, rows: NDArray, side: float) -> list[NDArray]:
        """Rows in rectangles of about this side; one in each, for a side of 0."""
        if not side:
            return list(rows[:, None])
        across, up = (_even_parts(places, side) for places in self.positions[:, rows])
        order = np.argsort(labels := across * (up.max() + 1) + up, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)

    def in_pairs(self, group: NDArray) -> NDArray:
        """A group's rows, in the order that `make_group` wants."""
        planes, steps = self._lattice[0][:, group]
        return _mirrored(group, planes * (2 * np.ptp(steps) + 1) + steps)

    def patches(self) -> Iterator[list[NDArray]]:
        """Each patch's groups, as the numbers of their rows."""
        for patch in self.split(np.arange(len(self.sheet)), self.patch_side):
            yield [self.in_pairs(group) for group in self.split(patch, self.group_side)]

    @property
    def chunk(self) -> int:
        """The templates of a row that are computed at once."""
        return max(_CHUNK, -(-6 * self.paths.cone // RUN) * RUN)

    def stretches(self) -> list[range]:
        """The runs of bins that each get spectra of their own: as long as memory and one central frequency allow."""
        n_bins, setting = int(self.sheet.n_bins[0]), self.setting
        fitting = _SPECTRA_BYTES / (16 * setting.channels * setting.n_segments) - 2 * self.paths.cone
        radius = self.patch_side * self.sharpness + 1e-9
        central = 2 * sqrt(2) * PHASE_TOLERANCE * setting.freq / (radius * self.sheet.dfreq)
        count = ceil(n_bins / max(RUN, min(fitting, central)))
        return [range(n_bins * part // count, n_bins * (part + 1) // count) for part in range(count)]

    def spectrum_length(self, margin: int) -> int:
        """The anchor's FFT, long enough that nothing aliases within `margin` bins of the band."""
        setting, step = self.setting, self.sheet.dfreq
        rate = max(setting.half_width + setting.width / 2 + margin * step, 16 / setting.tsft)
        return fast_length(ceil(rate / step))
