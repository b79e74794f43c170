"""The bytes of an SFT file, versions 2 and 3 (LIGO-T040164).

A file is one or more SFTs, each of which is a header, a comment and its bins. lalpulsar validates and writes the
files. Headers and bins are read here, because lalpulsar's catalogue cannot be sent to a worker, so each worker would
have to read every header again.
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


class _RawHeader(NamedTuple):
    """The fields of a header, as the file has them."""

    version: float
    gps_seconds: int
    gps_nanoseconds: int
    tsft: float
    first_bin: int
    n_bins: int
    checksum: int
    detector: bytes
    window_code: int
    comment_size: int


_STRUCTS = {byte_order: struct.Struct(byte_order + "diidiiQ2sHi") for byte_order in "<>"}
_HEADER_SIZE = 48
_BIN_SIZE = 8
# The bytes of a header that differ between the SFTs of one file.
_TIME_BYTES = slice(8, 16)
_CHECKSUM_BYTES = slice(32, 40)

# Window codes. A Tukey window's is `_TUKEY_BASE` plus its parameter in steps of 1 / `_TUKEY_STEPS`.
_UNKNOWN_WINDOW = 0
_RECTANGULAR = 1
_HANN = 2
_TUKEY_BASE = 5001
_TUKEY_STEPS = 5000

# Seconds. Limits far from any real SFT's length, which keep frequencies and times finite.
_SHORTEST_SFT = 1e-6
_LONGEST_SFT = 1e9
# Copying this many unwanted bytes costs about as much as one more call to the system.
_MOST_SKIPPED_BYTES = 8192
# This bounds the buffer of one read. A choice, not tuned.
_MOST_SFTS_IN_A_READ = 64


class Header(NamedTuple):
    """One SFT of a file. The fields up to `byte_order` are the same throughout the file.

    `taper` is the fraction of the SFT that its window tapers: 0 for none, 1 for Hann, and None if it is not recorded.
    `start_ns` is its start in GPS nanoseconds, and `offset` is the byte at which its bins start.
    """

    detector: str
    tsft: float
    first_bin: int
    n_bins: int
    taper: float | None
    byte_order: str
    start_ns: int
    offset: int
    checksum: int

    @property
    def shared_fields(self) -> tuple:
        return self.detector, self.tsft, self.first_bin, self.n_bins, self.taper, self.byte_order

    @property
    def end_offset(self) -> int:
        """The byte that follows this SFT."""
        return self.offset + _BIN_SIZE * self.n_bins


def _corrupt(path: str, cause: str) -> InputError:
    return InputError(f"The SFT file {path} is corrupt: {cause}. Replace it, or leave it out of data.sfts.")


def _taper_of(path: str, raw: _RawHeader) -> float | None:
    if raw.version == 2 or raw.window_code == _UNKNOWN_WINDOW:
        return None
    if raw.window_code == _RECTANGULAR:
        return 0.0
    if raw.window_code == _HANN:
        return 1.0
    if _TUKEY_BASE <= raw.window_code <= _TUKEY_BASE + _TUKEY_STEPS:
        return (raw.window_code - _TUKEY_BASE) / _TUKEY_STEPS
    raise _corrupt(path, f"it has the unknown window code {raw.window_code}")


def _is_possible(raw: _RawHeader) -> bool:
    return (
        raw.gps_seconds >= 0
        and 0 <= raw.gps_nanoseconds < NANOSECONDS
        and _SHORTEST_SFT < raw.tsft < _LONGEST_SFT
        and raw.first_bin >= 0
        and raw.n_bins >= 1
        and raw.comment_size >= 0
        and raw.comment_size % 8 == 0
    )


def _header_at(path: str, file: BinaryIO, position: int, file_size: int) -> Header:
    content = os.pread(file.fileno(), _HEADER_SIZE, position)
    if len(content) < _HEADER_SIZE:
        raise _corrupt(path, f"it is truncated, with {file_size} bytes where a header needs {position + _HEADER_SIZE}")
    (big_endian_version,) = struct.unpack_from(">d", content)
    byte_order = ">" if big_endian_version in (1, 2, 3) else "<"
    raw = _RawHeader._make(_STRUCTS[byte_order].unpack(content))
    if raw.version == 1:
        raise InputError(f"{path} has the obsolete SFT version 1, but 2 or 3 is wanted. Make the SFTs again.")
    if raw.version not in (2, 3):
        raise _corrupt(path, f"byte {position} holds the version {raw.version:g}, but 2 or 3 is wanted")
    if not _is_possible(raw):
        raise _corrupt(path, f"the header at byte {position} holds impossible values")
    detector = raw.detector.decode("latin-1")
    if detector not in DETECTORS:
        raise InputError(f"{path} is from the detector {detector!r}, but one of {', '.join(DETECTORS)} is wanted.")
    header = Header(
        detector=detector,
        tsft=raw.tsft,
        first_bin=raw.first_bin,
        n_bins=raw.n_bins,
        taper=_taper_of(path, raw),
        byte_order=byte_order,
        start_ns=raw.gps_seconds * NANOSECONDS + raw.gps_nanoseconds,
        offset=position + _HEADER_SIZE + raw.comment_size,
        checksum=raw.checksum,
    )
    if header.end_offset > file_size:
        raise _corrupt(path, f"it is truncated, with {file_size} bytes where its header promises {header.end_offset}")
    return header


def read_headers(path: str) -> Iterator[Header]:
    """Yield the header of each SFT in a file, in order."""
    try:
        with open(path, "rb") as file:
            file_size = os.fstat(file.fileno()).st_size
            previous = _header_at(path, file, 0, file_size)
            yield previous
            while previous.end_offset < file_size:
                header = _header_at(path, file, previous.end_offset, file_size)
                if header.shared_fields != previous.shared_fields:
                    raise _corrupt(path, "its SFTs differ in detector, length, band or window")
                if header.start_ns <= previous.start_ns:
                    raise _corrupt(path, "its SFTs are not in order of time")
                yield header
                previous = header
    except OSError as error:
        raise InputError(f"Cannot read the SFT file {path}: {error.strerror}.") from None


def regular_entries(path: str, first: Header) -> NDArray | None:
    """Read `start_ns`, `offset` and `checksum` of all a file's SFTs at once: uint64, shape (SFTs, 3).

    This costs a tenth of `read_headers`. It serves the usual file, in which several sound SFTs all have the size of
    the `first`. For any other file it returns None.
    """
    sft_size = first.end_offset
    try:
        n_sfts, remainder = divmod(os.path.getsize(path), sft_size)
        if remainder or n_sfts < 2:
            return None
        positions = sft_size * np.arange(n_sfts)
        headers = _read_rows(path, positions, _HEADER_SIZE)
    except OSError:
        return None
    shared_bytes = np.delete(headers, np.r_[_TIME_BYTES, _CHECKSUM_BYTES], axis=1)
    if np.any(shared_bytes != shared_bytes[0]):
        return None
    seconds, nanoseconds = headers[:, _TIME_BYTES].view(f"{first.byte_order}i4").astype(np.int64).T
    start_ns = seconds * NANOSECONDS + nanoseconds
    if np.any(nanoseconds < 0) or np.any(nanoseconds >= NANOSECONDS) or np.any(np.diff(start_ns) <= 0):
        return None
    checksums = headers[:, _CHECKSUM_BYTES].view(f"{first.byte_order}u8")[:, 0]
    columns = (start_ns, positions + first.offset, checksums)
    return np.column_stack([column.astype("<u8") for column in columns])


def read_bins(path: str, offsets: NDArray, count: int, byte_order: str) -> NDArray:
    """Read `count` bins from each byte offset of a file: complex64, shape (offsets, count)."""
    return _read_rows(path, offsets, _BIN_SIZE * count).view(f"{byte_order}c8")


def _read_rows(path: str, offsets: NDArray, row_size: int) -> NDArray:
    """Read `row_size` bytes from each offset. A run of rows that lie close together, at equal steps, is one read."""
    rows = np.empty((offsets.size, row_size), np.uint8)
    if not offsets.size:
        return rows
    steps = np.diff(offsets)
    previous_steps = np.append(steps[:1], steps[:-1])
    ends_a_run = (steps < row_size) | (steps > row_size + _MOST_SKIPPED_BYTES) | (steps != previous_steps)
    ends_a_run[_MOST_SFTS_IN_A_READ::_MOST_SFTS_IN_A_READ] = True
    run_edges = [0, *(np.flatnonzero(ends_a_run) + 1).tolist(), offsets.size]
    positions = offsets.tolist()
    with open(path, "rb", buffering=0) as file:
        for first, stop in pairwise(run_edges):
            n_rows = stop - first
            run_size = positions[stop - 1] - positions[first] + row_size
            buffer = rows[first] if n_rows == 1 else np.empty(run_size, np.uint8)
            if os.preadv(file.fileno(), [buffer.data], positions[first]) != run_size:
                raise _corrupt(path, "it has become shorter since the search began")
            if n_rows > 1:
                rows[first:stop] = np.ndarray((n_rows, row_size), np.uint8, buffer, strides=(steps[first], 1))
    return rows


def validate(paths: list[str]) -> None:
    """Have lalpulsar read the files whole, for their checksums and for values that are not finite."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    debug_level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        for path in paths:
            error_code = lalpulsar.ValidateSFTFile(path)
            if error_code:
                raise _corrupt(path, f"lalpulsar reports '{lalpulsar.SFTErrorMessage(error_code)}'")
    finally:
        lal.ClobberDebugLevel(debug_level)


def write_unchecked(file: BinaryIO, detector: str, tsft: float, first_bin: int, times: NDArray, bins: NDArray) -> None:
    """Append SFTs with no checksum, which is the only way to hand data in memory to LAL's F-statistic.

    `times` are the starts in GPS nanoseconds, and `bins` has the shape (SFTs, bins).
    """
    for start_ns, row in zip(times.tolist(), bins.astype("<c8"), strict=True):
        seconds, nanoseconds = divmod(start_ns, NANOSECONDS)
        raw = _RawHeader(3, seconds, nanoseconds, tsft, first_bin, row.size, 0, detector.encode(), _RECTANGULAR, 0)
        file.write(_STRUCTS["<"].pack(*raw) + row.tobytes())


def recordable_taper(taper: float) -> float:
    """Round a Tukey window's parameter to a value that lalpulsar can write to a header."""
    steps = round(taper * _TUKEY_STEPS)
    # lalpulsar multiplies the parameter by 5000 and truncates it, and refuses a value that then falls a step short.
    while int(steps / _TUKEY_STEPS * _TUKEY_STEPS) != steps:
        steps += 1
    return steps / _TUKEY_STEPS


def append_sft(path: str, detector: str, start: int, tsft: int, first_bin: int, bins: NDArray, taper: float) -> None:
    """Have lalpulsar add one SFT to a file: version 3, with its checksum and Tukey window. `start` is a GPS time."""
    from bwdask.physics.lalsuite import lal, lalpulsar

    sft = lal.CreateCOMPLEX8FrequencySeries(detector, start, first_bin / tsft, 1 / tsft, lal.SecondUnit, bins.size)
    sft.data.data = bins
    # lalpulsar does not notice a full disk when it closes a file, so the SFT is written on its own and read back.
    single = Path(f"{path}.one")
    try:
        lalpulsar.WriteSFT2NamedFile(sft, str(single), "tukey", taper, "Made by bwdask sfts")
        next(read_headers(str(single)))
    except (RuntimeError, InputError):
        raise OSError(f"lalpulsar could not write {single}, perhaps because the disk is full") from None
    with open(path, "ab") as file:
        file.write(single.read_bytes())
    single.unlink()


def standard_name(detector: str, tsft: int, starts: list[int]) -> str:
    """Name a file of SFTs that start at these GPS times, by the convention of LIGO-T040164."""
    span = starts[-1] + tsft - starts[0]
    return f"{detector[0]}-{len(starts)}_{detector}_{tsft}SFT_bwdask-{starts[0]}-{span}.sft"
