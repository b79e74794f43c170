"""The tasks of a run's check on itself: a few templates again, by LAL and one at a time by the fast engine."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.paths import Paths
from bwdask.data.band import BandData
from bwdask.engines.reference_tracking import plain_scores
from bwdask.job import Job
from bwdask.physics.orbit import Orbit


def _some_segments(job: Job, band: int, segments: range, clipped: bool) -> BandData:
    some = replace(job.dataset, segments=job.dataset.segments[segments.start : segments.stop : segments.step])
    return replace(job.band_data(band), dataset=some, clipped=clipped)


def _lal_values(data: BandData, paths: Paths | None, templates: NDArray, span: float) -> NDArray:
    """2F, shape (templates, segments, bins): one bin, or in a tracked search each that a path can reach."""
    from bwdask.engines.lal_fstat import SegmentFstat

    cone, steps = 0, np.full(len(templates), 1 / (1.05 * span))
    if paths:
        cone, steps = paths.cone, np.array([paths.grid_step(period) for period in templates[:, 2]])
    values = np.zeros((len(templates), len(data.dataset.segments), 2 * cone + 1))
    # Loading is what takes the time, so grids that agree to a hundredth of a bin share it.
    grids = np.round(100 * cone * np.log(steps))
    for rows in (np.flatnonzero(grids == grid) for grid in np.unique(grids)):
        for number, segment in enumerate(data.dataset.segments):
            fstat = SegmentFstat(data, segment, step := float(steps[rows[0]]))
            for row, one in zip(rows, templates[rows], strict=True):
                values[row, number] = fstat(Orbit.of(one), one[0] - cone * step, 2 * cone + 1, one[6])[0]
    return values


def _single_values(data: BandData, paths: Paths | None, templates: NDArray) -> NDArray:
    """The same from the fast engine's series."""
    from bwdask.engines.fast.points import segment_values
    from bwdask.engines.tracking.points import reachable_values

    if paths:
        return np.array([reachable_values(data, paths, one, ())[0] for one in templates])
    return segment_values(data, templates)[..., :1]


def _added_up(paths: Paths | None, segments: range, values: NDArray) -> NDArray:
    """Over some segments: to shape (templates,), or in a tracked search to (templates, all blocks, bins)."""
    if not paths:
        return values.sum(axis=(1, 2))
    sums = np.zeros((len(values), paths.n_blocks, values.shape[2]))
    np.add.at(sums.swapaxes(0, 1), paths.block_of[segments], values.swapaxes(0, 1))
    return sums


def scores_from(paths: Paths | None, sums: NDArray) -> NDArray:
    """From the sum over all segments of what the two `recompute` functions give."""
    return np.array([plain_scores(values, paths)[0] for values in sums]) if paths else sums


def recompute_with_lal(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """LAL's 2F for each template, added up over some of the segments."""
    data, paths = _some_segments(job, band, segments, clipped), job.statistic.paths
    return _added_up(paths, segments, _lal_values(data, paths, templates, job.dataset.longest_span))


def recompute_singly(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    data, paths = _some_segments(job, band, segments, clipped), job.statistic.paths
    return _added_up(paths, segments, _single_values(data, paths, templates))


def estimate_with_lal(job: Job, band: int, templates: NDArray, sample: range) -> NDArray:
    """LAL's scores, from the fast engine's single values and from how LAL's differ in a `sample` of the segments."""
    paths, segments = job.statistic.paths, range(job.statistic.n_segments)
    values = _single_values(job.band_data(band), paths, templates)
    ours = scores_from(paths, _added_up(paths, segments, values))
    values[:, sample] = _lal_values(
        _some_segments(job, band, sample, False), paths, templates, job.dataset.longest_span
    )
    return ours + (scores_from(paths, _added_up(paths, segments, values)) - ours) * len(segments) / len(sample)
