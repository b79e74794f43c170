"""SFT bins for a worker that cannot see the files, in parcels that the driver reads for it.

Parcels lie on a fixed grid of times and bins, so that the bands which follow on a worker share most of theirs.
"""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.cluster.asking import Supplier, ask

_SFTS, _BINS = 512, 16
_PARCELS_AT_ONCE = 64
# SFTs that lie this many times more thinly than on the grid are a sample, and are sent by themselves.
_SPARSE = 8


class Parcel(NamedTuple):
    """`_BINS` bins from `first_bin`, of these `rows` of a detector's SFTs in the `source` of that token."""

    source: str
    detector: str
    rows: range | tuple[int, ...]
    first_bin: int


def _row_sets(rows: NDArray, n_sfts: int) -> list[range | tuple[int, ...]]:
    if rows.size * _SPARSE < rows[-1] - rows[0]:
        return [tuple(rows[first : first + _SFTS].tolist()) for first in range(0, rows.size, _SFTS)]
    return [range(first, min(first + _SFTS, n_sfts)) for first in (np.unique(rows // _SFTS) * _SFTS).tolist()]


def fetch(supplier: Supplier, source: str, detector: str, rows: NDArray, n_sfts: int, bins: range) -> NDArray:
    """On a worker: some `rows` of a detector's `n_sfts` SFTs. Complex64, shape (rows, bins)."""
    firsts = range(bins.start // _BINS * _BINS, bins.stop, _BINS)
    data = np.zeros((rows.size, len(firsts) * _BINS), np.complex64)
    for held in _row_sets(np.unique(rows), n_sfts):
        ours = np.flatnonzero((rows >= held[0]) & (rows <= held[-1]))
        theirs = np.searchsorted(held, rows[ours])
        for start in range(0, len(firsts), _PARCELS_AT_ONCE):
            keys = [Parcel(source, detector, held, first) for first in firsts[start : start + _PARCELS_AT_ONCE]]
            values = np.hstack([np.frombuffer(parcel, "<c8").reshape(-1, _BINS) for parcel in ask(supplier, keys)])
            data[ours, start * _BINS : start * _BINS + values.shape[1]] = values[theirs]
    return np.ascontiguousarray(data[:, bins.start - firsts[0] :][:, : len(bins)])


def pack(read: Callable[[NDArray, range], NDArray], keys: list[Parcel]) -> list[bytes]:
    """On the driver: parcels of the same rows. Neighbours are read together, by `read(rows, bins)`."""
    parcels = []
    for _, run in groupby(enumerate(keys), lambda item: item[1].first_bin - item[0] * _BINS):
        firsts = [key.first_bin for _, key in run]
        data = read(np.array(keys[0].rows), range(firsts[0], firsts[-1] + _BINS)).astype("<c8", copy=False)
        parcels += [part.tobytes() for part in np.hsplit(data, len(firsts))]
    return parcels
