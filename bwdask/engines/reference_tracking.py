"""The `lal` engine for a tracked search: LAL's F-statistic for every orbit and segment, and plain sums over paths."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.tracking.path_sums import Trellis, best_paths
from bwdask.toplist.tally import Tally

BATCH_VALUES = 100_000_000


def plain_scores(values: NDArray, paths: Paths) -> NDArray:
    """Equation (10) in docs/wandering.md, from each block's sum of 2F; shape (blocks, bins) to (bins - 2 cone,)."""
    logs, middle = paths.tempering / 2 * values.astype(float), paths.middle
    total = logs[middle].copy()
    for blocks, gaps in (
        (range(middle), range(middle)),
        (range(paths.n_blocks - 1, middle, -1), range(paths.n_blocks - 2, middle - 1, -1)),
    ):
        side = np.zeros(logs.shape[1])
        for block, gap in zip(blocks, gaps, strict=True):
            steps = range(-paths.reaches[gap], paths.reaches[gap] + 1)
            moved = [np.roll(side + logs[block], step) + np.log(paths.steps[gap, abs(step)] + 1e-300) for step in steps]
            side = np.logaddexp.reduce(moved, axis=0)
        total += side
    return 2 / paths.tempering * total[paths.cone : total.size - paths.cone]


def lal_block_values(band: BandData, paths: Paths, sheet: Sheet, detectors: tuple[str, ...]) -> NDArray:
    """Shape (rows, 1 + detectors, blocks, bins + 2 cone)."""
    from bwdask.engines.lal_fstat import SegmentFstat

    width, first = int(sheet.n_bins[0]) + 2 * paths.cone, sheet.freq[0] - paths.cone * sheet.dfreq
    values = np.zeros((len(sheet), 1 + len(detectors), paths.n_blocks, width), np.float32)
    for segment, block in zip(band.dataset.segments, paths.block_of, strict=True):
        fstat = SegmentFstat(band, segment, sheet.dfreq, detectors)
        for row in range(len(sheet)):
            values[row, :, block] += fstat(sheet.orbit(row), first, width, sheet.fdot)
    return values


def search_sheets(band: BandData, paths: Paths, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute the tracking statistic at every template, and add it to the tally."""
    detectors = tally.ranking.detectors
    trellis = Trellis.of(paths)
    for sheet in sheets:
        bins = np.arange(sheet.n_bins[0])
        at_once = max(1, BATCH_VALUES // ((1 + len(detectors)) * paths.n_blocks * (bins.size + 2 * paths.cone)))
        for batch in (sheet[first : first + at_once] for first in range(0, len(sheet), at_once)):
            for row, values in enumerate(lal_block_values(band, paths, batch, detectors)):
                templates = batch.templates(np.array(row), bins)
                sums = np.column_stack([plain_scores(channel, paths) for channel in values])
                tally.count(sums[:, 0])
                kept = bins[tally.worth_offering(templates, sums)]
                best = best_paths(values, trellis, 0 * kept, kept)
                best[:, 1:] *= sheet.dfreq
                tally.offer(templates[kept], sums[kept], best)
