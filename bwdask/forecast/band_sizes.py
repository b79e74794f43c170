"""How much data a band takes, and so what it costs to load, to give to LAL, and to check at the end of a run.

Work is counted in the units of `rates.py`. The coefficients here are rough. docs/validation.md compares the forecasts
that they give with real runs.
"""

from math import ceil

import numpy as np

from bwdask.data.band import BandData, resampling_length
from bwdask.data.dataset import FULL_WING, Segment
from bwdask.data.simulation import SimulatedNoise
from bwdask.engines.fast.series import OVERSAMPLING, kept_band
from bwdask.forecast.rates import BUILT_IN_RATES
from bwdask.job import Job

# The check at the end of a run recomputes this many of the loudest entries with LAL.
CHECKED_ENTRIES = 10
# It may take this many nanoseconds, or this share of the tiles' nominal work if that is more. But LAL always gets at
# least one segment in `_SPARSEST`. All three are choices, not tuned.
_LEAST_TIME = 2e9
_TIME_SHARE = 0.01
_SPARSEST = 60

# A band's widths are averaged over this many segments.
_SAMPLED_SEGMENTS = 12
# The work of loading one segment, whatever its size.
_SEGMENT_OVERHEAD = 12_000
# Loading a band takes this many times longer if its noise is drawn, and not read.
_SIMULATION_FACTOR = 1.8
# A time series takes this many times the bytes of its samples within the segment.
_SERIES_PADDING = 1.15
# While a segment is loaded, about this many copies of its SFT bins are in memory.
_COPIES_WHILE_LOADING = 7
# A point of LAL's two FFTs costs this share of a resampled point.
_LAL_FFT_SHARE = 0.15
# Loading a segment costs LAL as much as resampling it for this many orbits.
_LAL_LOADING_ROWS = 4


def spread(count: int, most: int) -> list[int]:
    """Cut range(count) into at most `most` equal parts, and return the middle of each."""
    n_parts = min(count, most)
    return [(2 * part + 1) * count // (2 * n_parts) for part in range(n_parts)]


def _detector_seconds(segment: Segment, tsft: float) -> float:
    """Add up the time from each detector's first SFT in a segment to the end of its last."""
    return sum(states.start[-1] - states.start[0] + tsft for states in segment.detector_states)


class BandSizes:
    """The amounts of data that a band takes.

    Attributes
    ----------
    series_work
        The work of turning its SFTs into time series.
    series_bytes
        The size of those series.
    loading_bytes
        The memory that the longest segment takes while it is loaded.
    """

    def __init__(self, band: BandData) -> None:
        dataset = band.dataset
        sampled = [dataset.segments[number] for number in spread(len(dataset.segments), _SAMPLED_SEGMENTS)]
        bin_counts = [len(dataset.bins(segment, band.low, band.high, band.speed, FULL_WING)) for segment in sampled]
        n_bins = float(np.mean(bin_counts))
        series_width = np.mean([kept_band(band, segment)[1] for segment in sampled])
        spans = [_detector_seconds(segment, dataset.tsft) for segment in dataset.segments]
        n_sfts = sum(len(states) for segment in dataset.segments for states in segment.detector_states)

        median_work = n_sfts * dataset.median_wing / 2
        transform_work = sum(spans) / dataset.tsft * n_bins
        self.series_work = median_work + transform_work + _SEGMENT_OVERHEAD * len(spans)
        if isinstance(dataset.source, SimulatedNoise):
            self.series_work *= _SIMULATION_FACTOR
        # A complex sample takes 8 bytes.
        self.series_bytes = 8 * _SERIES_PADDING * OVERSAMPLING * sum(spans) * series_width
        most_bins = max(spans) / dataset.tsft * (n_bins + 2 * dataset.median_wing)
        self.loading_bytes = most_bins * 8 * _COPIES_WHILE_LOADING

        self._total_span = sum(spans)
        self._longest_span = dataset.longest_span
        self._lal_sample_rate = resampling_length(int(n_bins)) / dataset.tsft
        self._n_series = sum(len(segment.detector_states) for segment in dataset.segments)

    def lal_row_work(self, dfreq: float) -> float:
        """Return LAL's work for one orbit in all segments, with frequencies `dfreq` Hz apart."""
        fft_duration = ceil(self._longest_span * dfreq) / dfreq
        fft_length = 2 ** ceil(np.log2(fft_duration * self._lal_sample_rate))
        resampled_points = fft_length / fft_duration * self._total_span
        return resampled_points + _LAL_FFT_SHARE * fft_length * self._n_series

    def check_work(self, n_entries: float) -> float:
        """Return LAL's work to load the band and recompute `n_entries` of its templates, in all segments."""
        return self.lal_row_work(1 / self._longest_span) * (n_entries + _LAL_LOADING_ROWS)


def checked_segments(job: Job, work: float) -> range:
    """Choose the segments that LAL recomputes in the closing check, given its `work` for all of them."""
    n_segments = job.statistic.n_segments
    allowed_time = max(_LEAST_TIME, _TIME_SHARE * job.tiling.work.sum())
    step = min(ceil(BUILT_IN_RATES["lal"] * work / allowed_time), _SPARSEST, n_segments // 2)
    if step <= 1:
        return range(n_segments)
    return range(step // 2, n_segments, step)


def closing_work(job: Job) -> dict[str, float]:
    """Return the work of each stage in the closing check, if the checked entries lie in as many bands as they can."""
    sizes = BandSizes(job.band_data(job.tiling.n_bands - 1))
    n_bands = min(CHECKED_ENTRIES, job.tiling.n_bands)
    full_work = n_bands * sizes.check_work(CHECKED_ENTRIES / n_bands)
    lal_share = len(checked_segments(job, full_work)) / job.statistic.n_segments
    # The fast engine computes the segments that LAL leaves out.
    series_work = n_bands * sizes.series_work if lal_share < 1 else 0.0
    return {"lal": full_work * lal_share, "series": series_work}
