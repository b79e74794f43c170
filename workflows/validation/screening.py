"""Whether the fast engine's screen loses anything: `python -m workflows.validation.screening [--quick]`.

Each band is searched twice, once with every template given its value.
"""

import numpy as np

import bwdask
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from bwdask.engines.fast.engine import search_sheets
from bwdask.engines.fast.scan import SAMPLED_VOXELS
from bwdask.job import Job, prepare
from bwdask.toplist.ranking import as_matrix
from workflows.validation import full_analysis
from workflows.validation.settings import Settings, run_parts


def compare(job: Job, number: int) -> list[float]:
    """A tile's templates, entries and peaks; how many of the last two are lost; and the histograms' distance."""
    tile, tallies = job.tiling.tile(number), []
    for sampled in (SAMPLED_VOXELS, np.inf):
        tallies.append(job.tally(tile.band))
        search_sheets(job.band_data(tile.band), tile.sheets(job.tiling.region), tallies[-1], sampled)
    (screened, whole), total = tallies, tallies[1].histogram.sum()
    lost = [
        len(set(map(tuple, as_matrix(getattr(whole, name)))) - set(map(tuple, as_matrix(getattr(screened, name)))))
        for name in ("toplist", "peaks")
    ]
    distance = np.abs(np.cumsum(screened.histogram - whole.histogram)).max() / total
    return [total, len(whole.toplist), len(whole.peaks), *lost, distance]


def screening(settings: Settings) -> None:
    """On the month of `full_analysis`, with its gaps, signal, line and burst."""
    base = full_analysis.make_search(settings.folder).replace(space={"asini": [1.8, 1.82 if settings.quick else 2.0]})
    searches: dict[str, bwdask.Search] = {
        "1 d, mismatch 0.1": base,
        "1 d, 0.5, log10BSGL": base.replace(bank={"max_mismatch": 0.5}, toplist={"rank_by": "log10BSGL"}),
        "5 d, 0.8": base.replace(bank={"max_mismatch": 0.8}, segments={"duration": "5 d"}),
    }
    rows = []
    for name, search in searches.items():
        job = prepare(search)
        with pool_on(Connection(settings.client), job) as pool:
            tasks = ([Task(number, compare, (number,))] for number in range(job.tiling.n_tiles))
            found = np.array([result for _, result in pool.map(tasks)])
        templates, entries, peaks, lost, lost_peaks = found[:, :-1].sum(axis=0)
        counts = f"{lost:.0f} of {entries:,.0f}", f"{lost_peaks:.0f} of {peaks:,.0f}"
        rows.append([name, f"{templates:.2g}", *counts, f"{found[:, -1].max():.3f}"])
    header = ["Search", "Templates", "Tiles' entries lost", "Peaks lost", "Largest error in a cumulative histogram"]
    settings.table("screening", header, rows)


if __name__ == "__main__":
    run_parts("screening", {"screening": screening})
