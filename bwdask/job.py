"""A search made ready to run: its data indexed and its bank laid out. Plain data, sent once to each worker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bwdask.bank.metric import Coverage, cover
from bwdask.bank.region import make_region
from bwdask.bank.tiling import Tiling, make_tiling
from bwdask.bank.trials import Trials
from bwdask.bank.wandering import check_tracking, refuse_fdot_range
from bwdask.data.band import BandData
from bwdask.data.dataset import DataSet
from bwdask.data.drift import drift_range, require_band_held, with_reference_time
from bwdask.data.loading import load_dataset
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.toplist.ranking import Ranking, make_ranking
from bwdask.toplist.slots import FREQ_SLOTS, MOST_ASINI_SLOTS, Slots
from bwdask.toplist.tally import Tally

# About this many peaks of a band are expected from noise.
_NOISE_PEAKS = 30


@dataclass(frozen=True)
class Job:
    search: Search
    dataset: DataSet
    tiling: Tiling
    statistic: Ranking

    @property
    def band_toplist_size(self) -> int:
        return min(self.search.toplist.size, self.search.toplist.band_size)

    def slots(self, band: int) -> Slots:
        """A band's slots: about as many as its toplist has entries."""
        n_asini = int(np.clip(round(self.band_toplist_size / FREQ_SLOTS), 1, MOST_ASINI_SLOTS))
        return Slots(self.tiling.band(band), self.search.space.interval("asini"), n_asini)

    @cached_property
    def trials(self) -> Trials:
        return Trials.of(self.tiling)

    def least_peak(self, band: int) -> float:
        """The sum2F from which a band keeps peaks: well below any threshold for candidates."""
        cells = int(self.tiling.cells[band])
        n_templates = cells * self.tiling.cell(band, cells // 2).count()
        return float(self.trials.loudest(np.array(n_templates / _NOISE_PEAKS)))

    def tally(self, band: int) -> Tally:
        """An empty one for one of a band's tiles."""
        size, n_tiles = self.search.toplist.size, int(self.tiling.tiles[band])
        return Tally(self.statistic, size, self.slots(band), self.least_peak(band), n_tiles=n_tiles)

    def reached(self, freq: Interval) -> Interval:
        """The frequencies (Hz) that templates from this range pass through, as they drift and wander."""
        (down, up), paths = drift_range(self.search.space, self.dataset), self.statistic.paths
        wander = paths.slack + paths.cone * paths.grid_step(self.search.space.interval("period").low) if paths else 0
        return Interval(freq.low + down - wander, freq.high + up + wander)

    def band_data(self, band: int) -> BandData:
        return BandData(self.search, self.dataset, *self.reached(self.tiling.band(band)))


def coverage_of(dataset: DataSet, period: float) -> Coverage:
    """The times that hold data, as the metric takes them."""
    middles = (np.concatenate([states.arrival for states in segment.detector_states]) for segment in dataset.segments)
    return cover((dataset.epoch + times for times in middles), dataset.tsft, period)


def prepare(search: Search, dataset: DataSet | None = None) -> Job:
    """Check a search against its data, and lay out its tiles. Pass `dataset` to reuse one for the same segments."""
    dataset = dataset or load_dataset(search)
    search = with_reference_time(search, dataset)
    refuse_fdot_range(search)
    if not all(signal.is_steady for signal in search.injection) and dataset.cleaner.injections != search.injection:
        dataset = replace(dataset, cleaner=replace(dataset.cleaner, injections=search.injection))
    coverage = coverage_of(dataset, search.space.interval("period").low)
    region = make_region(search.space, search.bank, coverage, dataset.longest_span, search.wandering)
    if region.paths and (notes := [note for note in check_tracking(region.paths) if note not in dataset.notes]):
        dataset = replace(dataset, notes=(*dataset.notes, *notes))
    tiling = make_tiling(region, search.toplist.band_width)
    job = Job(search, dataset, tiling, make_ranking(search, len(dataset.segments), dataset.detectors, region.paths))
    require_band_held(search.space, dataset, job.reached(search.space.interval("freq")))
    return job
