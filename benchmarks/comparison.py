"""The two engines side by side on the same templates, for tests and benchmarks.

The templates are those at which the fast engine's approximations are worst: far from their anchor, which is itself far
from its frame.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import templates_of
from bwdask.data.band import BandData
from bwdask.engines.fast.engine import PatchSearch, spectrum_grid
from bwdask.engines.fast.frames import Extent, Frames
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import anchor_of, lay_out, patches
from bwdask.engines.fast.workspace import thread_workspace
from bwdask.engines.tracking.engine import Patch, prepare_sub_band
from bwdask.engines.tracking.layout import Layout
from bwdask.job import Job
from bwdask.toplist.ranking import channel_scores, distinct
from bwdask.toplist.tally import Tally

# The bins of a tracked row that are compared.
_TRACKED_BINS = 1000
# The share of a frame's reach by which it is moved from the anchor. The rest is left for the patch's own size.
_FRAME_DISTANCE = 0.7


def worst_rows(patch: Sheet) -> Sheet:
    """A patch's corners and centre, with the rows that fix its extent. The fast engine lays them out as the whole."""
    rows = [len(patch) // 2, int(patch.tasc.argmin()), int(patch.tasc.argmax())]
    for edge in patch.asini[[0, -1]]:
        rows += list(np.flatnonzero(patch.asini == edge)[[0, -1]])
    return patch[np.unique(rows)]


def _distant_frames(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> Frames:
    """Frames whose latest one is about as far from a sheet as any that serves it."""
    anchor = anchor_of(sheet)
    asini_change = _FRAME_DISTANCE * Extent.of(setting, sheet.period, 0).reach / (2 * np.pi * setting.freq)
    distant_orbit = replace(anchor, asini=max(0, anchor.asini - asini_change))
    frames = Frames(thread_workspace(), data, setting, job.statistic.detectors)
    frames.spectra_filler(distant_orbit, sheet.fdot, spectrum_grid(lay_out(setting, sheet), sheet))
    return frames


def _folded_corners(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> tuple[Sheet, NDArray]:
    """The worst rows of the first patch, and the entries of all their templates."""
    rows = worst_rows(next(patches(setting, sheet)))
    tally = Tally(job.statistic, rows.n_templates)
    frames = _distant_frames(job, data, setting, rows)
    PatchSearch(thread_workspace(), data, setting, rows, frames).feed(tally, np.inf)
    return rows, tally.toplist


def _tracked_corners(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> tuple[Sheet, NDArray]:
    """The same for a tracked search: the first bins of three orbits, in the group that is furthest from its anchor."""
    layout = Layout(setting, job.statistic.paths, sheet)
    patch = Patch.of(layout, next(layout.patches()), data.dataset.epoch)
    sub_band = layout.sub_bands()[0]
    bins = sub_band[:_TRACKED_BINS]
    group_rows = patch.group_rows[0]
    orbits = np.unique([0, group_rows.size // 2, group_rows.size - 1])

    tally = Tally(job.statistic, orbits.size * len(bins))
    frames = _distant_frames(job, data, setting, sheet)
    feeder, groups = prepare_sub_band(thread_workspace(), frames, layout, patch, sub_band, tally)
    feeder.search(groups[0].only(orbits), group_rows[orbits], bins)
    feeder.flush()
    rows = replace(sheet[np.sort(group_rows[orbits])], n_bins=np.full(orbits.size, len(bins)))
    return rows, tally.toplist


def compare_engines(job: Job, band: int, sheet: Sheet) -> NDArray:
    """fast minus lal, in sigma, in rows at the corners of a sheet's first patch; shape (templates, statistics)."""
    data = job.band_data(band)
    search_corners = _tracked_corners if job.statistic.is_tracked else _folded_corners
    rows, found = search_corners(job, data, Setting.of(data, job.statistic.n_channels), sheet)
    reference = Tally(job.statistic, rows.n_templates)
    job.statistic.search("lal", data, [rows], reference)
    ours = distinct(found)
    theirs = distinct(reference.toplist)
    if not np.array_equal(templates_of(ours), templates_of(theirs)):
        raise AssertionError("the engines searched different templates")
    errors = channel_scores(ours) - channel_scores(theirs)
    if job.statistic.detectors and not job.statistic.is_tracked:
        errors = np.column_stack([errors, ours["rank"] - theirs["rank"]])
    return errors / job.statistic.sigma
