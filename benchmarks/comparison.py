"""The two engines side by side on the same templates, for tests and benchmarks."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.bank.templates import templates_of
from bwdask.data.band import BandData
from bwdask.engines.fast.anchor import SpectrumGrid
from bwdask.engines.fast.engine import PatchSearch
from bwdask.engines.fast.frames import Extent, Frames
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import anchor_of, lay_out, patches
from bwdask.engines.tracking.engine import Patch, anchored
from bwdask.engines.tracking.layout import Layout
from bwdask.job import Job
from bwdask.toplist.ranking import channel_scores, distinct
from bwdask.toplist.tally import Tally

_TRACKED_BINS = 1000


def worst_rows(patch: Sheet) -> Sheet:
    """A patch's corners and centre, with the rows that fix its extent: the fast engine lays them out as the whole."""
    rows = [len(patch) // 2, int(patch.tasc.argmin()), int(patch.tasc.argmax())]
    for edge in patch.asini[[0, -1]]:
        rows += list(np.flatnonzero(patch.asini == edge)[[0, -1]])
    return patch[np.unique(rows)]


def _distant_frames(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> Frames:
    """Frames that start from one which is about as far from a sheet as any that serves it."""
    frames, anchor, layout = (
        Frames(data, setting, job.statistic.detectors),
        anchor_of(sheet),
        lay_out(setting, sheet)[0],
    )
    shift = 0.7 * Extent.of(setting, sheet.period, 0).reach / (2 * np.pi * setting.freq)
    first, count = sheet.band[0] - (layout.margin + layout.lead) / layout.duration, layout.spectrum_count
    grid = SpectrumGrid(first, count, layout.duration, layout.spectrum_length)
    frames.spectra(replace(anchor, asini=max(0, anchor.asini - shift)), sheet.fdot, grid)
    return frames


def _folded(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> tuple[Sheet, NDArray]:
    rows = worst_rows(next(patches(setting, sheet)))
    tally = Tally(job.statistic, rows.n_templates)
    PatchSearch(data, setting, rows, _distant_frames(job, data, setting, rows)).feed(tally, np.inf)
    return rows, tally.toplist


def _tracked(job: Job, data: BandData, setting: Setting, sheet: Sheet) -> tuple[Sheet, NDArray]:
    """The first bins of the group that is furthest from its anchor, and in it the outermost orbits and another."""
    layout = Layout(setting, job.statistic.paths, sheet)
    patch, stretch = Patch.of(layout, next(layout.patches()), data.dataset.epoch), layout.stretches()[0]
    bins, orbits = stretch[:_TRACKED_BINS], np.unique([0, patch.rows[0].size // 2, patch.rows[0].size - 1])
    frames = _distant_frames(job, data, setting, sheet)
    feeder, groups = anchored(frames, layout, patch, stretch, tally := Tally(job.statistic, orbits.size * len(bins)))
    feeder.search(groups[0].only(orbits), patch.rows[0][orbits], bins)
    feeder.flush()
    return replace(sheet[np.sort(patch.rows[0][orbits])], n_bins=np.full(orbits.size, len(bins))), tally.toplist


def compare_engines(job: Job, band: int, sheet: Sheet) -> NDArray:
    """fast minus lal, in sigma, in rows at the corners of a sheet's first patch; shape (templates, statistics)."""
    data = job.band_data(band)
    search_corners = _tracked if job.statistic.is_tracked else _folded
    rows, found = search_corners(job, data, Setting.of(data, job.statistic.n_channels), sheet)
    job.statistic.search("lal", data, [rows], reference := Tally(job.statistic, rows.n_templates))
    ours = distinct(found)
    theirs = distinct(reference.toplist)
    if not np.array_equal(templates_of(ours), templates_of(theirs)):
        raise AssertionError("the engines searched different templates")
    errors = channel_scores(ours) - channel_scores(theirs)
    if job.statistic.detectors and not job.statistic.is_tracked:
        errors = np.column_stack([errors, ours["rank"] - theirs["rank"]])
    return errors / job.statistic.sigma
