"""Whether the fast engine's screen loses anything: `python -m workflows.validation.screening [--quick]`.

Each tile is searched twice: with the screen, and with a value for every template.
"""

import numpy as np
from numpy.typing import NDArray

import bwdask
from bwdask.engines.fast.engine import search_sheets
from bwdask.engines.fast.scan import SAMPLED_VOXELS
from bwdask.job import Job, prepare
from bwdask.toplist.ranking import as_matrix
from bwdask.toplist.tally import Tally
from workflows.validation import full_analysis
from workflows.validation.settings import Settings, run_parts


def _search_tile(job: Job, number: int, sampled_voxels: float) -> Tally:
    """Search a tile. If there is no limit to the voxels that the histogram samples, nothing is screened out."""
    tile = job.tiling.tile(number)
    tally = job.tally(tile.band)
    search_sheets(job.band_data(tile.band), tile.sheets(job.tiling.region), tally, sampled_voxels)
    return tally


def _n_missing(entries: NDArray, others: NDArray) -> int:
    """The number of `entries` that are not among the `others`."""
    return len(set(map(tuple, as_matrix(entries))) - set(map(tuple, as_matrix(others))))


def compare(job: Job, number: int) -> dict[str, float]:
    """Search a tile in both ways. Returns what it has without the screen, and what the screen loses of that."""
    screened = _search_tile(job, number, SAMPLED_VOXELS)
    whole = _search_tile(job, number, np.inf)
    n_templates = whole.histogram.sum()
    return {
        "templates": n_templates,
        "entries": len(whole.toplist),
        "entries_lost": _n_missing(whole.toplist, screened.toplist),
        "peaks": len(whole.peaks),
        "peaks_lost": _n_missing(whole.peaks, screened.peaks),
        "histogram_error": np.abs(np.cumsum(screened.histogram - whole.histogram)).max() / n_templates,
    }


def screening(settings: Settings) -> None:
    """Compare every tile of three searches of the month of `full_analysis`, with its gaps, signal, line and burst."""
    base = full_analysis.make_search(settings.folder).replace(space={"asini": [1.8, 1.82 if settings.quick else 2.0]})
    searches: dict[str, bwdask.Search] = {
        "1 d, mismatch 0.1": base,
        "1 d, 0.5, log10BSGL": base.replace(bank={"max_mismatch": 0.5}, toplist={"rank_by": "log10BSGL"}),
        "5 d, 0.8": base.replace(bank={"max_mismatch": 0.8}, segments={"duration": "5 d"}),
    }
    rows = []
    for name, search in searches.items():
        job = prepare(search)
        tiles = settings.compute(compare, job, [(number,) for number in range(job.tiling.n_tiles)])
        total = {key: sum(tile[key] for tile in tiles) for key in tiles[0]}
        entries_lost = f"{total['entries_lost']} of {total['entries']:,}"
        peaks_lost = f"{total['peaks_lost']} of {total['peaks']:,}"
        largest_error = max(tile["histogram_error"] for tile in tiles)
        rows.append([name, f"{total['templates']:.2g}", entries_lost, peaks_lost, f"{largest_error:.3f}"])
    header = ["Search", "Templates", "Tiles' entries lost", "Peaks lost", "Largest error in a cumulative histogram"]
    settings.table("screening", header, rows)


if __name__ == "__main__":
    run_parts("screening", {"screening": screening})
