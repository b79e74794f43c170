"""The bytes of an SFT file, versions 2 and 3 (LIGO-T040164).

lalpulsar validates the files. Headers and bands are read here, because its catalogue cannot be sent
to a worker, and each worker would have to read every header again.
"""

import os
import struct
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.formats.tables import NANOSECONDS
from bwdask.formats.units import DETECTORS

_LAYOUT = "diidiiQ2sHi"
_HEADERS = {order: struct.Struct(order + _LAYOUT) for order in "<>"}
_HEADER_SIZE = 48
_UNKNOWN, _RECTANGULAR, _HANN, _TUKEY_BASE, _TUKEY_STEPS = 0, 1, 2, 5001, 5000
# Copying this many bytes that are not wanted costs about as much as one more call to the system.
_SKIPPED_BYTES, _SFTS_AT_ONCE = 8192, 64


class Header(NamedTuple):
    """One SFT. `taper` is the fraction of it that its window tapers: 0 for none, 1 for Hann, None if unknown."""

    detector: str
    tsft: float
    first_bin: int
    n_bins: int
    taper: float | None
    byte_order: str
    start_ns: int
    offset: int
    checksum: int


def _damaged(path: str, cause: str) -> InputError:
    return InputError(f"The SFT file {path} is corrupt: {cause}. Replace it, or leave it out of data.sfts.")


def _taper(path: str, version: float, window: int) -> float | None:
    if version == 2 or window == _UNKNOWN:
        return None
    if window == _RECTANGULAR:
        return 0.0
    if window == _HANN:
        return 1.0
    if _TUKEY_BASE <= window <= _TUKEY_BASE + _TUKEY_STEPS:
        return (window - _TUKEY_BASE) / _TUKEY_STEPS
    raise _damaged(path, f"it has the unknown window code {window}")


def _header_at(path: str, file: int, position: int, size: int) -> Header:
    raw = os.pread(file, _HEADER_SIZE, position)
    if len(raw) < _HEADER_SIZE:
        raise _damaged(path, f"it is truncated, with {size} bytes where a header needs {position + _HEADER_SIZE}")
    order = ">" if struct.unpack_from(">d", raw)[0] in (1, 2, 3) else "<"
    version, seconds, nanoseconds, tsft, first, count, checksum, name, window, comment = _HEADERS[order].unpack(raw)
    if version == 1:
        raise InputError(f"{path} has the obsolete SFT version 1, but 2 or 3 is wanted. Make the SFTs again.")
    if version not in (2, 3):
        raise _damaged(path, f"byte {position} holds the version {version:g}, but 2 or 3 is wanted")
    if not (0 <= nanoseconds < NANOSECONDS and 0 < tsft < 1e9 and min(first, count - 1, comment) >= 0) or comment % 8:
        raise _damaged(path, f"the header at byte {position} holds impossible values")
    detector = name.decode("latin-1")
    if detector not in DETECTORS:
        raise InputError(f"{path} is from the detector {detector!r}, but one of {', '.join(DETECTORS)} is wanted.")
    offset = position + _HEADER_SIZE + comment
    if offset + 8 * count > size:
        raise _damaged(path, f"it is truncated, with {size} bytes where its header promises {offset + 8 * count}")
    start_ns = seconds * NANOSECONDS + nanoseconds
    return Header(detector, tsft, first, count, _taper(path, version, window), order, start_ns, offset, checksum)


def read_headers(path: str) -> Iterator[Header]:
    """The header of each SFT in a file, in order."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            first = header = _header_at(path, file.fileno(), 0, size)
            yield first
            while (position := header.offset + 8 * header.n_bins) < size:
                previous, header = header, _header_at(path, file.fileno(), position, size)
                if header[:6] != first[:6]:
                    raise _damaged(path, "its SFTs differ in detector, length, band or window")
                if header.start_ns <= previous.start_ns:
                    raise _damaged(path, "its SFTs are not in order of time")
                yield header
    except OSError as error:
        raise InputError(f"Cannot read the SFT file {path}: {error.strerror}.") from None


def regular_entries(path: str, first: Header) -> NDArray | None:
    """Each SFT's last three `Header` fields, if all have the same size as the first and are sound; else None.

    This is `read_headers` for the usual file, at a tenth of its cost.
    """
    try:
        count, rest = divmod(os.path.getsize(path), size := first.offset + 8 * first.n_bins)
        if rest or count < 2:
            return None
        raw = read_bins(path, starts := size * np.arange(count), _HEADER_SIZE // 8, first.byte_order).view(np.uint8)
    except OSError:
        return None
    seconds, nanoseconds = raw[:, 8:16].view(f"{first.byte_order}i4").astype(np.int64).T
    times, fixed = seconds * NANOSECONDS + nanoseconds, np.delete(raw, np.r_[8:16, 32:40], axis=1)
    if np.any(fixed != fixed[0]) or np.any(np.diff(times) <= 0) or np.any(times // NANOSECONDS != seconds):
        return None
    checksums = raw[:, 32:40].view(f"{first.byte_order}u8")[:, 0]
    return np.column_stack([column.astype("<u8") for column in (times, starts + first.offset, checksums)])


def read_bins(path: str, offsets: NDArray, count: int, byte_order: str) -> NDArray:
    """`count` bins from each byte offset of a file: complex64, shape (offsets, count)."""
    size, steps = 8 * count, np.diff(offsets)
    # A run of SFTs that lie close together, at equal steps, is read at once.
    is_start = (steps < size) | (steps > size + _SKIPPED_BYTES) | (steps != np.append(steps[:1], steps[:-1]))
    is_start[_SFTS_AT_ONCE::_SFTS_AT_ONCE] = True
    edges, places = [0, *(np.flatnonzero(is_start) + 1).tolist(), offsets.size], offsets.tolist()
    bins = np.empty((offsets.size, size), np.uint8)
    with open(path, "rb", buffering=0) as file:
        for first, stop in pairwise(edges if places else ()):
            length = places[stop - 1] - places[first] + size
            run = bins[first] if stop - first == 1 else np.empty(length, np.uint8)
            if os.preadv(file.fileno(), [run.data], places[first]) != length:
                raise _damaged(path, "it has become shorter since the search began")
            if stop - first > 1:
                bins[first:stop] = np.ndarray((stop - first, size), np.uint8, run, strides=(steps[first], 1))
    return bins.view(f"{byte_order}c8")


def validate(paths: list[str]) -> None:
    """Have lalpulsar read the files whole, for their checksums and for values that are not finite."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        for path in paths:
            if code := lalpulsar.ValidateSFTFile(path):
                raise _damaged(path, f"lalpulsar reports '{lalpulsar.SFTErrorMessage(code)}'")
    finally:
        lal.ClobberDebugLevel(level)


def write_unchecked(file: BinaryIO, detector: str, tsft: float, first_bin: int, times: NDArray, bins: NDArray) -> None:
    """Append SFTs with no checksum: the only way to hand data in memory to LAL's F-statistic."""
    for start_ns, row in zip(times.tolist(), bins.astype("<c8"), strict=True):
        seconds, nanoseconds = divmod(start_ns, NANOSECONDS)
        fields = (3, seconds, nanoseconds, tsft, first_bin, row.size, 0, detector.encode(), _RECTANGULAR, 0)
        file.write(_HEADERS["<"].pack(*fields) + row.tobytes())


def append_sft(path: str, detector: str, start: int, tsft: int, first_bin: int, bins: NDArray, taper: float) -> None:
    """Have lalpulsar add one SFT to a file: version 3, with its checksum and Tukey window. `start` is a GPS time."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    sft = lal.CreateCOMPLEX8FrequencySeries(detector, start, first_bin / tsft, 1 / tsft, lal.SecondUnit, bins.size)
    sft.data.data = bins
    # Through a file of its own, since lalpulsar does not notice a full disk when it closes one.
    single = Path(f"{path}.one")
    try:
        lalpulsar.WriteSFT2NamedFile(sft, str(single), "tukey", taper, "Made by bwdask sfts")
        next(read_headers(str(single)))
    except (RuntimeError, InputError):
        raise OSError(f"lalpulsar could not write {single}") from None
    with open(path, "ab") as file:
        file.write(single.read_bytes())
    single.unlink()


def standard_name(detector: str, tsft: int, starts: list[int]) -> str:
    """The name of a file of SFTs that start at these GPS times."""
    return f"{detector[0]}-{len(starts)}_{detector}_{tsft}SFT_bwdask-{starts[0]}-{starts[-1] + tsft - starts[0]}.sft"
