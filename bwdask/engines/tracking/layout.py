"""The split of a tracked sheet: into patches, which share an anchor, into groups, and into sub-bands of frequency.

A group's orbits share the sum (11) of docs/wandering.md, from the anchor to their middle. Distances are in radians of
the signal's phase, as in `engines/fast/layout.py`. The sizes affect the rounding, so they come from fixed rules and
never from timings on the machine at hand.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil, pi, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.engines.fast.layout import PHASE_TOLERANCE, Setting
from bwdask.engines.tracking.path_sums import RUN, whole_runs
from bwdask.kernels.fft import fast_length

# Shares of a worker's memory, both choices: the bytes of an anchor's spectra, and the values of 2F that the second
# pass holds for one channel.
_SPECTRA_BYTES = 400e6
MOST_VALUES = 10e6
# A group's values in one block, and its paths' weights, should stay in the CPU's second cache. With these numbers of
# orbits and bins they take 0.7 MB.
_MOST_ORBITS = 56
_BINS_AT_ONCE = 1536
# The most groups along a patch's side: a choice.
_MOST_GROUPS_ACROSS = 16
# What an anchor costs however few frequencies are wanted of it, as a number of frequencies.
_ANCHOR_OVERHEAD = 20_000


class _Lattice(NamedTuple):
    """Each row's whole `coordinates`, shape (2, rows), and the lattice's `steps` (rad) in x and y: 0 if it has none."""

    coordinates: NDArray
    steps: NDArray


def _even_parts(positions: NDArray, size: float) -> NDArray:
    """The number of each position's part, when their range is cut into equal parts of about this size."""
    n_parts = max(1, round(np.ptp(positions) / size))
    fractions = (positions - positions.min()) / (np.ptp(positions) or 1)
    return np.minimum(n_parts - 1, (fractions * n_parts).astype(int))


def _smallest(values: NDArray) -> float:
    return values.min() if values.size else 0.0


@dataclass(frozen=True)
class Layout:
    """How the tracking engine goes through one sheet."""

    setting: Setting
    paths: Paths
    sheet: Sheet

    @property
    def sharpness(self) -> float:
        return self.sheet.orbit(0).sharpness

    @cached_property
    def positions(self) -> NDArray:
        """Each row's x and y (rad), from the first row; shape (2, rows)."""
        sheet = self.sheet
        wavenumber = 2 * pi * self.setting.freq
        orbital_phase = 2 * pi * (sheet.tasc - sheet.tasc[0]) / sheet.period
        return wavenumber * np.array([sheet.asini - sheet.asini[0], sheet.asini.max() * orbital_phase])

    @cached_property
    def _lattice(self) -> _Lattice:
        """The sheet's lattice, as its rows show it. They lie in columns of one x, each offset in y from the last."""
        x, y = self.positions
        x_changes = np.diff(x)
        y_changes = np.diff(y)
        x_step = _smallest(x_changes[x_changes > 0])
        y_step = _smallest(np.abs(y_changes[x_changes == 0]))
        columns = np.round(x / (x_step or 1))
        within_column = np.zeros_like(columns)
        if y_step:
            shear = 0.0
            if x_step:
                between_neighbours = np.argmin(np.where(x_changes > 0, x_changes, np.inf))
                shear = y_changes[between_neighbours] / y_step
            within_column = np.round(y / y_step - columns * shear)
        return _Lattice(np.array([columns, within_column]), np.array([x_step, y_step]))

    @cached_property
    def _largest_radius(self) -> float:
        """How far (rad) from its anchor an orbit stays within the error bounds of docs/method.md.

        It is 0 if the grid of frequencies does not fall on the sidebands. Each orbit is then its own anchor.
        """
        if not self.paths.spacing:
            return 0.0
        setting = self.setting
        from_straight_sfts = (2 * pi * setting.tsft / self.sheet.period) ** 2 / sqrt(640)
        from_drift = setting.drift / setting.freq / sqrt(2)
        error_per_radian = max(from_straight_sfts, from_drift) * self.sharpness
        return PHASE_TOLERANCE / error_per_radian

    @cached_property
    def group_side(self) -> float:
        """The side (rad) of a group. In a larger group each orbit needs more terms, but more share one middle."""
        steps = self._lattice.steps
        area_per_orbit = float(np.prod(steps[steps > 0]))
        dimensions = max(1, int(np.count_nonzero(steps)))
        balanced = 2 * (40 * area_per_orbit) ** (1 / (1 + dimensions))
        fitting_cache = (_MOST_ORBITS * area_per_orbit) ** (1 / dimensions)
        return min(balanced, fitting_cache, self._largest_radius / 2)

    @cached_property
    def patch_side(self) -> float:
        """The side (rad) of a patch. In a narrow band an anchor costs more for each bin, so it serves more groups."""
        anchor_cost_per_bin = 1 + _ANCHOR_OVERHEAD / (self.sheet.n_bins[0] + 2 * self.paths.cone)
        groups_across = min(_MOST_GROUPS_ACROSS, 3 * anchor_cost_per_bin ** (1 / 3))
        return min(self.group_side * groups_across, self._largest_radius / 1.5)

    def split(self, rows: NDArray, side: float) -> list[NDArray]:
        """Sort some rows into rectangles of about this side (rad). With a side of 0, each row is by itself."""
        if not side:
            return list(rows[:, None])
        x_parts = _even_parts(self.positions[0, rows], side)
        y_parts = _even_parts(self.positions[1, rows], side)
        labels = x_parts * (y_parts.max() + 1) + y_parts
        order = np.argsort(labels, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)

    def in_pairs(self, rows: NDArray) -> NDArray:
        """Order a group's rows as `make_group` wants them: the k-th from each end are mirror images, where possible."""
        columns, within_column = self._lattice.coordinates[:, rows]
        # With these codes, two pairs of rows have the same sum exactly if they have the same midpoint.
        codes = columns * (2 * np.ptp(within_column) + 1) + within_column
        sums = np.add.outer(codes, codes)
        distinct_sums, counts = np.unique(sums, return_counts=True)
        commonest = distinct_sums[np.argmax(counts)]
        leaders, mirrors = np.nonzero(np.triu(sums == commonest, 1))
        unpaired = np.delete(np.arange(rows.size), np.concatenate([leaders, mirrors]))
        return rows[np.concatenate([leaders, unpaired, mirrors[::-1]])]

    def patches(self) -> Iterator[list[NDArray]]:
        """Each patch, as a list with the rows of each of its groups."""
        for patch in self.split(np.arange(len(self.sheet)), self.patch_side):
            yield [self.in_pairs(group) for group in self.split(patch, self.group_side)]

    @property
    def bins_at_once(self) -> int:
        """The templates of a row that are computed together. The cones on their two sides add at most a third."""
        return max(_BINS_AT_ONCE, whole_runs(6 * self.paths.cone))

    def sub_bands(self) -> list[range]:
        """The ranges of bins that each get spectra of their own: as long as memory and one central frequency allow."""
        setting = self.setting
        n_bins = int(self.sheet.n_bins[0])
        fitting_memory = _SPECTRA_BYTES / (16 * setting.channels * setting.n_segments) - 2 * self.paths.cone
        radius = self.patch_side * self.sharpness + 1e-9
        within_error_bound = 2 * sqrt(2) * PHASE_TOLERANCE * setting.freq / (radius * self.sheet.dfreq)
        n_parts = ceil(n_bins / max(RUN, min(fitting_memory, within_error_bound)))
        return [range(n_bins * part // n_parts, n_bins * (part + 1) // n_parts) for part in range(n_parts)]

    def spectrum_length(self, margin: int) -> int:
        """The length of the anchor's FFT, such that nothing aliases within `margin` bins of the band."""
        dfreq = self.sheet.dfreq
        return fast_length(ceil(self.setting.sample_rate(margin * dfreq) / dfreq))
