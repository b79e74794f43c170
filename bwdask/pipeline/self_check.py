"""Each run's check on itself: its loudest templates, recomputed by LAL."""

import numpy as np
import xarray as xr

from bwdask.cluster.backlog import Task
from bwdask.cluster.pool import Pool
from bwdask.engines.tasks import recompute_with_lal
from bwdask.monitor.terminal import counted
from bwdask.search.sections import PARAMETERS
from bwdask.store.band_toplists import bands_of
from bwdask.store.groups import write_group
from bwdask.store.schema import declared
from bwdask.store.writer import StoreWriter
from bwdask.toplist.ranking import SUM2F

CHECKED_ENTRIES = 10
# Five times the 0.15 sigma by which LAL's own two methods differ, and a share of the signal's power.
_SIGMAS, _POWER_SHARE = 0.75, 0.02
_SEGMENTS_A_TASK = 30


def check_against_lal(pool: Pool, writer: StoreWriter) -> None:
    """Store both values in the group `self_check`, and the verdict in the attribute of that name."""
    entries, ranking = writer.toplist[:CHECKED_ENTRIES], writer.job.ranking
    bands, segments = bands_of(writer.path, writer.job, entries), range(ranking.n_segments)
    tasks = [
        [
            Task(
                (band, first),
                recompute_with_lal,
                (band, entries[bands == band], segments[first : first + _SEGMENTS_A_TASK]),
            )
        ]
        for band in np.unique(bands).tolist()
        for first in segments[::_SEGMENTS_A_TASK]
    ]
    theirs = np.zeros(len(entries))
    for (band, _), sums in sorted(counted(pool.map(tasks), len(tasks), "parts of the check"), key=lambda item: item[0]):
        theirs[bands == band] += sums
    allowed = _SIGMAS * ranking.sigma + _POWER_SHARE * np.maximum(0, theirs - 4 * ranking.n_segments)
    agrees = np.abs(entries[:, SUM2F] - theirs) <= allowed
    variables = declared("rank", **dict(zip((*PARAMETERS, "sum2F"), entries.T, strict=False)))
    extra = {"sum2F_lal": ("rank", theirs), "tolerance": ("rank", allowed), "agrees": ("rank", agrees)}
    write_group(writer.path, "self_check", xr.Dataset(variables | extra))
    writer.annotate("", self_check="passed" if agrees.all() else "failed")


def disagreement(check: xr.Dataset) -> str:
    """What a failed check found."""
    worst = check.isel(rank=int(np.argmax(np.abs(check.sum2F.values - check.sum2F_lal.values))))
    return (
        f"SELF-CHECK FAILED: LAL disagrees with {int((~check.agrees).sum())} of the {check.sizes['rank']} loudest "
        f"templates. At {worst.freq.item():.6f} Hz the search found sum2F = {worst.sum2F.item():.2f} and LAL "
        f"{worst.sum2F_lal.item():.2f}. Do not trust these results: search a part again with --engine lal, and "
        "report the fault with the store's self_check and provenance groups."
    )
