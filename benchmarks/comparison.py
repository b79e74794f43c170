"""The two engines side by side on the same templates, for tests and benchmarks."""

import numpy as np
from numpy.typing import NDArray

from bwdask.bank.sheet import Sheet
from bwdask.engines import engine
from bwdask.engines.fast.engine import search_patch
from bwdask.engines.fast.layout import Setting
from bwdask.engines.fast.patches import patches
from bwdask.engines.fast.scan import Scanner
from bwdask.job import Job
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.tally import Tally


def worst_rows(patch: Sheet) -> Sheet:
    """A patch's corners and centre, with the rows that fix its extent: the fast engine lays them out as the whole."""
    rows = [len(patch) // 2, int(patch.tasc.argmin()), int(patch.tasc.argmax())]
    for edge in patch.asini[[0, -1]]:
        rows += list(np.flatnonzero(patch.asini == edge)[[0, -1]])
    return patch[np.unique(rows)]


def compare_engines(job: Job, band: int, sheet: Sheet) -> NDArray:
    """fast minus lal, in sigma, over whole rows at the corners and centre of a sheet's first patch.

    Shape (templates, statistics).
    """
    data, detectors = job.band_data(band), job.ranking.detectors
    setting = Setting.of(data, 1 + len(detectors))
    rows = worst_rows(next(patches(setting, sheet)))
    fast, reference = (Tally(job.ranking, rows.n_templates) for _ in range(2))
    search_patch(data, setting, rows, Scanner(fast), detectors)
    engine("lal")(data, [rows], reference)
    ours, theirs = (tally.toplist[np.lexsort(tally.toplist[:, :SUM2F].T)] for tally in (fast, reference))
    if not np.array_equal(ours[:, :SUM2F], theirs[:, :SUM2F]):
        raise AssertionError("the engines searched different templates")
    return (ours - theirs)[:, SUM2F:] / job.ranking.sigma
