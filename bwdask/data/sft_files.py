"""Indexed SFT files as a source of data: which frequencies they cover, and reading their bins.

The index is made by `sft_index.py`. It consists of plain arrays, so it can be sent to the workers.
"""

import hashlib
import os
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import pairwise
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from bwdask.cluster.asking import can_ask
from bwdask.console import say
from bwdask.data import sft_transfer
from bwdask.data.bin_ranges import common_ranges, contains, intersection, merged, position_in
from bwdask.errors import InputError
from bwdask.formats.sft import read_bins
from bwdask.formats.tables import NANOSECONDS

_BYTES_PER_BIN = 8
# The indexes that this process has made, by token. A worker that cannot see the files names the token in its request.
_sources: "WeakValueDictionary[str, SftFiles]" = WeakValueDictionary()
# For each token, a marker of the first request for its bins.
_first_requests: dict[str, object] = {}


@dataclass(frozen=True)
class Strip:
    """The SFTs of one detector that hold the same bins.

    `times` (GPS ns, rising), `files` (indices into `paths`) and `offsets` (bytes) have an entry for each SFT.
    `stamps` has each file's size in bytes and its time of modification in ns. `digest` identifies the content.
    """

    detector: str
    bins: range
    byte_order: str
    paths: tuple[str, ...]
    times: NDArray
    files: NDArray
    offsets: NDArray
    digest: str
    stamps: tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class SftFiles:
    """SFT files as a source of data. `times` holds each detector's start times, in GPS nanoseconds.

    `taper` is the fraction of each SFT that its window tapers. Unless the files or the user say what the window is,
    `taper` is 0 and `taper_known` is False.
    """

    tsft: float
    taper: float
    taper_known: bool
    times: dict[str, NDArray]
    strips: tuple[Strip, ...]
    _token: str = field(default_factory=lambda: uuid.uuid4().hex, init=False, compare=False)

    def __post_init__(self) -> None:
        _sources[self._token] = self

    @property
    def paths(self) -> list[str]:
        return sorted(path for strip in self.strips for path in strip.paths)

    def strips_of(self, detector: str) -> list[Strip]:
        return [strip for strip in self.strips if strip.detector == detector]

    def identity(self, detector: str) -> str:
        """A digest of the SFTs' times, bands and checksums, which survives moving the files."""
        digests = "".join(strip.digest for strip in self.strips_of(detector))
        return hashlib.sha256(digests.encode()).hexdigest()

    def file_stamp(self) -> str:
        """A digest that differs from an earlier index's if a file was touched in between."""
        stamps = []
        for strip in self.strips:
            for path, (size, modified) in zip(strip.paths, strip.stamps, strict=True):
                stamps.append((path, size, modified))
        return hashlib.sha256(repr(sorted(stamps)).encode()).hexdigest()

    def covered_ranges(self) -> list[range]:
        """The unbroken ranges of bins, in rising order, that every detector holds at all of its times.

        Files on the two sides of a gap in frequency need not have the same times, as no search reads both.
        """
        return reduce(common_ranges, map(self._fullest_ranges, self.times))

    def held_ranges(self, detector: str) -> list[range]:
        """The unbroken ranges of bins, in rising order, that at least one of a detector's SFTs holds."""
        return merged(strip.bins for strip in self.strips_of(detector))

    def ranges_held_at(self, detector: str, times: NDArray) -> list[range]:
        """The unbroken ranges of bins, in rising order, that a detector holds at every one of `times` (GPS ns)."""
        counts = self._count_sfts(detector, times)
        return merged(bins for bins, count in counts if count == times.size)

    def _fullest_ranges(self, detector: str) -> list[range]:
        """Within each of a detector's `held_ranges`, the bins that the greatest number of SFTs hold."""
        counts = list(self._count_sfts(detector, self.times[detector]))
        fullest = []
        for whole in self.held_ranges(detector):
            inside = [(bins, count) for bins, count in counts if contains(whole, bins)]
            most = max(count for _, count in inside)
            fullest += [bins for bins, count in inside if count == most]
        return merged(fullest)

    def _count_sfts(self, detector: str, times: NDArray) -> Iterator[tuple[range, int]]:
        """Cut a detector's bins at the edges of its strips. Yield each part, and at how many `times` it is held."""
        # Narrow-band strips share their arrays of times, so each combination of arrays is counted only once.
        arrays_by_id = {}
        changes_at: dict[int, Counter[int]] = defaultdict(Counter)
        for strip in self.strips_of(detector):
            arrays_by_id[id(strip.times)] = strip.times
            changes_at[strip.bins.start][id(strip.times)] += 1
            changes_at[strip.bins.stop][id(strip.times)] -= 1
        present: Counter[int] = Counter()
        counts: dict[frozenset[int], int] = {}
        for start, stop in pairwise(sorted(changes_at)):
            present += changes_at[start]
            combination = frozenset(present)
            if combination not in counts:
                is_held = np.zeros(times.size, bool)
                for array_id in combination:
                    is_held |= _locate(arrays_by_id[array_id], times)[0]
                counts[combination] = int(is_held.sum())
            yield range(start, stop), counts[combination]

    def read(self, detector: str, times: NDArray, bins: range) -> NDArray:
        """The given bins of the given SFTs: complex64, shape (times, bins). Bins that no file holds are 0.

        A worker asks the driver for them, unless it has the very files that were indexed.
        """
        is_worker = can_ask() and self._token not in _sources
        if is_worker:
            with suppress(OSError):
                return self._read_files(detector, times, bins, is_worker=True)
            known = self.times[detector]
            return sft_transfer.fetch(_supply, self._token, detector, _locate(known, times)[1], known.size, bins)
        try:
            return self._read_files(detector, times, bins, is_worker=False)
        except OSError as error:
            raise InputError(f"Cannot read the SFT file {error.filename or ''}: {error.strerror}.") from None

    @cached_property
    def _strip_edges(self) -> NDArray:
        """Shape (2, strips): each strip's first bin, and the bin after its last."""
        return np.array([(strip.bins.start, strip.bins.stop) for strip in self.strips]).T

    def _read_files(self, detector: str, times: NDArray, bins: range, is_worker: bool) -> NDArray:
        data = np.zeros((times.size, len(bins)), np.complex64)
        starts, stops = self._strip_edges
        for number in np.flatnonzero((starts < bins.stop) & (stops > bins.start)):
            strip = self.strips[number]
            shared = intersection(bins, strip.bins)
            if strip.detector == detector and shared:
                _read_strip(strip, times, shared, data[:, position_in(bins, shared)], is_worker)
        return data

    def name_of(self, detector: str, time: int, bin_: int) -> str:
        """The path of the file that holds one bin of the SFT that starts at `time` (GPS ns)."""
        for strip in self.strips_of(detector):
            if bin_ in strip.bins and time in strip.times:
                return strip.paths[strip.files[np.searchsorted(strip.times, time)]]
        raise LookupError(f"no {detector} SFT at {time} ns holds bin {bin_}")


def _read_strip(strip: Strip, times: NDArray, bins: range, out: NDArray, is_worker: bool) -> None:
    """Fill those rows of `out`, shape (times, bins), whose SFTs are in the strip. Reads one file at a time."""
    is_found, entries = _locate(strip.times, times)
    rows = np.flatnonzero(is_found)
    if not rows.size:
        return
    entries = entries[is_found]
    files = strip.files[entries]
    offsets = strip.offsets[entries] + _BYTES_PER_BIN * (bins.start - strip.bins.start)
    file_changes = np.flatnonzero(np.diff(files)) + 1
    for start, stop in pairwise([0, *file_changes, rows.size]):
        path = strip.paths[files[start]]
        is_unchanged = is_in_sight(path, *strip.stamps[files[start]])
        if is_worker and not is_unchanged:
            raise FileNotFoundError(path)
        # Reading comes first, so that a missing or truncated file is reported as such.
        values = read_bins(path, offsets[start:stop], len(bins), strip.byte_order)
        if not is_unchanged:
            raise InputError(f"The SFT file {path} has changed since it was indexed. Run the command again.")
        out[rows[start:stop]] = values


def is_in_sight(path: str, size: int, modified: int) -> bool:
    """Whether this machine has a file at `path` with the size (bytes) and time (ns) that the driver saw."""
    try:
        status = os.stat(path)
    except OSError:
        return False
    # Some network file systems show whole seconds only.
    return status.st_size == size and status.st_mtime_ns in (modified, modified - modified % NANOSECONDS)


def _supply(keys: list[sft_transfer.Chunk]) -> list[bytes]:
    """On the driver: read the bins that a worker asks for."""
    token = keys[0].source
    detector = keys[0].detector
    # Requests arrive on several threads, and `setdefault` lets exactly one of them be the first.
    this_request = object()
    if _first_requests.setdefault(token, this_request) is this_request:
        say("Note: Workers that cannot see the SFT files, as they were indexed, are sent the bins that they need.")
    source = _sources[token]

    def read(rows: NDArray, bins: range) -> NDArray:
        return source.read(detector, source.times[detector][rows], bins)

    return sft_transfer.pack(read, keys)


def _locate(known: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    """For each `wanted` time: whether it is among the sorted `known` times, and if so, its index there."""
    indices = np.minimum(np.searchsorted(known, wanted), known.size - 1)
    return known[indices] == wanted, indices
