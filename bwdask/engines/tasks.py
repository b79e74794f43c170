"""The units of a search's work. Each takes the job first, and plain data in and out."""

import time
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bwdask.engines import engine
from bwdask.formats import sft
from bwdask.job import Job
from bwdask.physics.orbit import Orbit
from bwdask.toplist.ranking import SUM2F
from bwdask.toplist.tally import Tally


@dataclass(frozen=True)
class TileResult:
    number: int
    band: int
    toplist: NDArray
    histogram: NDArray
    seconds: float
    peaks: NDArray

    @property
    def n_templates(self) -> int:
        return int(self.histogram.sum())

    @property
    def loudest(self) -> float:
        return float(self.toplist[:, SUM2F].max()) if len(self.toplist) else np.nan


def search_tile(job: Job, number: int, engine_name: str) -> TileResult:
    """Search every template of a tile."""
    began, tile = time.perf_counter(), job.tiling.tile(number)
    tally = Tally(job.ranking, job.search.toplist.size, job.slots(tile.band), job.least_peak(tile.band))
    engine(engine_name)(job.band_data(tile.band), tile.sheets(job.tiling.region), tally)
    return TileResult(number, tile.band, tally.toplist, tally.histogram, time.perf_counter() - began, tally.peaks)


def validate_files(job: Job, paths: list[str]) -> None:
    sft.validate(paths)


def recompute_with_lal(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """LAL's 2F for each template, summed over some of the segments."""
    from bwdask.engines.lal_fstat import SegmentFstat

    dfreq, sums = 1 / (1.05 * job.dataset.longest_span), np.zeros(len(templates))
    for number in segments:
        fstat = SegmentFstat(replace(job.band_data(band), clipped=clipped), job.dataset.segments[number], dfreq)
        sums += [fstat(Orbit.of(template), template[0], 1)[0, 0] for template in templates]
    return sums


def recompute_singly(job: Job, band: int, templates: NDArray, segments: range, clipped: bool) -> NDArray:
    """The same from the fast engine's series, one template at a time."""
    from bwdask.engines.fast.points import segment_values

    some = replace(job.dataset, segments=job.dataset.segments[segments.start : segments.stop])
    return segment_values(replace(job.band_data(band), dataset=some, clipped=clipped), templates)[..., 0].sum(axis=1)
