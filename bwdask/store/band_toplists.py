"""Reading the toplists, peaks and histograms of a few bands, without loading those of all the others.

These functions do not allow for a commit under way, so the caller must hold the store's lock.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.statistics.base import Statistic
from bwdask.store.format_versions import format_of


class BandEntries(NamedTuple):
    """All that a store keeps of one band.

    Attributes
    ----------
    toplist
        The band's best entries, best first.
    peaks
        The best entry of each slot, best first. A store that keeps no peaks gives the toplist again.
    cutoff
        The entry below which a slot's best may have been lost, or None if none can have been.
    """

    toplist: NDArray
    peaks: NDArray
    cutoff: np.void | None


def read_band_toplists(store: Path, statistic: Statistic, bands: NDArray, group: str = "bands") -> Iterator[NDArray]:
    """Yield the entries that a group, "bands" or "peaks", holds for each of these bands."""
    if not len(bands):
        return
    listing = format_of(store).listing(group)
    columns = {name: listing.read(name, bands) for name in statistic.stored_names}
    for row in range(len(bands)):
        # A short list is padded with NaN.
        is_filled = ~np.isnan(columns["freq"][row])
        band_columns = {name: values[row, is_filled] for name, values in columns.items()}
        yield statistic.from_stored(band_columns.__getitem__)


def read_band_peaks(store: Path, statistic: Statistic, bands: NDArray) -> Iterator[NDArray]:
    """Yield the peaks of each of these bands. A store that keeps no peaks gives its toplists."""
    return read_band_toplists(store, statistic, bands, format_of(store).peaks_group)


def read_band_entries(store: Path, job: Job, bands: NDArray) -> Iterator[BandEntries]:
    """Yield the toplist and the peaks of each of these bands."""
    keeps_peaks = format_of(store).keeps_peaks
    toplists = read_band_toplists(store, job.statistic, bands)
    for toplist, peaks in zip(toplists, read_band_peaks(store, job.statistic, bands), strict=True):
        may_have_lost = not keeps_peaks and len(toplist) == job.band_toplist_size
        yield BandEntries(toplist, peaks, cutoff=toplist[-1] if may_have_lost else None)


def read_band_histograms(store: Path, bands: NDArray) -> NDArray:
    """Read the histograms of these bands' scores; shape (bands, bins)."""
    return format_of(store).listing("bands").read("histogram", bands)


def bands_of(store: Path, job: Job, entries: NDArray) -> NDArray:
    """Return the band that found each toplist entry. Padding can put a template just across its band's edge."""
    bands = np.array([job.tiling.band_at(freq) for freq in entries["freq"]], int)
    nearby = np.unique(np.clip(bands[:, None] + [-1, 0, 1], 0, job.tiling.n_bands - 1))
    for band, toplist in zip(nearby, read_band_toplists(store, job.statistic, nearby), strict=True):
        is_listed = np.isin(entries["freq"], toplist["freq"]) & np.isin(entries["rank"], toplist["rank"])
        bands[is_listed] = band
    return bands
