"""Where a candidate is so loud that a weaker signal could lie under it unseen."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bwdask.candidates.outliers import Outliers
from bwdask.candidates.sifting import Sifted
from bwdask.job import Job
from bwdask.store.schema import declared
from bwdask.toplist.slots import FREQ_SLOTS

# Ranges that are closer than this (Hz) are joined. A range no wider than this is listed only under an artefact.
# It is a round number: a few slots of a band of the default width.
_LEAST_RANGE = 2e-3
# A warning names at most this many ranges.
_MOST_NAMED = 5


class _HiddenRange(NamedTuple):
    """A row of the store's group "hidden"."""

    freq_low: float
    freq_high: float
    loudest: float
    candidate: int


def _slot_edges(job: Job, outliers: Outliers, peaks: NDArray) -> NDArray:
    """The lowest and highest frequency (Hz) of the slot of each of some outliers; shape (peaks, 2)."""
    edges = np.empty((peaks.size, 2))
    for band in np.unique(outliers.bands[peaks]):
        slots = job.slots(band)
        in_band = outliers.bands[peaks] == band
        if np.isfinite(outliers.floors[band]):
            # Without stored peaks, a full toplist may have pushed out anything in its band.
            edges[in_band] = slots.freq
        else:
            columns = slots.freq_slots(outliers.entries["freq"][peaks[in_band]])
            edges[in_band] = np.interp(np.column_stack([columns, columns + 1]), [0, FREQ_SLOTS], slots.freq)
    return edges


def _ranges_of(job: Job, sifted: Sifted, candidate: int) -> Iterator[_HiddenRange]:
    """The runs of neighbouring slots whose peaks belong to one candidate."""
    peaks = np.flatnonzero((sifted.owners == candidate) & sifted.outliers.is_peak)
    if not peaks.size:
        return
    edges = _slot_edges(job, sifted.outliers, peaks)
    order = np.argsort(edges[:, 0])
    lows, highs = edges[order].T
    gaps = np.flatnonzero(lows[1:] - highs[:-1] > _LEAST_RANGE)
    for run in np.split(order, gaps + 1):
        low = edges[run].min()
        high = edges[run].max()
        if sifted.is_artefact[candidate] or high - low > _LEAST_RANGE:
            yield _HiddenRange(low, high, sifted.outliers.entries["score"][peaks[run]].max(), candidate)


def hidden_ranges(job: Job, sifted: Sifted) -> xr.Dataset:
    """The ranges of frequency whose peaks belong to one candidate, with the loudest score in each range."""
    rows = sorted(row for candidate in range(sifted.centres.size) for row in _ranges_of(job, sifted, candidate))
    columns = {name: [getattr(row, name) for row in rows] for name in _HiddenRange._fields}
    return xr.Dataset(declared("range", **columns))


def hiding_remark(hidden: xr.Dataset, candidates: xr.Dataset, is_clean: bool) -> str:
    """A warning that names the ranges under vetoed candidates; empty if there are none.

    A survivor's own sidebands are no cause for alarm. The report notes them beside that candidate.
    """
    is_vetoed = candidates["veto"].values != ""
    hidden = hidden.isel(range=is_vetoed[hidden["candidate"].values])
    ranges: list[tuple[float, float]] = []
    for low, high in zip(hidden["freq_low"].values, hidden["freq_high"].values, strict=True):
        if ranges and low <= ranges[-1][1] + _LEAST_RANGE:
            previous_low, previous_high = ranges.pop()
            ranges.append((previous_low, max(previous_high, high)))
        else:
            ranges.append((low, high))
    if not ranges:
        return ""

    named = ", ".join(f"{low:.4f} to {high:.4f} Hz" for low, high in ranges[:_MOST_NAMED])
    if len(ranges) > _MOST_NAMED:
        named += f", and in {len(ranges) - _MOST_NAMED:,} more ranges"
    remedy = "" if is_clean else " Search again with data.clean = true to look under lines."
    return f"A signal may be hidden under a louder candidate at {named}.{remedy}"
