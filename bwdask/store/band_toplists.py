"""Toplists as a store holds them. Those of a few bands are read without loading them all."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.statistics.base import Statistic
from bwdask.store.manifest import listing_of


def read_band_toplists(store: Path, statistic: Statistic, bands: NDArray, group: str = "bands") -> Iterator[NDArray]:
    """The stored toplists of some bands, or with that `group` their peaks, for a caller that holds the lock."""
    listing = listing_of(store, group)
    columns = {name: listing.read(name, bands) for name in statistic.stored_names}
    for row, kept in enumerate(~np.isnan(columns["freq"])):
        yield statistic.from_stored({name: values[row, kept] for name, values in columns.items()}.__getitem__)


def bands_of(store: Path, job: Job, entries: NDArray) -> NDArray:
    """The band that found each toplist entry. Padding can put a template just across its band's edge."""
    bands = np.array([job.tiling.band_at(freq) for freq in entries["freq"]], int)
    near = np.unique(np.clip(bands[:, None] + [-1, 0, 1], 0, job.tiling.n_bands - 1))
    toplists = read_band_toplists(store, job.statistic, near) if near.size else []
    for band, toplist in zip(near, toplists, strict=True):
        bands[np.isin(entries["freq"], toplist["freq"]) & np.isin(entries["rank"], toplist["rank"])] = band
    return bands
