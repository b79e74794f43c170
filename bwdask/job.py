"""A search made ready to run: its data indexed and its bank laid out. Plain data, sent once to each worker."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bwdask.bank.metric import Coverage, cover
from bwdask.bank.region import make_region
from bwdask.bank.tiling import Tiling, make_tiling
from bwdask.bank.wandering import refuse_fdot_range
from bwdask.data.band import BandData
from bwdask.data.dataset import DataSet
from bwdask.data.drift import drift_range, require_band_held, with_reference_time
from bwdask.data.loading import load_dataset
from bwdask.search.fields import Interval
from bwdask.search.model import Search
from bwdask.statistics.base import Statistic
from bwdask.statistics.noise_law import NoiseLaw
from bwdask.statistics.registry import statistic_type
from bwdask.toplist.slots import FREQ_SLOTS, MOST_ASINI_SLOTS, Slots
from bwdask.toplist.tally import Tally

# A band keeps peaks down to the score that noise exceeds about this many times in it.
# A round number, which puts that score well below any threshold for candidates.
_NOISE_PEAKS = 30


@dataclass(frozen=True)
class Job:
    """A search with its data, its tiles and its statistic."""

    search: Search
    dataset: DataSet
    tiling: Tiling
    statistic: Statistic

    @property
    def band_toplist_size(self) -> int:
        return min(self.search.toplist.size, self.search.toplist.band_size)

    def slots(self, band: int) -> Slots:
        """A band's slots: about as many as its toplist has entries."""
        n_asini = int(np.clip(round(self.band_toplist_size / FREQ_SLOTS), 1, MOST_ASINI_SLOTS))
        return Slots(self.tiling.band(band), self.search.space.interval("asini"), n_asini)

    @cached_property
    def noise_law(self) -> NoiseLaw:
        """The law of the score in Gaussian noise, on this search's bank."""
        return self.statistic.noise_law_type.for_bank(self.tiling)

    def least_peak(self, band: int) -> float:
        """The score from which a band keeps peaks."""
        n_cells = int(self.tiling.cells[band])
        n_templates = n_cells * self.tiling.cell(band, n_cells // 2).count()
        return float(self.noise_law.loudest(np.array(n_templates / _NOISE_PEAKS)))

    def tally(self, band: int) -> Tally:
        """An empty tally for one tile of a band."""
        n_tiles = int(self.tiling.tiles[band])
        return Tally(self.statistic, self.search.toplist.size, self.slots(band), self.least_peak(band), n_tiles=n_tiles)

    def reached(self, freq: Interval) -> Interval:
        """The frequencies (Hz) that templates from this range pass through, as they drift and wander."""
        drift_down, drift_up = drift_range(self.search.space, self.dataset)
        wandering = self.statistic.frequency_margin(self.search.space.interval("period").low)
        return Interval(freq.low + drift_down - wandering, freq.high + drift_up + wandering)

    def band_data(self, band: int) -> BandData:
        """The data that a band's templates need."""
        return BandData(self.search, self.dataset, *self.reached(self.tiling.band(band)))


def coverage_of(dataset: DataSet, period: float) -> Coverage:
    """The times that hold data, as the metric takes them, for an orbit of `period` s."""
    sft_middles = (
        dataset.epoch + np.concatenate([states.arrival for states in segment.detector_states])
        for segment in dataset.segments
    )
    return cover(sft_middles, dataset.tsft, period)


def prepare(search: Search, dataset: DataSet | None = None) -> Job:
    """Check a search against its data, and lay out its tiles. Pass `dataset` to reuse one for the same segments."""
    dataset = dataset or load_dataset(search)
    search = with_reference_time(search, dataset)
    refuse_fdot_range(search)

    # An injection that drifts has only now got its reference time, and the cleaner must see the same signal.
    has_drifting_injection = not all(signal.is_steady for signal in search.injection)
    if has_drifting_injection and dataset.cleaner.injections != search.injection:
        dataset = replace(dataset, cleaner=replace(dataset.cleaner, injections=search.injection))

    coverage = coverage_of(dataset, search.space.interval("period").low)
    region = make_region(search.space, search.bank, coverage, dataset.longest_span, search.wandering)
    statistic = statistic_type(search.toplist.rank_by, bool(search.wandering)).for_search(search, dataset, region)
    new_notes = [remark for remark in statistic.remarks() if remark not in dataset.notes]
    if new_notes:
        dataset = replace(dataset, notes=(*dataset.notes, *new_notes))

    job = Job(search, dataset, make_tiling(region, search.toplist.band_width), statistic)
    require_band_held(search.space, dataset, job.reached(search.space.interval("freq")))
    return job
