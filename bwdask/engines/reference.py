"""The `lal` engine: the paper's method. LAL's F-statistic for every orbit and segment, summed."""

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.lal_fstat import SegmentFstat
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

BATCH_TEMPLATES = 10_000_000
_BATCH_ROWS = 20_000


def _batches(sheets: Iterable[Sheet]) -> Iterator[list[tuple[Sheet, int]]]:
    """Rows with one frequency step, as many as fit in memory, so that each segment is loaded once for them all."""
    batch: list[tuple[Sheet, int]] = []
    templates = 0
    for sheet in sheets:
        for row in range(len(sheet)):
            if batch and (sheet.dfreq != batch[0][0].dfreq or templates > BATCH_TEMPLATES or len(batch) > _BATCH_ROWS):
                yield batch
                batch, templates = [], 0
            batch.append((sheet, row))
            templates += sheet.n_bins[row]
    if batch:
        yield batch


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


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute sum2F at every template, and add it to the tally."""
    detectors = tally.ranking.detectors
    for batch in _batches(sheets):
        sums = [np.zeros((1 + len(detectors), sheet.n_bins[row])) for sheet, row in batch]
        for segment in band.dataset.segments:
            fstat = SegmentFstat(band, segment, batch[0][0].dfreq, detectors)
            for total, (sheet, row) in zip(sums, batch, strict=True):
                total += fstat(sheet.orbit(row), sheet.freq[row], int(sheet.n_bins[row]), sheet.fdot)
        for total, (sheet, row) in zip(sums, batch, strict=True):
            tally.count(total[0])
            tally.offer(sheet.templates(np.array(row), np.arange(sheet.n_bins[row])), total.T)
