"""Strain in frame (GWF) files.

lalframe's low-level interface is used, since its streams read a frame anew for each question, and copy it.
"""

import ctypes
from collections.abc import Sequence
from typing import IO

import lalframe
import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray

from bwdask.formats.quality import bit_names_in_unit, with_mask
from bwdask.formats.strain import (
    Contents,
    Unusable,
    choose_channels,
    detector_of,
    mask_channel,
    sample_rate,
    whole_samples,
    whole_seconds,
)

# NumPy's type for each of FrVect's codes of real numbers (LIGO-T970130).
_TYPES = {1: "i2", 2: "f8", 3: "f4", 4: "i4", 5: "i8", 9: "u2", 10: "u4", 11: "u8", 12: "u1"}


class _Vector:
    """The `samples` of one channel in one frame, at `rate` Hz. The first is `offset` seconds into the frame."""

    def __init__(self, file: lalframe.FrameUFrFile, name: str, frame: int) -> None:
        channel = lalframe.FrameUFrChanRead(file, name, frame)
        self.rate = sample_rate(lalframe.FrameUFrChanVectorQueryDx(channel, 0))
        self.unit = lalframe.FrameUFrChanVectorQueryUnitY(channel) or ""
        self.offset = lalframe.FrameUFrChanQueryTimeOffset(channel) + lalframe.FrameUFrChanVectorQueryStartX(channel, 0)
        type_code = lalframe.FrameUFrChanVectorQueryType(channel)
        if type_code not in _TYPES:
            raise Unusable(f"does not hold real numbers in {name}. Choose another --channel")
        lalframe.FrameUFrChanVectorExpand(channel)
        pointer = lalframe.FrameUFrChanVectorQueryData(channel)
        pointer.disown()
        memory = (ctypes.c_char * lalframe.FrameUFrChanVectorQueryNBytes(channel)).from_address(int(pointer))
        self.samples = np.frombuffer(memory, _TYPES[type_code], lalframe.FrameUFrChanVectorQueryNData(channel))
        # The channel owns the samples' memory, so no view of them may outlive this object.
        self._channel = channel


def _list_channels(toc: lalframe.FrameUFrTOC) -> list[str]:
    """List the processed, raw and simulated channels in a file's table of contents."""
    channels = []
    for kind in ("Proc", "Adc", "Sim"):
        count = getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(toc)
        name_at = getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")
        channels += [name_at(toc, index) for index in range(count)]
    return channels


class FrameFile:
    """An open frame file. `contents` describes each of its strain channels, or each that is `wanted`."""

    def __init__(self, file: IO[bytes], wanted: Sequence[str]) -> None:
        # The library would take a path with spaces or wildcards for a list of files.
        self._file = lalframe.FrameUFrFileOpen(f"/dev/fd/{file.fileno()}", "r")
        toc = lalframe.FrameUFrTOCRead(self._file)
        self._channels = _list_channels(toc)
        if not self._channels:
            raise ValueError("it lists no channels")
        frames = range(lalframe.FrameUFrTOCQueryNFrame(toc))
        self._starts = np.array([sum(lalframe.FrameUFrTOCQueryGTimeModf(toc, frame)) for frame in frames])
        self._ends = self._starts + [lalframe.FrameUFrTOCQueryDt(toc, frame) for frame in frames]
        self._last_read: dict[tuple[str, int], _Vector] = {}
        self.contents = [self._describe(channel) for channel in choose_channels(self._channels, wanted)]

    def _describe(self, channel: str) -> Contents:
        present = whole_seconds(np.column_stack([self._starts, self._ends]).tolist())
        contents = Contents(detector_of(channel), channel, present, segmentlist())
        mask_name = mask_channel(channel, self._channels)
        if mask_name is None or not present:
            return contents
        start, end = present.extent()
        samples = np.nan_to_num(self.read(mask_name, start, end)).astype(np.int64)
        # A second passes a flag only if all its samples do.
        mask = np.bitwise_and.reduce(samples, axis=1)
        (vector,) = self._last_read.values()
        return with_mask(contents, mask, start, bit_names_in_unit(vector.unit))

    def _vector(self, channel: str, frame: int) -> _Vector:
        """Only the latest vector is kept, and it is freed before the next is read, since each may take 1 GB."""
        if (channel, frame) not in self._last_read:
            self._last_read.clear()
            self._last_read[channel, frame] = _Vector(self._file, channel, frame)
        return self._last_read[channel, frame]

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """Read a channel between two GPS times, shape (seconds, rate), with NaN where the frames have nothing."""
        frames = np.flatnonzero((self._starts < end) & (self._ends > start)).tolist()
        rate = self._vector(channel, frames[0]).rate
        values = np.full((end - start) * rate, np.nan)
        for frame in frames:
            self._copy_frame(channel, frame, values, start, rate)
        return values.reshape(end - start, rate)

    def _copy_frame(self, channel: str, frame: int, values: NDArray, start: int, rate: int) -> None:
        """Fill in the part of `values`, which begin at GPS `start`, that a frame holds."""
        vector = self._vector(channel, frame)
        if vector.rate != rate:
            raise ValueError(f"the sample rate of {channel} changes from {rate} to {vector.rate} Hz")
        position = whole_samples(self._starts[frame] - start + vector.offset, rate)
        first = max(position, 0)
        stop = min(position + vector.samples.size, values.size)
        if first < stop:
            values[first:stop] = vector.samples[first - position : stop - position]

    def close(self) -> None:
        self._last_read.clear()
        del self._file
