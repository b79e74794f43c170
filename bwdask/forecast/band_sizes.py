"""How much data a band takes, and so what it costs to load, to give to LAL, and to check at the end of a run."""

from math import ceil

import numpy as np

from bwdask.data.band import BandData, resampling_length
from bwdask.data.dataset import FULL_WING
from bwdask.data.simulation import SimulatedNoise
from bwdask.engines.fast.series import OVERSAMPLING, kept_band
from bwdask.forecast.rates import BUILT_IN_RATES
from bwdask.job import Job

CHECKED_ENTRIES = 10
# In the check LAL gets this many nanoseconds, or this share of the tiles' nominal work, but one segment in so many.
_LEAST_TIME, _TIME_SHARE, _SPARSEST = 2e9, 0.01, 60
# Loading a segment costs LAL as much as this many templates' orbits.
_LOADING_ROWS = 4
# Loading a band takes this many times longer if its noise is drawn, and not read.
_SIMULATING = 1.8


def spread(count: int, most: int) -> list[int]:
    """The middles of up to `most` equal parts of range(count)."""
    parts = min(count, most)
    return [(2 * part + 1) * count // (2 * parts) for part in range(parts)]


class BandSizes:
    """The amounts of data that a band takes, from a sample of the segments."""

    def __init__(self, band: BandData) -> None:
        data = band.dataset
        segments = [data.segments[i] for i in spread(len(data.segments), 12)]
        sfts = sum(len(states) for segment in data.segments for states in segment.detector_states)
        spans = [
            sum(states.start[-1] - states.start[0] + data.tsft for states in one.detector_states)
            for one in data.segments
        ]
        bins = float(np.mean([len(data.bins(one, band.low, band.high, band.speed, FULL_WING)) for one in segments]))
        self.series_work = sfts * data.median_wing / 2 + sum(spans) / data.tsft * bins + 12_000 * len(spans)
        if isinstance(data.source, SimulatedNoise):
            self.series_work *= _SIMULATING
        self.series_bytes = (
            8 * 1.15 * OVERSAMPLING * sum(spans) * np.mean([kept_band(band, one)[1] for one in segments])
        )
        self.loading_bytes = max(spans) / data.tsft * (bins + 2 * data.median_wing) * 8 * 7
        self._spans, self._span, self._rate = spans, data.longest_span, resampling_length(int(bins)) / data.tsft
        self._tracks = sum(len(segment.detector_states) for segment in data.segments)

    def lal_row_work(self, dfreq: float) -> float:
        """Resampled points for one orbit, with the two FFTs' cost in the same unit."""
        duration = ceil(self._span * dfreq) / dfreq
        length = 2 ** ceil(np.log2(duration * self._rate))
        return length / duration * sum(self._spans) + 0.15 * length * self._tracks

    def check_work(self, n_entries: float) -> float:
        """LAL's work to recompute so many of the band's templates in every segment."""
        return self.lal_row_work(1 / self._span) * (n_entries + _LOADING_ROWS)


def checked_segments(job: Job, work: float) -> range:
    """Those that LAL can take in a small share of the search's time, given its `work` for all of them."""
    n_segments, allowed = job.statistic.n_segments, max(_LEAST_TIME, _TIME_SHARE * job.tiling.work.sum())
    step = min(ceil(BUILT_IN_RATES["lal"] * work / allowed), _SPARSEST, n_segments // 2)
    return range(n_segments)[step // 2 :: step] if step > 1 else range(n_segments)


def closing_work(job: Job) -> dict[str, float]:
    """The units of work in a run's check, if its loudest templates lie in as many bands as they can."""
    sizes, n_bands = BandSizes(job.band_data(job.tiling.n_bands - 1)), min(CHECKED_ENTRIES, job.tiling.n_bands)
    whole = n_bands * sizes.check_work(CHECKED_ENTRIES / n_bands)
    share = len(checked_segments(job, whole)) / job.statistic.n_segments
    return {"lal": whole * share, "series": n_bands * sizes.series_work * (share < 1)}
