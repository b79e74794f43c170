"""Where each SFT of a search lies on disk: indexed once, as plain arrays that travel to the workers."""

import hashlib
import os
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.formats.sft import Header, read_bins, read_headers
from bwdask.formats.sft_paths import find_sft_files
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE


@dataclass(frozen=True)
class Strip:
    """The SFTs of one detector that hold the same bins. The arrays have one entry an SFT, by start time."""

    detector: str
    bins: range
    byte_order: str
    paths: tuple[str, ...]
    times: NDArray
    files: NDArray
    offsets: NDArray
    digest: str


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

    @property
    def paths(self) -> list[str]:
        return sorted(path for strip in self.strips for path in strip.paths)

    def identity(self, detector: str) -> str:
        """A digest of the SFTs' times, bands and checksums, which survives moving the files."""
        digests = "".join(strip.digest for strip in self.strips if strip.detector == detector)
        return hashlib.sha256(digests.encode()).hexdigest()

    def file_stamp(self) -> str:
        """A digest that changes whenever a file is touched."""
        try:
            stamps = [(path, (status := os.stat(path)).st_size, status.st_mtime_ns) for path in self.paths]
        except OSError as error:
            raise InputError(f"Cannot read the SFT file {error.filename}: {error.strerror}.") from None
        return hashlib.sha256(repr(stamps).encode()).hexdigest()

    def covered_bins(self, detector: str, times: NDArray, around: int) -> range:
        """The unbroken run of bins about `around` that all these SFTs hold; empty if some lack that bin."""
        strips = [strip for strip in self.strips if strip.detector == detector]
        held = [(strip.bins, _locate(strip.times, times)[0]) for strip in strips]
        runs: list[range] = []
        for low, high in pairwise(sorted({edge for bins, _ in held for edge in (bins.start, bins.stop)})):
            present = [found for bins, found in held if low in bins]
            if present and np.any(present, axis=0).all():
                runs.append(range(runs.pop().start if runs and runs[-1].stop == low else low, high))
        return next((run for run in runs if around in run), range(0))

    def describe_bands(self, detector: str) -> str:
        bands = sorted({(strip.bins.start, strip.bins.stop) for strip in self.strips if strip.detector == detector})
        listed = [f"{low / self.tsft:.4f} to {(high - 1) / self.tsft:.4f} Hz" for low, high in bands]
        return ", ".join(listed if len(listed) < 6 else [*listed[:3], "...", listed[-1]])

    def read(self, detector: str, times: NDArray, bins: range) -> NDArray:
        """The given bins of the given SFTs: complex64, shape (times, bins)."""
        data = np.zeros((times.size, len(bins)), np.complex64)
        for strip in self.strips:
            low, high = max(bins.start, strip.bins.start), min(bins.stop, strip.bins.stop)
            if strip.detector != detector or low >= high:
                continue
            found, entries = _locate(strip.times, times)
            rows, entries = np.flatnonzero(found), entries[found]
            files, offsets = strip.files[entries], strip.offsets[entries] + 8 * (low - strip.bins.start)
            breaks = [0, *(np.flatnonzero(np.diff(files)) + 1), rows.size] if rows.size else []
            for start, stop in pairwise(breaks):
                block = read_bins(strip.paths[files[start]], offsets[start:stop], high - low, strip.byte_order)
                data[rows[start:stop], low - bins.start : high - bins.start] = block
        return data

    def name_of(self, detector: str, time: int, bin_: int) -> str:
        """The file that holds one bin of one SFT."""
        for strip in self.strips:
            if strip.detector == detector and bin_ in strip.bins and time in strip.times:
                return strip.paths[strip.files[np.searchsorted(strip.times, time)]]
        raise LookupError(f"no {detector} SFT at {time} ns holds bin {bin_}")


def _locate(known: NDArray, wanted: NDArray) -> tuple[NDArray, NDArray]:
    places = np.minimum(np.searchsorted(known, wanted), known.size - 1)
    return known[places] == wanted, places


def _strip(first: Header, files: list[tuple[str, NDArray]], shared: dict[bytes, NDArray]) -> Strip:
    paths = tuple(path for path, _ in files)
    file_numbers = np.repeat(np.arange(len(files), dtype=np.int32), [len(entries) for _, entries in files])
    entries = np.concatenate([entries for _, entries in files])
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
    return Strip(first.detector, bins, first.byte_order, paths, held[0], held[1], held[2], digest)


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
    groups: dict[tuple, tuple[Header, list[tuple[str, NDArray]]]] = {}
    reference: tuple[str, Header] | None = None
    passed_over, taper_known = defaultdict(list), True
    for path in find_sft_files(patterns):
        headers = read_headers(path)
        first = next(headers)
        band = (first.first_bin / first.tsft, (first.first_bin + first.n_bins - 1) / first.tsft)
        if band[1] < low or band[0] > high:
            passed_over[first.detector].append(band)
            continue
        first = _with_window(path, first, taper)
        reference, taper_known = reference or (path, first), taper_known and first.taper is not None
        _require_same_kind(path, first, *reference)
        entries = np.array([header[6:] for header in (first, *headers)], dtype=np.uint64)
        key = (first.detector, first.first_bin, first.n_bins, first.byte_order)
        groups.setdefault(key, (first, []))[1].append((path, entries))
    for detector in sorted(set(passed_over) - {key[0] for key in groups}):
        raise InputError(
            f"The {detector} SFTs hold {np.min(passed_over[detector]):.4f} to {np.max(passed_over[detector]):.4f} Hz, "
            f"and do not cover the band wanted, about {max(low, 0):.4f} to {high:.4f} Hz. "
            "Change space.freq or data.sfts."
        )
    assert reference is not None
    shared: dict[bytes, NDArray] = {}
    strips = tuple(_strip(*groups[key], shared) for key in sorted(groups))
    times = {}
    for detector in sorted({strip.detector for strip in strips}):
        distinct = {id(strip.times): strip.times for strip in strips if strip.detector == detector}
        times[detector] = np.unique(np.concatenate(list(distinct.values())))
    return SftFiles(reference[1].tsft, reference[1].taper or 0.0, taper_known, times, strips)
