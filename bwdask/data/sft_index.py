"""Indexing SFT files: finding where each SFT lies on disk, and checking that the files belong together."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.data.bin_ranges import describe_ranges, merged
from bwdask.data.sft_files import SftFiles, Strip
from bwdask.data.sft_memory import SftMemory, Stamp, bins_of, overlaps, scan, unpack_entries, unpack_header
from bwdask.errors import InputError
from bwdask.formats.sft import Header
from bwdask.formats.sft_paths import find_sft_files
from bwdask.formats.tables import NANOSECONDS
from bwdask.physics.windows import TAPER_TOLERANCE

# If this many files, spread over the whole list, are remembered, few others can be new. A choice, not tuned.
_SAMPLED_FILES = 2000


class _Layout(NamedTuple):
    """What the files of one strip have in common."""

    detector: str
    first_bin: int
    n_bins: int
    byte_order: str


def index_sfts(
    patterns: Iterable[str],
    low: float = 0,
    high: float = np.inf,
    taper: float | None = None,
    detectors: tuple[str, ...] | None = None,
) -> SftFiles:
    """Index the files that hold any of `low` to `high` Hz. Of the other files, only the first header is read.

    `taper` is the user's window, for files that record none. If `detectors` is given, the others' files are left out.
    """
    with closing(SftMemory()) as memory:
        stamps = {}
        headers = {}
        outside_band = []
        present = set()
        for path in find_sft_files(patterns):
            stamp = Stamp.of(path)
            header = _first_header(memory, path, stamp)
            present.add(header.detector)
            if detectors and header.detector not in detectors:
                continue
            if overlaps(header, low, high):
                stamps[path] = stamp
                headers[path] = _with_window(path, header, taper)
            else:
                outside_band.append(header)
        _require_chosen_detectors(detectors or (), present)
        _require_one_kind(headers)
        _require_every_detector(headers.values(), outside_band, low, high)
        strips = _make_strips(memory, headers, stamps)
    first = next(iter(headers.values()))
    taper_known = all(header.taper is not None for header in headers.values())
    return SftFiles(first.tsft, first.taper or 0.0, taper_known, _start_times(strips), strips)


def unscanned(memory: SftMemory, patterns: Iterable[str], low: float, high: float) -> dict[str, Stamp]:
    """The files whose headers `index_sfts` would have to read. Empty if a wide sample shows that they are few."""

    def is_remembered(path: str, stamp: Stamp) -> bool:
        if memory.recall(path, stamp, "entries") is not None:
            return True
        first = memory.recall(path, stamp, "first")
        return first is not None and not overlaps(unpack_header(first), low, high)

    paths = find_sft_files(patterns)
    sample = paths[:: len(paths) // _SAMPLED_FILES + 1]
    if all(is_remembered(path, Stamp.of(path)) for path in sample):
        return {}
    stamps = ((path, Stamp.of(path)) for path in paths)
    return {path: stamp for path, stamp in stamps if not is_remembered(path, stamp)}


def _first_header(memory: SftMemory, path: str, stamp: Stamp) -> Header:
    packed = memory.recall(path, stamp, "first")
    if packed is None:
        # No file overlaps this band, so the scan stops after one header.
        packed = scan(path, np.inf, np.inf).first
        memory.note(path, stamp, [("first", packed)])
    return unpack_header(packed)


def _entries(memory: SftMemory, path: str, stamp: Stamp) -> NDArray:
    """The start (GPS ns), byte offset and checksum of each SFT in a file; shape (SFTs, 3)."""
    packed = memory.recall(path, stamp, "entries")
    if packed is None:
        packed = scan(path, 0, np.inf).entries or b""
        memory.note(path, stamp, [("entries", packed)])
    return unpack_entries(packed)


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


def _require_chosen_detectors(chosen: tuple[str, ...], present: set[str]) -> None:
    missing = [detector for detector in chosen if detector not in present]
    if missing:
        raise InputError(
            f"data.detectors asks for {', '.join(missing)}, but the SFTs are only of {', '.join(sorted(present))}. "
            "Change data.detectors or data.sfts."
        )


def _require_one_kind(headers: dict[str, Header]) -> None:
    """Refuse files whose SFTs differ in length or window from those of the first file."""
    first_path = next(iter(headers), "")
    for path, header in headers.items():
        first = headers[first_path]
        if header.tsft != first.tsft:
            raise InputError(
                f"{path} holds SFTs of {header.tsft:g} s and {first_path} of {first.tsft:g} s, "
                "but one length is wanted."
            )
        taper = header.taper or 0
        first_taper = first.taper or 0
        if abs(taper - first_taper) > TAPER_TOLERANCE:
            is_unrecorded = header.taper is None or first.taper is None
            remedy = " Set data.window for files that do not record theirs." if is_unrecorded else ""
            raise InputError(
                f"{path} has a window that tapers {taper:.0%} of each SFT and {first_path} {first_taper:.0%}, "
                f"but one window is wanted.{remedy}"
            )


def _require_every_detector(in_band: Iterable[Header], outside_band: list[Header], low: float, high: float) -> None:
    """Refuse a band (Hz) that none of some detector's files touch, and say what that detector's files do hold."""
    missing = {header.detector for header in outside_band} - {header.detector for header in in_band}
    if not missing:
        return
    detector = min(missing)
    bins_by_length = defaultdict(list)
    for header in outside_band:
        if header.detector == detector:
            bins_by_length[header.tsft].append(bins_of(header))
    held = "; ".join(describe_ranges(merged(bins), tsft, (low + high) / 2) for tsft, bins in bins_by_length.items())
    raise InputError(
        f"The {detector} SFTs hold {held}, and do not cover the band wanted, about {max(low, 0):.4f} to {high:.4f} Hz. "
        "Change space.freq or data.sfts."
    )


def _make_strips(memory: SftMemory, headers: dict[str, Header], stamps: dict[str, Stamp]) -> tuple[Strip, ...]:
    files_by_layout: dict[_Layout, dict[str, Stamp]] = defaultdict(dict)
    for path, header in headers.items():
        layout = _Layout(header.detector, header.first_bin, header.n_bins, header.byte_order)
        files_by_layout[layout][path] = stamps[path]
    arrays: dict[bytes, NDArray] = {}
    return tuple(_make_strip(memory, layout, files_by_layout[layout], arrays) for layout in sorted(files_by_layout))


def _make_strip(memory: SftMemory, layout: _Layout, files: dict[str, Stamp], arrays: dict[bytes, NDArray]) -> Strip:
    """The strip of files with one layout. An SFT that is in several files counts once. `arrays` is for `_shared`."""
    paths = tuple(files)
    entries_by_file = [_entries(memory, path, stamp) for path, stamp in files.items()]
    sfts_by_file = [len(entries) for entries in entries_by_file]
    entries = np.concatenate(entries_by_file)
    by_time = np.argsort(entries[:, 0], kind="stable")
    times, offsets, checksums = entries[by_time].T
    file_numbers = np.repeat(np.arange(len(files), dtype=np.int32), sfts_by_file)[by_time]

    is_repeat = np.diff(times) == 0
    conflicts = np.flatnonzero(is_repeat & (checksums[1:] != checksums[:-1]))
    if conflicts.size:
        i = conflicts[0]
        raise InputError(
            f"{paths[file_numbers[i]]} and {paths[file_numbers[i + 1]]} hold different {layout.detector} SFTs for "
            f"GPS {times[i] // NANOSECONDS}. Leave one of them out of data.sfts."
        )
    keep = np.append(True, ~is_repeat)
    bins = range(layout.first_bin, layout.first_bin + layout.n_bins)
    content = repr(bins).encode() + times[keep].tobytes() + checksums[keep].tobytes()
    return Strip(
        detector=layout.detector,
        bins=bins,
        byte_order=layout.byte_order,
        paths=paths,
        times=_shared(times[keep].astype(np.int64), arrays),
        files=_shared(file_numbers[keep], arrays),
        offsets=_shared(offsets[keep].astype(np.int64), arrays),
        digest=hashlib.sha256(content).hexdigest(),
        stamps=tuple((stamp.size, stamp.modified) for stamp in files.values()),
    )


def _shared(array: NDArray, arrays: dict[bytes, NDArray]) -> NDArray:
    """An earlier array with the same content, or else this array, which is then added to `arrays`.

    Narrow-band files repeat the same times and offsets thousands of times over, so this keeps the index small.
    """
    return arrays.setdefault(hashlib.sha256(array.tobytes()).digest(), array)


def _start_times(strips: tuple[Strip, ...]) -> dict[str, NDArray]:
    """For each detector, the start times (GPS ns) that any of its strips has."""
    times = {}
    for detector in sorted({strip.detector for strip in strips}):
        distinct = {id(strip.times): strip.times for strip in strips if strip.detector == detector}
        times[detector] = np.unique(np.concatenate(list(distinct.values())))
    return times
