"""The outliers of a search: the stored entries that noise would seldom match anywhere in it."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.candidates.noise import NoiseModel
from bwdask.candidates.vetoes import BandVetoes
from bwdask.data.dataset import doppler_reach
from bwdask.job import Job
from bwdask.store.band_toplists import read_band_entries
from bwdask.toplist.ranking import distinct

# Toplists are read for this many bands at a time, to bound the memory.
_BANDS_AT_ONCE = 500


@dataclass(frozen=True)
class Outliers:
    """The stored entries that reach their band's threshold.

    Attributes
    ----------
    entries
        The outliers, in order of their band.
    bands
        The band of each outlier.
    is_peak
        Whether each outlier is the best in its slot.
    band_vetoes
        The vetoes of each band, which also hold its threshold.
    floors
        For each band, the rank below which outliers may have been lost. It is -inf if the store keeps peaks.
    """

    entries: NDArray
    bands: NDArray
    is_peak: NDArray
    band_vetoes: list[BandVetoes]
    floors: NDArray


def vetoes_by_band(job: Job, noise: NoiseModel, thresholds: NDArray) -> list[BandVetoes]:
    """The vetoes of each band. A band is near a disturbance if a disturbed band is within its Doppler reach."""
    lows = job.tiling.band_edges[:-1]
    highs = job.tiling.band_edges[1:]
    reach = 2 * highs * doppler_reach(job.search.space)
    first_within_reach = np.searchsorted(highs, lows - reach)
    first_beyond_reach = np.searchsorted(lows, highs + reach)
    n_disturbed_below = np.append(0, np.cumsum(noise.disturbed))
    near_disturbance = n_disturbed_below[first_beyond_reach] > n_disturbed_below[first_within_reach]
    return [
        BandVetoes(job.dataset.detectors, threshold, is_near)
        for threshold, is_near in zip(thresholds.tolist(), near_disturbance.tolist(), strict=True)
    ]


def read_outliers(store: Path, job: Job, noise: NoiseModel, false_alarm: float) -> Outliers:
    """Read the entries of the bands' toplists and peaks that may be less likely than `false_alarm` in the search."""
    thresholds = noise.outlier_thresholds(false_alarm)
    loud_bands = np.flatnonzero(noise.loudest >= thresholds)
    floors = np.full(thresholds.size, -np.inf)
    entries = [job.statistic.empty()]
    bands = [np.empty(0, int)]
    is_peak = [np.empty(0, bool)]

    for first in range(0, loud_bands.size, _BANDS_AT_ONCE):
        batch = loud_bands[first : first + _BANDS_AT_ONCE]
        for band, (toplist, peaks, cutoff) in zip(batch, read_band_entries(store, job, batch), strict=True):
            if cutoff is not None and cutoff["score"] >= thresholds[band]:
                floors[band] = cutoff["rank"]

            stored = distinct(np.concatenate([toplist, peaks]))
            outliers = stored[stored["score"] >= thresholds[band]]
            slots = job.slots(band)
            heights = slots.heights(slots.merge(job.statistic.empty(), outliers))
            entries.append(outliers)
            bands.append(np.full(len(outliers), band))
            is_peak.append(outliers["rank"] == heights[slots.of(outliers)])

    band_vetoes = vetoes_by_band(job, noise, thresholds)
    return Outliers(np.concatenate(entries), np.concatenate(bands), np.concatenate(is_peak), band_vetoes, floors)
