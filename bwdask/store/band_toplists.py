"""Toplists as a store holds them. Those of a few bands are read without loading them all."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store.manifest import listing_of
from bwdask.toplist.ranking import Ranking


def root_arrays(ranking: Ranking, toplist: NDArray) -> dict[str, NDArray]:
    """The root's variables, from the overall toplist."""
    arrays = ranking.named(toplist)
    arrays["mean2F"] = arrays["sum2F"] / ranking.n_segments
    return arrays | ({"track": ranking.tracks(toplist)} if ranking.paths else {})


def read_band_toplists(store: Path, ranking: Ranking, bands: NDArray, group: str = "bands") -> Iterator[NDArray]:
    """The stored toplists of some bands, or with that `group` their peaks, for a caller that holds the lock."""
    listing = listing_of(store, group)
    columns = {name: listing.read(name, bands) for name in ranking.stored}
    for row, kept in enumerate(~np.isnan(columns["freq"])):
        yield ranking.stack({name: values[row, kept] for name, values in columns.items()}.__getitem__)


def bands_of(store: Path, job: Job, entries: NDArray) -> NDArray:
    """The band that found each toplist entry. Padding can put a template just across its band's edge."""
    bands = np.array([job.tiling.band_at(freq) for freq in entries[:, 0]], int)
    near = np.unique(np.clip(bands[:, None] + [-1, 0, 1], 0, job.tiling.n_bands - 1))
    toplists = read_band_toplists(store, job.statistic, near) if near.size else []
    for band, toplist in zip(near, toplists, strict=True):
        bands[np.isin(entries[:, 0], toplist[:, 0]) & np.isin(entries[:, -1], toplist[:, -1])] = band
    return bands
