"""Reading the toplists of a few bands, without loading them all."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bwdask.job import Job
from bwdask.store.reading import open_array


def read_band_toplists(store: Path, columns: tuple[str, ...], bands: NDArray, group: str = "bands") -> list[NDArray]:
    """The stored toplists of some bands, or with that `group` their peaks, for a caller that holds the lock."""
    stacked = np.stack([np.asarray(open_array(store, f"{group}/{name}").oindex[bands]) for name in columns], axis=-1)
    return [entries[~np.isnan(entries[:, 0])] for entries in stacked]


def bands_of(store: Path, job: Job, entries: NDArray) -> NDArray:
    """The band that found each toplist entry. Padding can put a template just across its band's edge."""
    bands = np.array([job.tiling.band_at(freq) for freq in entries[:, 0]], int)
    near = np.unique(np.clip(bands[:, None] + [-1, 0, 1], 0, job.tiling.n_bands - 1))
    toplists = read_band_toplists(store, job.ranking.columns, near) if near.size else []
    for band, toplist in zip(near, toplists, strict=True):
        bands[np.isin(entries[:, 0], toplist[:, 0]) & np.isin(entries[:, -1], toplist[:, -1])] = band
    return bands
