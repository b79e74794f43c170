"""Cutting a search's data into other segments, to try other setups."""

from math import ceil

import numpy as np

from bwdask.data.dataset import DataSet
from bwdask.data.loading import barycentre_source, cut_dataset
from bwdask.data.segments import MAX_SEGMENTS
from bwdask.forecast.depth import CONFIDENCE, NetworkNoise
from bwdask.job import Job, prepare
from bwdask.search.model import Search
from bwdask.statistics.sensitivity import Sensitivity

# The lengths of segments that are tried: round numbers, with steps of at most 1.5 up to half a year.
_HOURS = (3, 4, 6, 8, 12, 18)
_DAYS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 60, 90, 120, 180, 360, np.inf)
SHORTEST_SEGMENT = 3600.0 * _HOURS[0]
# This much of a segment, left over by rounding, does not count as one more.
ROUNDING = 1e-6
# The templates in a tile, for forecasts. It is large enough that no search is refused for having too many tiles.
_HUGE_TILE = 1e13


def segment_lengths(span: float, longest: float) -> list[float]:
    """List lengths (s) up to `longest` that divide `span` s evenly, longest first.

    Each is just under a round length, and does not depend on `longest`. So a looser limit only adds to the list.
    """
    round_lengths = np.append(3600 * np.array(_HOURS), 86400 * np.array(_DAYS))
    counts = np.maximum(1, np.ceil(span / round_lengths - ROUNDING))
    even_lengths = np.minimum(round_lengths, np.ceil(span / counts))
    lengths = np.unique(even_lengths[counts <= MAX_SEGMENTS])
    return lengths[lengths <= longest][::-1].tolist()


def prepare_with_any_tiles(search: Search, dataset: DataSet) -> Job:
    """Prepare a search for a forecast, even if it has more tiles than a run may have."""
    return prepare(search.replace(bank={"tile_templates": _HUGE_TILE}), dataset)


class Recutter:
    """A search's data, barycentred once. Its segments cover `span` s from the GPS time `start`."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._barycentred = barycentre_source(search)
        whole = cut_dataset(search, self._barycentred)
        self._noise = NetworkNoise.of(search, whole)
        self.start = whole.segments[0].start
        self.span = min(whole.segments[-1].end, self._barycentred.end) - self.start

    def most_segments(self, duration: float) -> int:
        """Return the number of segments of `duration` s that cover all the data."""
        return ceil(self.span / duration - ROUNDING)

    def recut(self, duration: float, count: int) -> Search:
        """Return the search with its first `count` segments of `duration` s."""
        end = self.start + min(self.span, count * duration)
        return self._search.replace(segments=self._search.segments.recut(duration, self.start, end))

    def dataset(self, search: Search) -> DataSet:
        """Cut the data into a recut search's segments. Raises `InputError` if none is usable."""
        return cut_dataset(search, self._barycentred)

    def depth(self, sensitivity: Sensitivity, dataset: DataSet) -> float:
        """Return a setup's 90% depth. Every setup's is relative to the same noise level."""
        return self._noise.weigh(sensitivity, dataset).depth(CONFIDENCE)
