"""The `lal` engine for a tracked search: LAL's F-statistic for every orbit and segment, and plain sums over paths."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.tracking.path_sums import Trellis, path_details
from bwdask.toplist.tally import Tally

# The values of 2F that are held at once: a choice, which takes 400 MB.
BATCH_VALUES = 100_000_000
# Added to a step's probability, so that its logarithm is finite.
_TINY = 1e-300


def _forward_step(log_weights: NDArray, paths: Paths, gap: int) -> NDArray:
    """The logarithm of the weight that arrives in each bin, by one step across the gap after block number `gap`."""
    steps = range(-paths.reaches[gap], paths.reaches[gap] + 1)
    arriving = [np.roll(log_weights, step) + np.log(paths.steps[gap, abs(step)] + _TINY) for step in steps]
    return np.logaddexp.reduce(arriving, axis=0)


def plain_scores(values: NDArray, paths: Paths) -> NDArray:
    """track2F, equation (10) of docs/wandering.md: the hidden Markov model's forward sum, in double precision.

    `values` has each block's sum of 2F, with shape (blocks, bins). The result has shape (bins - 2 cone,).
    """
    log_likelihoods = paths.tempering / 2 * values.astype(float)
    from_first = np.zeros(values.shape[1])
    for block in range(paths.middle):
        from_first = _forward_step(from_first + log_likelihoods[block], paths, gap=block)
    from_last = np.zeros(values.shape[1])
    for block in range(paths.n_blocks - 1, paths.middle, -1):
        from_last = _forward_step(from_last + log_likelihoods[block], paths, gap=block - 1)
    total = log_likelihoods[paths.middle] + from_first + from_last
    # Within a cone of each end, `np.roll` has brought in bins from the other end.
    return 2 / paths.tempering * total[paths.cone : total.size - paths.cone]


def _block_values(band: BandData, paths: Paths, sheet: Sheet, detectors: tuple[str, ...]) -> NDArray:
    """LAL's 2F, summed over each block; shape (rows, 1 + detectors, blocks, bins + 2 cone)."""
    # Imported here, so that `plain_scores` can be used without waiting for LAL.
    from bwdask.engines.lal_fstat import SegmentFstat

    n_bins = int(sheet.n_bins[0]) + 2 * paths.cone
    lowest = sheet.freq[0] - paths.cone * sheet.dfreq
    values = np.zeros((len(sheet), 1 + len(detectors), paths.n_blocks, n_bins), np.float32)
    for segment, block in zip(band.dataset.segments, paths.block_of, strict=True):
        fstat = SegmentFstat(band, segment, sheet.dfreq, detectors)
        for row in range(len(sheet)):
            values[row, :, block] += fstat(sheet.orbit(row), lowest, n_bins, sheet.fdot)
    return values


def _search_batch(band: BandData, paths: Paths, batch: Sheet, tally: Tally) -> None:
    trellis = Trellis.of(paths)
    bins = np.arange(batch.n_bins[0])
    for row, values in enumerate(_block_values(band, paths, batch, tally.ranking.detectors)):
        templates = batch.templates(np.array(row), bins)
        scores = np.column_stack([plain_scores(channel_values, paths) for channel_values in values])
        tally.count(scores[:, 0])
        kept = bins[tally.worth_offering(templates, scores)]
        network_channel = np.zeros_like(kept)
        tally.offer(templates[kept], scores[kept], path_details(values, trellis, network_channel, kept, batch.dfreq))


def search_sheets(band: BandData, paths: Paths, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute track2F at every template, and add it to the tally."""
    for sheet in sheets:
        values_per_row = tally.ranking.n_channels * paths.n_blocks * (int(sheet.n_bins[0]) + 2 * paths.cone)
        rows_at_once = max(1, BATCH_VALUES // values_per_row)
        for first_row in range(0, len(sheet), rows_at_once):
            _search_batch(band, paths, sheet[first_row : first_row + rows_at_once], tally)
