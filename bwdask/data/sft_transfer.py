"""SFT bins for a worker that cannot see the files. The driver reads them for it, in chunks.

The chunks lie on a fixed grid of SFTs and bins, so that neighbouring bands share most of theirs in the worker's cache.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.cluster.asking import Supplier, ask

# Choices: a chunk is 64 kB, and an answer from the driver at most 4 MB.
_SFTS_PER_CHUNK = 512
_BINS_PER_CHUNK = 16
_CHUNKS_AT_ONCE = 64
# A request for fewer than one SFT in this many is a sample, and is sent without the SFTs between.
_SAMPLE_SPACING = 8


class Chunk(NamedTuple):
    """The bins from `first_bin` of some `rows` of a detector's SFTs. `source` is the token of the set of files."""

    source: str
    detector: str
    rows: range | tuple[int, ...]
    first_bin: int


def _chunk_rows(rows: NDArray, n_sfts: int) -> list[range | tuple[int, ...]]:
    """The rows of each chunk that is needed for some sorted, distinct `rows`."""
    is_sample = rows.size * _SAMPLE_SPACING < rows[-1] - rows[0]
    if is_sample:
        return [tuple(rows[first : first + _SFTS_PER_CHUNK].tolist()) for first in range(0, rows.size, _SFTS_PER_CHUNK)]
    first_rows = np.unique(rows // _SFTS_PER_CHUNK) * _SFTS_PER_CHUNK
    return [range(first, min(first + _SFTS_PER_CHUNK, n_sfts)) for first in first_rows.tolist()]


def fetch(supplier: Supplier, source: str, detector: str, rows: NDArray, n_sfts: int, bins: range) -> NDArray:
    """On a worker: get some `rows` of a detector's `n_sfts` SFTs. Complex64, shape (rows, bins)."""
    grid_start = bins.start // _BINS_PER_CHUNK * _BINS_PER_CHUNK
    first_bins = range(grid_start, bins.stop, _BINS_PER_CHUNK)
    data = np.zeros((rows.size, len(first_bins) * _BINS_PER_CHUNK), np.complex64)
    for chunk_rows in _chunk_rows(np.unique(rows), n_sfts):
        in_result = np.flatnonzero((rows >= chunk_rows[0]) & (rows <= chunk_rows[-1]))
        in_chunk = np.searchsorted(chunk_rows, rows[in_result])
        for start in range(0, len(first_bins), _CHUNKS_AT_ONCE):
            keys = [Chunk(source, detector, chunk_rows, first) for first in first_bins[start : start + _CHUNKS_AT_ONCE]]
            chunks = [np.frombuffer(chunk, "<c8").reshape(-1, _BINS_PER_CHUNK) for chunk in ask(supplier, keys)]
            columns = slice(start * _BINS_PER_CHUNK, (start + len(chunks)) * _BINS_PER_CHUNK)
            data[in_result, columns] = np.hstack(chunks)[in_chunk]
    return np.ascontiguousarray(data[:, bins.start - grid_start : bins.stop - grid_start])


def pack(read: Callable[[NDArray, range], NDArray], keys: list[Chunk]) -> list[bytes]:
    """On the driver: the bytes of chunks that have the same rows. Neighbours are read in one `read(rows, bins)`."""
    rows = np.array(keys[0].rows)
    first_bins = np.array([key.first_bin for key in keys])
    gaps = np.flatnonzero(np.diff(first_bins) != _BINS_PER_CHUNK) + 1
    chunks = []
    for neighbours in np.split(first_bins, gaps):
        data = read(rows, range(neighbours[0], neighbours[-1] + _BINS_PER_CHUNK)).astype("<c8", copy=False)
        chunks += [chunk.tobytes() for chunk in np.hsplit(data, neighbours.size)]
    return chunks
