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
from bwdask.store.band_toplists import bands_of
from bwdask.store.groups import write_group
from bwdask.store.reading import group_attrs
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter
from bwdask.tasks.checking import estimate_with_lal, recompute_singly, recompute_with_lal, scores_from
from bwdask.toplist.ranking import SUM2F, Ranking

# Five times the 0.15 sigma by which LAL's own two methods differ, and a share of the signal's power.
_SIGMAS, _POWER_SHARE = 0.75, 0.02
_SEGMENTS_A_TASK = 30


def _summed(
    pool: Pool, job: Job, function: Callable[..., NDArray], entries: NDArray, bands: NDArray, clipped: bool
) -> NDArray:
    """Each entry's score, from a `function` that adds up some of the segments."""
    segments, paths = range(job.statistic.n_segments), job.statistic.paths
    sums = np.zeros((len(entries), paths.n_blocks, 2 * paths.cone + 1) if paths else len(entries))
    tasks = [
        [Task((band, first), function, (band, entries[bands == band], segments[first:][:_SEGMENTS_A_TASK], clipped))]
        for band in np.unique(bands).tolist()
        for first in segments[::_SEGMENTS_A_TASK]
    ]
    for (band, _), part in sorted(counted(pool.map(tasks), len(tasks), "parts of the check"), key=lambda item: item[0]):
        sums[bands == band] += part
    return scores_from(paths, sums)


def _sample(job: Job, bands: NDArray) -> range:
    counts = Counter(bands.tolist())
    return checked_segments(job, sum(BandSizes(job.band_data(band)).check_work(counts[band]) for band in counts))


def _from_lal(pool: Pool, job: Job, entries: NDArray, bands: NDArray) -> tuple[NDArray, NDArray]:
    """Each entry's score by LAL, and how many segments LAL computed for it. A sample can only pass an entry."""
    sample, n_segments, theirs = _sample(job, bands), job.statistic.n_segments, np.full(len(entries), np.nan)
    if len(sample) < n_segments:
        numbers = np.unique(bands).tolist()
        tasks = ([Task(band, estimate_with_lal, (band, entries[bands == band], sample))] for band in numbers)
        for band, scores in counted(pool.map(tasks), len(numbers), "parts of the check"):
            theirs[bands == band] = scores
    if (left := ~(np.abs(entries[:, SUM2F] - theirs) <= _tolerance(job.statistic, theirs))).any():
        theirs[left] = _summed(pool, job, recompute_with_lal, entries[left], bands[left], False)
    return theirs, np.where(left, n_segments, len(sample))


def _tolerance(ranking: Ranking, sum2f: NDArray) -> NDArray:
    return _SIGMAS * ranking.sigma + _POWER_SHARE * np.maximum(0, sum2f - 4 * ranking.n_segments)


def _agree_when_clipped(pool: Pool, job: Job, entries: NDArray, bands: NDArray) -> NDArray:
    """Whether loud bins alone make LAL differ: each engine lets in its own thousandth of a line beside the band.

    So the search must match the fast engine's plain sum, and that must match LAL once the loud bins are clipped.
    In data with none, this is the first check over again.
    """
    plain, ours = (_summed(pool, job, recompute_singly, entries, bands, clipped) for clipped in (False, True))
    theirs, found = _summed(pool, job, recompute_with_lal, entries, bands, True), entries[:, SUM2F]
    errors = np.abs(found - plain) / _tolerance(job.statistic, plain) + np.abs(ours - theirs) / _tolerance(
        job.statistic, theirs
    )
    return errors <= 1


def check_against_lal(pool: Pool, writer: StoreWriter) -> None:
    """Store both values in the group `self_check`, and the verdict in the attribute of that name."""
    job, entries = writer.job, writer.toplist[:CHECKED_ENTRIES]
    bands = bands_of(writer.path, job, entries)
    theirs, computed = _from_lal(pool, job, entries, bands)
    allowed, difference = _tolerance(job.statistic, theirs), np.abs(entries[:, SUM2F] - theirs)
    agrees, clipped = difference <= allowed, np.zeros(len(entries), bool)
    if not agrees.all():
        clipped[~agrees] = _agree_when_clipped(pool, job, entries[~agrees], bands[~agrees])
    if clipped.any():
        note = (
            f"A very loud line near {entries[clipped, 0][0]:.2f} Hz leaks into the search, and differently into LAL: "
            f"they differ by up to {difference[clipped].max():.0f} there. With its bins clipped, the two agree."
        )
        warn(note + ("" if job.search.data.clean else " Set data.clean = true to take it out."))
        notes = group_attrs(writer.path, "provenance")["notes"]
        writer.annotate("provenance", notes=list(dict.fromkeys([*notes, note])))
    score, named = job.statistic.score, job.statistic.named(entries)
    variables = declared("rank", **{name: named[name] for name in (*job.statistic.parameters, score)})
    extra = {f"{score}_lal": theirs, "tolerance": allowed, "agrees": agrees | clipped, "clipped": clipped}
    extra["lal_segments"] = computed
    write_group(writer.path, "self_check", xr.Dataset(variables | {name: ("rank", extra[name]) for name in extra}))
    writer.annotate("", self_check="passed" if np.all(agrees | clipped) else "failed")


def disagreement(check: xr.Dataset) -> str:
    """What a failed check found."""
    score = "track2F" if "track2F" in check else "sum2F"
    worst = check.isel(rank=int(np.argmax(np.abs(check[score].values - check[f"{score}_lal"].values))))
    return (
        f"SELF-CHECK FAILED: LAL disagrees with {int((~check.agrees).sum())} of the {check.sizes['rank']} loudest "
        f"templates. At {worst.freq.item():.6f} Hz the search found {score} = {worst[score].item():.2f} and LAL "
        f"{worst[f'{score}_lal'].item():.2f}. Do not trust these results: search a part again with --engine lal, and "
        "report the fault with the store's self_check and provenance groups."
    )
