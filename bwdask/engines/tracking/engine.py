"""The tracking engine's stages, put together for each patch of each sheet. docs/wandering.md has their equations."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import ceil, log2

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.bank.sheet import Sheet
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.buffer import odd_lines
from bwdask.engines.fast.frames import Frames
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.workspace import Workspace, thread_workspace
from bwdask.engines.tracking.feeding import Feeder
from bwdask.engines.tracking.groups import Group, make_group
from bwdask.engines.tracking.layout import Layout
from bwdask.engines.tracking.path_sums import RUN
from bwdask.kernels.fft import fast_length
from bwdask.physics.orbit import Orbit
from bwdask.toplist.tally import Tally

# Bins beyond the last that is needed. The kernels work in whole runs, and so read a little further.
_SPARE_BINS = 4 * RUN


def search_sheets(band: BandData, paths: Paths, sheets: Iterable[Sheet], tally: Tally) -> None:
    """Compute track2F at every template of the sheets, and add it to the tally."""
    workspace = thread_workspace()
    setting = Setting.of(band, tally.ranking.n_channels)
    frames = Frames(workspace, band, setting, tally.ranking.detectors)
    for sheet in sheets:
        layout = Layout(setting, paths, sheet)
        for group_rows in layout.patches():
            patch = Patch.of(layout, group_rows, band.dataset.epoch)
            for sub_band in layout.sub_bands():
                feeder, groups = prepare_sub_band(workspace, frames, layout, patch, sub_band, tally)
                for start in range(0, len(sub_band), layout.bins_at_once):
                    bins = sub_band[start : start + layout.bins_at_once]
                    for group, rows in zip(groups, patch.group_rows, strict=True):
                        feeder.search(group, rows, bins)
                feeder.flush()


@dataclass(frozen=True)
class Patch:
    """Some groups of orbits about an `anchor`.

    For each group, `group_rows` has its rows in the sheet. `group_delays` has how much later (s) than the anchor each
    of its orbits emits the same wave, at evenly spaced times through one period; shape (orbits, times).
    """

    anchor: Orbit
    group_rows: list[NDArray]
    group_delays: list[NDArray]

    @classmethod
    def of(cls, layout: Layout, group_rows: list[NDArray], epoch: int) -> "Patch":
        sheet = layout.sheet
        all_rows = np.concatenate(group_rows)
        asini = sheet.asini[all_rows]
        tasc = sheet.tasc[all_rows]
        middle_asini = float(asini.min() + asini.max()) / 2
        middle_tasc = float(tasc.min() + tasc.max()) / 2
        anchor = Orbit(middle_asini, sheet.period, middle_tasc, sheet.kappa, sheet.eta)

        # An orbit at a radius of z radians has about z sidebands on each side. The times must resolve them all.
        height = anchor.omega * np.ptp(tasc) * asini.max()
        radius = np.pi * layout.setting.freq * np.hypot(np.ptp(asini), height) * layout.sharpness
        n_times = 2 ** ceil(log2(2.5 * radius + 20))
        emitted = np.arange(n_times) * sheet.period / n_times
        arrival = emitted + anchor.delay_at_emission(emitted, epoch)
        group_delays = []
        for rows in group_rows:
            emission_times = np.array([sheet.orbit(row).emission_time(arrival, epoch)[0] for row in rows])
            group_delays.append(emission_times - emitted)
        return cls(anchor, group_rows, group_delays)

    def groups(self, freq: float) -> list[Group]:
        """The groups' coefficients, for a wave of `freq` Hz."""
        return [make_group(2 * np.pi * freq * delays) for delays in self.group_delays]


def prepare_sub_band(
    workspace: Workspace, frames: Frames, layout: Layout, patch: Patch, sub_band: range, tally: Tally
) -> tuple[Feeder, list[Group]]:
    """Make the anchor's spectra for a range of the sheet's bins. Returns their feeder, and the patch's groups there."""
    setting = layout.setting
    sheet = layout.sheet
    groups = patch.groups(sheet.freq[0] + sub_band[len(sub_band) // 2] * sheet.dfreq)
    margin = layout.paths.cone + layout.paths.spacing * max(group.reach for group in groups)
    first_bin = sub_band.start - margin
    n_bins = odd_lines(len(sub_band) + 2 * margin + _SPARE_BINS)
    length = max(layout.spectrum_length(margin), fast_length(n_bins))
    grid = SpectrumGrid(sheet.freq[0] + first_bin * sheet.dfreq, n_bins, 1 / sheet.dfreq, length)

    spectra = workspace.spectra.empty(setting.channels, setting.n_segments, 2, 2, n_bins)
    fill_spectra = frames.spectra_filler(patch.anchor, sheet.fdot, grid)
    for number in range(setting.n_segments):
        fill_spectra(number, spectra[:, number])
    spectra = spectra.reshape(setting.channels, setting.n_segments, 4, n_bins)
    return Feeder(workspace, layout, spectra, first_bin, tally), groups
