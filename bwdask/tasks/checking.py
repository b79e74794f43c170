"""The tasks of a run's check on itself: a few templates again, by LAL and one at a time by the fast engine."""

from dataclasses import replace

from numpy.typing import NDArray

from bwdask.data.band import BandData
from bwdask.job import Job


def _some_segments(job: Job, band: int, segments: range, clipped: bool) -> BandData:
    """A band's data in the segments with these numbers. If `clipped`, its very loud bins are turned down."""
    chosen = job.dataset.segments[segments.start : segments.stop : segments.step]
    return replace(job.band_data(band), dataset=replace(job.dataset, segments=chosen), clipped=clipped)


def recompute_with_lal(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """LAL's 2F for each template, added up over some of the segments as `Statistic.add_segments` does."""
    data = _some_segments(job, band, segments, clipped)
    values = job.statistic.lal_values(data, templates, job.dataset.longest_span)
    return job.statistic.add_segments(values, segments)


def recompute_singly(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """The same sums from the fast engine's time series, one template at a time."""
    data = _some_segments(job, band, segments, clipped)
    return job.statistic.add_segments(job.statistic.fast_values(data, templates), segments)


def estimate_with_lal(job: Job, band: int, templates: NDArray, sample: range) -> NDArray:
    """Estimate LAL's scores from the fast engine's, and from how the two differ in a `sample` of the segments."""
    statistic = job.statistic
    all_segments = range(statistic.n_segments)
    values = statistic.fast_values(job.band_data(band), templates)
    fast_scores = statistic.scores_from_sums(statistic.add_segments(values, all_segments))

    sampled_data = _some_segments(job, band, sample, clipped=False)
    values[:, sample] = statistic.lal_values(sampled_data, templates, job.dataset.longest_span)
    mixed_scores = statistic.scores_from_sums(statistic.add_segments(values, all_segments))
    return fast_scores + (mixed_scores - fast_scores) * len(all_segments) / len(sample)
