"""Where each SFT of a search lies on disk: indexed once, as plain arrays that travel to the workers."""

import hashlib
import os
import uuid
from collections import Counter, defaultdict
from collections.abc import Iterable
from contextlib import closing, suppress
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from bwdask.cluster.asking import can_ask
from bwdask.console import say
from bwdask.data import sft_parcels
from bwdask.data.sft_memory import SftMemory, Stamp, band_of, overlaps, scan, unpack_entries, unpack_header
from bwdask.errors import InputError
from bwdask.formats.sft import Header, read_bins
from bwdask.formats.sft_paths import find_sft_files
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE

_SAMPLE = 2000
# The indexes that this process has made, by token, for workers that ask for their bins; and those that have.
_sources: "WeakValueDictionary[str, SftFiles]" = WeakValueDictionary()
_asked_for: dict[str, object] = {}


@dataclass(frozen=True)
class Strip:
    """The SFTs of one detector that hold the same bins. The arrays have one entry an SFT, by start time.

    `stamps` has one for each of the `paths`: its size, and the time (ns) that it was modified.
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

    Unless the files or the user say what the window is, `taper` is 0 and `taper_known` is False.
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

    def identity(self, detector: str) -> str:
        """A digest of the SFTs' times, bands and checksums, which survives moving the files."""
        digests = "".join(strip.digest for strip in self.strips if strip.detector == detector)
        return hashlib.sha256(digests.encode()).hexdigest()

    def file_stamp(self) -> str:
        """A digest that differs from an earlier index's if a file was touched in between."""
        stamps = [
            (path, *stamp) for strip in self.strips for path, stamp in zip(strip.paths, strip.stamps, strict=True)
        ]
        return hashlib.sha256(repr(sorted(stamps)).encode()).hexdigest()

    def covered_bins(self, detector: str, times: NDArray, around: int) -> range:
        """The unbroken run of bins about `around` that all these SFTs hold; empty if some lack that bin."""
        # Narrow-band strips share their arrays of times, so few sets of those need a look.
        arrays, changes = {}, defaultdict[int, Counter](Counter)
        for strip in (strip for strip in self.strips if strip.detector == detector):
            arrays[id(strip.times)] = strip.times
            changes[strip.bins.start][id(strip.times)] += 1
            changes[strip.bins.stop][id(strip.times)] -= 1
        runs: list[range] = []
        present, suffices = Counter[int](), {frozenset[int](): False}
        for low, high in pairwise(sorted(changes)):
            present += changes[low]
            if (held := frozenset(present)) not in suffices:
                suffices[held] = bool(np.any([_locate(arrays[one], times)[0] for one in held], axis=0).all())
            if suffices[held]:
                runs.append(range(runs.pop().start if runs and runs[-1].stop == low else low, high))
        return next((run for run in runs if around in run), range(0))

    def describe_bands(self, detector: str) -> str:
        bands = sorted({(strip.bins.start, strip.bins.stop) for strip in self.strips if strip.detector == detector})
        listed = [f"{low / self.tsft:.4f} to {(high - 1) / self.tsft:.4f} Hz" for low, high in bands]
        return ", ".join(listed if len(listed) < 6 else [*listed[:3], "...", listed[-1]])

    @cached_property
    def _edges(self) -> NDArray:
        return np.array([(strip.bins.start, strip.bins.stop) for strip in self.strips]).T

    def read(self, detector: str, times: NDArray, bins: range) -> NDArray:
        """The given bins of the given SFTs: complex64, shape (times, bins).

        A worker asks the driver for them, unless it has the very files that were indexed.
        """
        if can_ask() and self._token not in _sources:
            with suppress(OSError):
                return self._read_files(detector, times, bins, is_worker=True)
            known = self.times[detector]
            return sft_parcels.fetch(_supply, self._token, detector, _locate(known, times)[1], known.size, bins)
        try:
            return self._read_files(detector, times, bins, is_worker=False)
        except OSError as error:
            raise InputError(f"Cannot read the SFT file {error.filename or ''}: {error.strerror}.") from None

    def _read_files(self, detector: str, times: NDArray, bins: range, is_worker: bool) -> NDArray:
        data = np.zeros((times.size, len(bins)), np.complex64)
        for number in np.flatnonzero((self._edges[0] < bins.stop) & (self._edges[1] > bins.start)):
            strip = self.strips[number]
            low, high = max(bins.start, strip.bins.start), min(bins.stop, strip.bins.stop)
            if strip.detector != detector or low >= high:
                continue
            found, entries = _locate(strip.times, times)
            rows, entries = np.flatnonzero(found), entries[found]
            files, offsets = strip.files[entries], strip.offsets[entries] + 8 * (low - strip.bins.start)
            breaks = [0, *(np.flatnonzero(np.diff(files)) + 1), rows.size] if rows.size else []
            for start, stop in pairwise(breaks):
                path = strip.paths[files[start]]
                if not (is_same := is_in_sight(path, *strip.stamps[files[start]])) and is_worker:
                    raise FileNotFoundError(path)
                block = read_bins(path, offsets[start:stop], high - low, strip.byte_order)
                if not is_same:
                    raise InputError(f"The SFT file {path} has changed since it was indexed. Run the command again.")
                data[rows[start:stop], low - bins.start : high - bins.start] = block
        return data

    def name_of(self, detector: str, time: int, bin_: int) -> str:
        """The file that holds one bin of one SFT."""
        for strip in self.strips:
            if strip.detector == detector and bin_ in strip.bins and time in strip.times:
                return strip.paths[strip.files[np.searchsorted(strip.times, time)]]
        raise LookupError(f"no {detector} SFT at {time} ns holds bin {bin_}")


def is_in_sight(path: str, size: int, modified: int) -> bool:
    """Whether this machine has the driver's file at this path, and not none or another."""
    try:
        status = os.stat(path)
    except OSError:
        return False
    # Some network file systems show whole seconds only.
    return status.st_size == size and status.st_mtime_ns in (modified, modified - modified % NANOSECONDS)


def _supply(keys: list[sft_parcels.Parcel]) -> list[bytes]:
    token, detector, mine = keys[0].source, keys[0].detector, object()
    if _asked_for.setdefault(token, mine) is mine:
        say("Note: Workers that cannot see the SFT files, as they were indexed, are sent the bins that they need.")
    source = _sources[token]
    return sft_parcels.pack(lambda rows, bins: source.read(detector, source.times[detector][rows], bins), keys)


def _locate(known: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    places = np.minimum(np.searchsorted(known, wanted), known.size - 1)
    return known[places] == wanted, places


def _first_header(memory: SftMemory, path: str, stamp: Stamp) -> Header:
    if (packed := memory.recall(path, stamp, "first")) is None:
        packed = scan(path, np.inf, np.inf).first
        memory.note(path, stamp, [("first", packed)])
    return unpack_header(packed)


def _entries(memory: SftMemory, path: str, stamp: Stamp) -> NDArray:
    if (packed := memory.recall(path, stamp, "entries")) is None:
        packed = scan(path, 0, np.inf).entries or b""
        memory.note(path, stamp, [("entries", packed)])
    return unpack_entries(packed)


def unscanned(memory: SftMemory, patterns: Iterable[str], low: float, high: float) -> dict[str, Stamp]:
    """The files whose headers `index_sfts` would have to read. None, if a wide sample shows that they are few."""

    def is_known(path: str, stamp: Stamp) -> bool:
        if memory.recall(path, stamp, "entries") is not None:
            return True
        first = memory.recall(path, stamp, "first")
        return first is not None and not overlaps(unpack_header(first), low, high)

    paths = find_sft_files(patterns)
    if all(is_known(path, Stamp.of(path)) for path in paths[:: len(paths) // _SAMPLE + 1]):
        return {}
    return {path: stamp for path in paths if not is_known(path, stamp := Stamp.of(path))}


def _strip(memory: SftMemory, first: Header, files: dict[str, Stamp], shared: dict[bytes, NDArray]) -> Strip:
    paths, parts = tuple(files), [_entries(memory, path, stamp) for path, stamp in files.items()]
    file_numbers = np.repeat(np.arange(len(files), dtype=np.int32), [len(part) for part in parts])
    entries = np.concatenate(parts)
    order = np.argsort(entries[:, 0], kind="stable")
    (times, offsets, checksums), file_numbers = entries[order].T, file_numbers[order]
    repeated = np.diff(times) == 0
    for i in np.flatnonzero(repeated & (checksums[1:] != checksums[:-1]))[:1]:
        raise InputError(
            f"{paths[file_numbers[i]]} and {paths[file_numbers[i + 1]]} hold different {first.detector} SFTs for "
            f"GPS {times[i] // NANOSECONDS}. Leave one of them out of data.sfts."
        )
    keep = np.append(True, ~repeated)
    bins = range(first.first_bin, first.first_bin + first.n_bins)
    digest = hashlib.sha256(repr(bins).encode() + times[keep].tobytes() + checksums[keep].tobytes()).hexdigest()
    # Narrow-band files repeat the same times and offsets thousands of times over: hold each array once.
    arrays = (times[keep].astype(np.int64), file_numbers[keep], offsets[keep].astype(np.int64))
    held = [shared.setdefault(hashlib.sha256(array.tobytes()).digest(), array) for array in arrays]
    stamps = tuple((stamp.size, stamp.modified) for stamp in files.values())
    return Strip(first.detector, bins, first.byte_order, paths, held[0], held[1], held[2], digest, stamps)


def _require_same_kind(path: str, header: Header, first_path: str, first: Header) -> None:
    if header.tsft != first.tsft:
        raise InputError(
            f"{path} holds SFTs of {header.tsft:g} s and {first_path} of {first.tsft:g} s, but one length is wanted."
        )
    taper, first_taper = header.taper or 0, first.taper or 0
    if abs(taper - first_taper) > TAPER_TOLERANCE:
        remedy = " Set data.window for files that do not record theirs." if None in (header.taper, first.taper) else ""
        raise InputError(
            f"{path} has a window that tapers {taper:.0%} of each SFT and {first_path} {first_taper:.0%}, "
            f"but one window is wanted.{remedy}"
        )


def _with_window(path: str, header: Header, taper: float | None) -> Header:
    """The header, with the user's window where it records none."""
    if header.taper is None:
        return header._replace(taper=taper)
    if taper is not None and abs(taper - header.taper) > TAPER_TOLERANCE:
        raise InputError(
            f"Found data.window = {taper:g}, but {path} records a window that tapers {header.taper:g} of each SFT. "
            "Remove data.window."
        )
    return header


def index_sfts(patterns: Iterable[str], low: float = 0, high: float = np.inf, taper: float | None = None) -> SftFiles:
    """Index the files that hold any of `low` to `high` Hz. Of the others, only the first header is read."""
    with closing(SftMemory()) as memory:
        return _index(memory, find_sft_files(patterns), low, high, taper)


def _index(memory: SftMemory, paths: list[str], low: float, high: float, taper: float | None) -> SftFiles:
    groups: dict[tuple, tuple[Header, dict[str, Stamp]]] = {}
    reference: tuple[str, Header] | None = None
    passed_over, taper_known = defaultdict(list), True
    for path in paths:
        first = _first_header(memory, path, stamp := Stamp.of(path))
        if not overlaps(first, low, high):
            passed_over[first.detector].append(band_of(first))
            continue
        first = _with_window(path, first, taper)
        reference, taper_known = reference or (path, first), taper_known and first.taper is not None
        _require_same_kind(path, first, *reference)
        key = (first.detector, first.first_bin, first.n_bins, first.byte_order)
        groups.setdefault(key, (first, {}))[1][path] = stamp
    for detector in sorted(set(passed_over) - {key[0] for key in groups}):
        raise InputError(
            f"The {detector} SFTs hold {np.min(passed_over[detector]):.4f} to {np.max(passed_over[detector]):.4f} Hz, "
            f"and do not cover the band wanted, about {max(low, 0):.4f} to {high:.4f} Hz. "
            "Change space.freq or data.sfts."
        )
    assert reference is not None
    shared: dict[bytes, NDArray] = {}
    strips = tuple(_strip(memory, *groups[key], shared) for key in sorted(groups))
    times = {}
    for detector in sorted({strip.detector for strip in strips}):
        distinct = {id(strip.times): strip.times for strip in strips if strip.detector == detector}
        times[detector] = np.unique(np.concatenate(list(distinct.values())))
    return SftFiles(reference[1].tsft, reference[1].taper or 0.0, taper_known, times, strips)
