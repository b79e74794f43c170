"""The `lal` engine, which is the paper's own method: LAL's F-statistic for every orbit and segment, summed."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.lal_fstat import SegmentFstat
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

# A batch ends after this many templates or rows. These choices keep its sums to about 80 MB for each channel.
BATCH_TEMPLATES = 10_000_000
_BATCH_ROWS = 20_000


def _batches(sheets: Iterable[Sheet]) -> Iterator[list[tuple[Sheet, int]]]:
    """Rows with one frequency step, as many as fit in memory, so that each segment is loaded once for them all."""
    batch: list[tuple[Sheet, int]] = []
    n_templates = 0
    dfreq = None
    for sheet in sheets:
        for row in range(len(sheet)):
            is_full = n_templates > BATCH_TEMPLATES or len(batch) > _BATCH_ROWS
            if batch and (is_full or sheet.dfreq != dfreq):
                yield batch
                batch = []
                n_templates = 0
            batch.append((sheet, row))
            n_templates += sheet.n_bins[row]
            dfreq = sheet.dfreq
    if batch:
        yield batch


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute sum2F at every template, and add it to the tally."""
    for batch in _batches(sheets):
        first_sheet, _ = batch[0]
        sums = [np.zeros((tally.ranking.n_channels, sheet.n_bins[row])) for sheet, row in batch]
        for segment in band.dataset.segments:
            fstat = SegmentFstat(band, segment, first_sheet.dfreq, tally.ranking.detectors)
            for row_sums, (sheet, row) in zip(sums, batch, strict=True):
                row_sums += fstat(sheet.orbit(row), sheet.freq[row], int(sheet.n_bins[row]), sheet.fdot)
        for row_sums, (sheet, row) in zip(sums, batch, strict=True):
            tally.count(row_sums[0])
            tally.offer(sheet.templates(np.array(row), np.arange(sheet.n_bins[row])), row_sums.T)


def values_about(band: BandData, templates: NDArray, steps: NDArray, half_width: int) -> NDArray:
    """LAL's network 2F at `half_width` bins on each side of each template; shape (templates, segments, bins).

    `steps` has each template's distance (Hz) between bins.
    """
    n_bins = 2 * half_width + 1
    values = np.zeros((len(templates), len(band.dataset.segments), n_bins))
    # Loading the data is what takes the time, so grids that agree to a hundredth of a bin share it.
    grids = np.round(100 * half_width * np.log(steps))
    for grid in np.unique(grids):
        rows = np.flatnonzero(grids == grid)
        step = float(steps[rows[0]])
        for number, segment in enumerate(band.dataset.segments):
            fstat = SegmentFstat(band, segment, step)
            for row, template in zip(rows, templates[rows], strict=True):
                lowest = template["freq"] - half_width * step
                values[row, number] = fstat(Orbit.of(template), lowest, n_bins, template["fdot"])[0]
    return values
