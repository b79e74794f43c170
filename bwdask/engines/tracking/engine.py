"""The tracking engine's stages, put together for each patch of each sheet."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, log2

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.frames import Frames
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.scratch import Scratch, odd_lines
from bwdask.engines.tracking.feeding import Feeder
from bwdask.engines.tracking.layout import Layout
from bwdask.engines.tracking.path_sums import RUN
from bwdask.engines.tracking.sidebands import Group, make_group
from bwdask.kernels.fft import fast_length
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

_spectra = Scratch()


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


def spectra_at(frames: Frames, layout: Layout, anchor: Orbit, bins: range, margin: int) -> NDArray:
    """The anchor's spectra, shape (channels, segments, 4, bins), from `margin` before some of the sheet's bins."""
    setting, sheet = layout.setting, layout.sheet
    count = odd_lines(len(bins) + 2 * margin + 4 * RUN)
    length = max(layout.spectrum_length(margin), fast_length(count))
    grid = SpectrumGrid(sheet.freq[0] + (bins.start - margin) * sheet.dfreq, count, 1 / sheet.dfreq, length)
    spectra, fill = (
        _spectra(setting.channels, setting.n_segments, 2, 2, count),
        frames.spectra(anchor, sheet.fdot, grid),
    )
    for number in range(setting.n_segments):
        fill(number, spectra[:, number])
    return spectra.reshape(*spectra.shape[:2], 4, count)


def anchored(frames: Frames, layout: Layout, patch: Patch, stretch: range, tally: Tally) -> tuple[Feeder, list[Group]]:
    """What searches a patch over a stretch of its bins, and the patch's groups there."""
    paths, sheet = layout.paths, layout.sheet
    groups = patch.groups(sheet.freq[0] + stretch[len(stretch) // 2] * sheet.dfreq)
    margin = paths.cone + paths.spacing * max(group.reach for group in groups)
    spectra = spectra_at(frames, layout, patch.anchor, stretch, margin)
    return Feeder(layout, spectra, margin - stretch.start, tally), groups


def search_sheets(band: BandData, paths: Paths, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute the tracking statistic at every template, and add it to the tally."""
    setting = Setting.of(band, tally.ranking.n_channels)
    frames = Frames(band, setting, tally.ranking.detectors)
    for layout in (Layout(setting, paths, sheet) for sheet in sheets):
        for patch in (Patch.of(layout, groups, band.dataset.epoch) for groups in layout.patches()):
            for stretch in layout.stretches():
                feeder, groups = anchored(frames, layout, patch, stretch, tally)
                for start in range(0, len(stretch), layout.chunk):
                    for group, rows in zip(groups, patch.rows, strict=True):
                        feeder.search(group, rows, stretch[start : start + layout.chunk])
                feeder.flush()
