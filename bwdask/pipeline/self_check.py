"""Each run's check on itself: its loudest templates, recomputed by LAL."""

from collections import Counter
from collections.abc import Callable

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.console import warn
from bwdask.forecast.band_sizes import CHECKED_ENTRIES, BandSizes, checked_segments
from bwdask.job import Job
from bwdask.monitor.terminal import counted
from bwdask.statistics.registry import score_in
from bwdask.store.band_toplists import bands_of
from bwdask.store.groups import write_group
from bwdask.store.reading import group_attrs
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter
from bwdask.tasks.checking import estimate_with_lal, recompute_singly, recompute_with_lal

# The two scores may differ by this many standard deviations of the noise, plus this share of the signal's power.
# The first is five times the 0.15 by which LAL's own two methods differ. The second is a round number.
_ALLOWED_SIGMAS = 0.75
_ALLOWED_POWER_SHARE = 0.02
_SEGMENTS_A_TASK = 30
_PROGRESS_LABEL = "parts of the check"


def _tolerance(job: Job, scores: NDArray) -> NDArray:
    """How far another computation of each score may be from it."""
    signal_power = np.maximum(0, scores - job.statistic.noise_mean)
    return _ALLOWED_SIGMAS * job.statistic.sigma + _ALLOWED_POWER_SHARE * signal_power


def _recomputed_scores(
    pool: Pool, job: Job, recompute: Callable[..., NDArray], entries: NDArray, bands: NDArray, clipped: bool
) -> NDArray:
    """Each entry's score, from tasks that each `recompute` one band's entries in some of the segments."""
    all_segments = range(job.statistic.n_segments)
    tasks = []
    for band in np.unique(bands).tolist():
        for first in all_segments[::_SEGMENTS_A_TASK]:
            segments = all_segments[first : first + _SEGMENTS_A_TASK]
            tasks.append([Task((band, first), recompute, (band, entries[bands == band], segments, clipped))])
    parts = dict(counted(pool.map(tasks, kind="self_check"), len(tasks), _PROGRESS_LABEL))

    # The parts are added in a fixed order, so that rounding does not depend on which task ended first.
    shape = next(iter(parts.values())).shape[1:]
    sums = np.zeros((len(entries), *shape))
    for band, first in sorted(parts):
        sums[bands == band] += parts[band, first]
    return job.statistic.scores_from_sums(sums)


def _affordable_segments(job: Job, bands: NDArray) -> range:
    """The segments that LAL has time for, given the band of each entry to check."""
    entries_by_band = Counter(bands.tolist())
    work = sum(BandSizes(job.band_data(band)).check_work(count) for band, count in entries_by_band.items())
    return checked_segments(job, work)


def _lal_scores(pool: Pool, job: Job, entries: NDArray, bands: NDArray) -> tuple[NDArray, NDArray]:
    """Each entry's score by LAL, and the number of segments that LAL computed for it.

    A sample of the segments can pass an entry, but never fail it: an entry that disagrees is computed in full.
    """
    sample = _affordable_segments(job, bands)
    n_segments = job.statistic.n_segments
    scores = np.full(len(entries), np.nan)
    if len(sample) < n_segments:
        tasks = [
            [Task(band, estimate_with_lal, (band, entries[bands == band], sample))]
            for band in np.unique(bands).tolist()
        ]
        for band, estimates in counted(pool.map(tasks, kind="self_check"), len(tasks), _PROGRESS_LABEL):
            scores[bands == band] = estimates

    has_passed = np.abs(entries["score"] - scores) <= _tolerance(job, scores)
    in_full = ~has_passed
    if in_full.any():
        scores[in_full] = _recomputed_scores(pool, job, recompute_with_lal, entries[in_full], bands[in_full], False)
    return scores, np.where(in_full, n_segments, len(sample))


def _agree_when_clipped(pool: Pool, job: Job, entries: NDArray, bands: NDArray) -> NDArray:
    """For each entry, whether very loud bins alone make LAL differ.

    Each engine lets in about a thousandth of a line beside the band, and each a different one. So the comparison is
    split in two: the search against the fast engine's single templates, and those against LAL with the loud bins
    clipped. Both errors together must fit in the tolerance. In data with no loud bins, this is the same check again.
    """
    single = _recomputed_scores(pool, job, recompute_singly, entries, bands, clipped=False)
    single_clipped = _recomputed_scores(pool, job, recompute_singly, entries, bands, clipped=True)
    lal_clipped = _recomputed_scores(pool, job, recompute_with_lal, entries, bands, clipped=True)
    search_error = np.abs(entries["score"] - single) / _tolerance(job, single)
    lal_error = np.abs(single_clipped - lal_clipped) / _tolerance(job, lal_clipped)
    return search_error + lal_error <= 1


def _note_leakage(writer: StoreWriter, freq: float, difference: float) -> None:
    """Tell the user, and the store's provenance, that a line near `freq` Hz makes the engines differ."""
    note = (
        f"A very loud line near {freq:.2f} Hz leaks into the search, and differently into LAL: "
        f"they differ by up to {difference:.0f} there. With its bins clipped, the two agree."
    )
    remedy = "" if writer.job.search.data.clean else " Set data.clean = true to take it out."
    warn(note + remedy)
    notes = group_attrs(writer.path, "provenance")["notes"]
    if note not in notes:
        writer.annotate("provenance", notes=[*notes, note])


def check_against_lal(pool: Pool, writer: StoreWriter) -> None:
    """Store both engines' scores in the group `self_check`, and the outcome in the root's attribute of that name."""
    job = writer.job
    entries = writer.toplist[:CHECKED_ENTRIES]
    bands = bands_of(writer.path, job, entries)
    lal_scores, n_lal_segments = _lal_scores(pool, job, entries, bands)
    tolerance = _tolerance(job, lal_scores)
    difference = np.abs(entries["score"] - lal_scores)

    agrees = difference <= tolerance
    clipped = np.zeros(len(entries), bool)
    if not agrees.all():
        clipped[~agrees] = _agree_when_clipped(pool, job, entries[~agrees], bands[~agrees])
    if clipped.any():
        _note_leakage(writer, entries["freq"][clipped][0], difference[clipped].max())
    agrees |= clipped

    score = job.statistic.score_name
    columns = job.statistic.stored_columns(entries)
    check = xr.Dataset(declared("rank", **{name: columns[name] for name in (*job.statistic.parameter_names, score)}))
    check[f"{score}_lal"] = "rank", lal_scores
    check["tolerance"] = "rank", tolerance
    check["agrees"] = "rank", agrees
    check["clipped"] = "rank", clipped
    check["lal_segments"] = "rank", n_lal_segments
    write_group(writer.path, "self_check", check)
    writer.annotate("", self_check="passed" if agrees.all() else "failed")


def disagreement(check: xr.Dataset) -> str:
    """A message that says what a failed check found."""
    score = score_in(check)
    differences = np.abs(check[score].values - check[f"{score}_lal"].values)
    worst = check.isel(rank=int(np.argmax(differences)))
    return (
        f"SELF-CHECK FAILED: LAL disagrees with {int((~check.agrees).sum())} of the {check.sizes['rank']} loudest "
        f"templates. At {worst.freq.item():.6f} Hz the search found {score} = {worst[score].item():.2f} and LAL "
        f"{worst[f'{score}_lal'].item():.2f}. Do not trust these results: search a part again with --engine lal, and "
        "report the fault with the store's self_check and provenance groups."
    )
