"""The tracking engine's stages, put together for each patch of each sheet."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, log2

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.path_sums import RUN, Trellis, best_paths, padded_width, sum_over_paths
from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid, anchor_spectra
from bwdask.engines.fast.clock import timed
from bwdask.engines.fast.engine import series_cache
from bwdask.engines.fast.fourier import Scratch, fast_length
from bwdask.engines.fast.layout import Setting
from bwdask.engines.tracking.layout import Layout
from bwdask.engines.tracking.sidebands import Group, block_values, make_group
from bwdask.kernels.compiling import kernel
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

_spectra, _values, _scores = Scratch(), Scratch(), Scratch()


@dataclass(frozen=True)
class Patch:
    """Groups of a sheet's `rows` about an `anchor`. `lags` (s) has each group's, shape (orbits, times)."""

    anchor: Orbit
    rows: list[NDArray]
    lags: list[NDArray]

    @classmethod
    def of(cls, layout: Layout, groups: list[NDArray], epoch: int) -> "Patch":
        sheet, rows = layout.sheet, np.concatenate(groups)
        asini, tasc = ((values[rows].min() + values[rows].max()) / 2 for values in (sheet.asini, sheet.tasc))
        anchor = Orbit(float(asini), sheet.period, float(tasc), sheet.kappa, sheet.eta)
        turn = anchor.omega * np.ptp(sheet.tasc[rows]) * sheet.asini[rows].max()
        radius = np.pi * layout.setting.freq * np.hypot(np.ptp(sheet.asini[rows]), turn) * layout.sharpness
        count = 2 ** ceil(log2(2.5 * radius + 20))
        emitted = np.arange(count) * sheet.period / count
        arrival = emitted + anchor.delay_at_emission(emitted, epoch)
        lags = [[sheet.orbit(row).emission_time(arrival, epoch)[0] - emitted for row in group] for group in groups]
        return cls(anchor, groups, list(map(np.array, lags)))

    def groups(self, freq: float) -> list[Group]:
        return [make_group(2 * np.pi * freq * lags) for lags in self.lags]


def spectra_at(
    band: BandData, layout: Layout, anchor: Orbit, bins: range, margin: int, detectors: tuple[str, ...]
) -> NDArray:
    """The anchor's spectra, shape (channels, segments, 4, bins), from `margin` before some of the sheet's bins."""
    data, sheet = band.dataset, layout.sheet
    # An odd number of cache lines, so that the rows do not evict each other.
    count = 16 * (ceil((len(bins) + 2 * margin + 4 * RUN) / 16) | 1)
    length = max(layout.spectrum_length(margin), fast_length(count))
    grid = SpectrumGrid(sheet.freq[0] + (bins.start - margin) * sheet.dfreq, count, 1 / sheet.dfreq, length)
    spectra = _spectra(1 + len(detectors), len(data.segments), 2, 2, count)
    for number in range(len(data.segments)):
        with timed("series"):
            series = series_cache.get(band, number)
        with timed("anchor"):
            out = spectra[:, number]
            anchor_spectra(series, anchor, grid, data.tsft, data.epoch, detectors, out, band.drift(sheet.fdot))
    return spectra.reshape(*spectra.shape[:2], 4, count)


@kernel
def _count(scores: NDArray, wanted: int, low: float, step: float, histogram: NDArray) -> float:
    """Add the first scores of each row to the histogram. Returns the highest, or NaN if any is not finite."""
    top, total = -np.inf, 0.0
    for row in range(scores.shape[0]):
        for score in scores[row, :wanted]:
            top, total = max(top, score), total + score
            histogram[int(min(histogram.size - 1, max(0, (score - low) / step))) if score == score else 0] += 1
    return top if np.isfinite(total) else np.nan


def _search_chunk(
    layout: Layout,
    trellis: Trellis,
    spectra: NDArray,
    first: int,
    group: Group,
    rows: NDArray,
    bins: range,
    tally: Tally,
) -> None:
    """Search some bins of a group's rows. `first` is the place in `spectra` of the lowest that a path can reach."""
    sheet, paths, (count, width) = layout.sheet, layout.paths, padded_width(len(bins), trellis.cone)
    values, scores = (
        _values(min(2, len(spectra)), rows.size, paths.n_blocks, width),
        _scores(len(spectra), rows.size, count),
    )

    def compute(channel: int) -> None:
        with timed("sidebands"):
            block_values(spectra[channel], first, group, paths.spacing, paths.block_of, values[min(channel, 1)])
        with timed("paths"):
            sum_over_paths(values[min(channel, 1)], trellis, scores[channel])

    compute(0)
    with timed("paths"):
        low, second = tally.ranking.histogram_edges[:2]
        top, least = _count(scores[0], len(bins), low, second - low, tally.histogram), tally.least_score
    if np.isnan(top):
        raise FloatingPointError(f"2F is not finite near {sheet.freq[0]:.4f} Hz: check the noise level")
    if top < least:
        return
    for channel in range(1, len(spectra)):
        compute(channel)
    with timed("paths"):
        orbits, places = np.nonzero(scores[0, :, : len(bins)] >= np.float64(least))
        templates, sums = sheet.templates(rows[orbits], bins.start + places), scores[:, orbits, places].T.astype(float)
        if (kept := tally.worth_offering(templates, sums)).any():
            best = best_paths(values[0], trellis, orbits[kept], places[kept])
            best[:, 1:] *= sheet.dfreq
            tally.offer(templates[kept], sums[kept], best)


def search_sheets(band: BandData, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute the tracking statistic at every template, and add it to the tally."""
    paths, detectors = tally.ranking.paths, tally.ranking.detectors
    assert paths
    setting, trellis = Setting.of(band, 1 + len(detectors)), Trellis.of(paths)
    for layout in (Layout(setting, paths, sheet) for sheet in sheets):
        for patch in (Patch.of(layout, groups, band.dataset.epoch) for groups in layout.patches()):
            for stretch in layout.stretches():
                groups = patch.groups(layout.sheet.freq[0] + stretch[len(stretch) // 2] * layout.sheet.dfreq)
                wing = paths.spacing * max(group.reach for group in groups)
                spectra = spectra_at(band, layout, patch.anchor, stretch, paths.cone + wing, detectors)
                for start in range(0, len(stretch), layout.chunk):
                    bins = stretch[start : start + layout.chunk]
                    for group, rows in zip(groups, patch.rows, strict=True):
                        _search_chunk(layout, trellis, spectra, wing + start, group, rows, bins, tally)
