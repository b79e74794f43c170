"""Strain in frame (GWF) files.

lalframe's low-level interface is used, since its streams read a frame anew for each question, and copy it.
"""

import ctypes
import math
import re
from collections.abc import Sequence
from typing import IO

import lalframe
import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.errors import suggest
from bwdask.formats.strain import Contents, Unusable, apply_flags, sample_rate, whole_samples

# FrVect's type codes (LIGO-T970130).
_TYPES = {1: "i2", 2: "f8", 3: "f4", 4: "i4", 5: "i8", 9: "u2", 10: "u4", 11: "u8", 12: "u1"}
_OPEN_STRAIN = re.compile(r"\w\d:(L|GW)OSC-.*STRAIN")
_OPEN_BITS = "DATA CBC_CAT1 CBC_CAT2 CBC_CAT3 BURST_CAT1 BURST_CAT2 BURST_CAT3 STOCH_CAT1 CW_CAT1"


class _Vector:
    """One frame of one channel. Its first sample is `offset` seconds into the frame."""

    def __init__(self, file: lalframe.FrameUFrFile, name: str, frame: int) -> None:
        self._channel = channel = lalframe.FrameUFrChanRead(file, name, frame)
        self.rate = sample_rate(lalframe.FrameUFrChanVectorQueryDx(channel, 0))
        self.unit = lalframe.FrameUFrChanVectorQueryUnitY(channel) or ""
        self.offset = lalframe.FrameUFrChanQueryTimeOffset(channel) + lalframe.FrameUFrChanVectorQueryStartX(channel, 0)
        if (code := lalframe.FrameUFrChanVectorQueryType(channel)) not in _TYPES:
            raise Unusable(f"does not hold real numbers in {name}. Choose another --channel")
        lalframe.FrameUFrChanVectorExpand(channel)
        pointer = lalframe.FrameUFrChanVectorQueryData(channel)
        pointer.disown()
        memory = (ctypes.c_char * lalframe.FrameUFrChanVectorQueryNBytes(channel)).from_address(int(pointer))
        # The channel owns this memory, so no view of it may outlive this object.
        self.samples = np.frombuffer(memory, _TYPES[code], lalframe.FrameUFrChanVectorQueryNData(channel))


def bit_names(unit: str, mask: NDArray) -> list[str]:
    """GWOSC names a mask's bits in its unit, as "0:DATA 1:CBC_CAT1". Otherwise those in use have its usual order."""
    if named := dict(re.findall(r"(\d+):(\w+)", unit)):
        return [named.get(str(bit), "") for bit in range(max(map(int, named)) + 1)]
    return _OPEN_BITS.split()[: max(2, int(mask.max()).bit_length())]


def _choose(names: list[str], wanted: Sequence[str]) -> list[str]:
    """The strain channels, among a file's `names`. One that is `wanted` may lack its detector."""
    if wanted:
        if chosen := [name for name in names if name in wanted or name[3:] in wanted]:
            return chosen
        raise Unusable(f"has no channel {' or '.join(wanted)}. {suggest(wanted[0], names[:200]).rstrip('.')}")
    if chosen := names if len(names) == 1 else [*filter(_OPEN_STRAIN.fullmatch, names)]:
        return chosen
    likely = [name for name in names if re.search("STRAIN|Hrec", name)] or names
    raise Unusable(f"is not from GWOSC, so name its strain with --channel. It has {', '.join(likely[:12])}")


class FrameFile:
    """An open file, and the `contents` of each of its strain channels."""

    def __init__(self, file: IO[bytes], wanted: Sequence[str]) -> None:
        # The library takes a name with spaces or wildcards for a list of files.
        self._file = lalframe.FrameUFrFileOpen(f"/dev/fd/{file.fileno()}", "r")
        toc = lalframe.FrameUFrTOCRead(self._file)
        self._names = [
            getattr(lalframe, f"FrameUFrTOCQuery{kind}Name")(toc, place)
            for kind in ("Proc", "Adc", "Sim")
            for place in range(getattr(lalframe, f"FrameUFrTOCQuery{kind}N")(toc))
        ]
        if not self._names:
            raise ValueError("it lists no channels")
        frames = range(lalframe.FrameUFrTOCQueryNFrame(toc))
        self._starts = np.array([sum(lalframe.FrameUFrTOCQueryGTimeModf(toc, frame)) for frame in frames])
        self._ends = self._starts + [lalframe.FrameUFrTOCQueryDt(toc, frame) for frame in frames]
        self._held: dict[tuple[str, int], _Vector] = {}
        self.contents = [self._describe(name) for name in _choose(self._names, wanted)]

    def _describe(self, channel: str) -> Contents:
        joined = segmentlist(map(segment, self._starts.tolist(), self._ends.tolist())).coalesce()
        whole = segmentlist(segment(math.ceil(start), math.floor(end)) for start, end in joined if end - start >= 1)
        quality = channel.removesuffix("STRAIN") + "DQMASK"
        if quality not in self._names:
            return Contents(channel[:2], channel, whole, segmentlist(), ())
        start, end = whole.extent()
        mask = np.nan_to_num(self.read(quality, start, end)[:, 0]).astype(np.int64)
        names = bit_names(next(iter(self._held.values())).unit, mask)
        return Contents(channel[:2], channel, *apply_flags(mask, start, names))

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """A channel between two GPS times, shape (seconds, rate), with NaN where the frames have nothing."""
        values, rate = np.empty(0), 0
        for frame in np.flatnonzero((self._starts < end) & (self._ends > start)).tolist():
            if (channel, frame) not in self._held:
                self._held.clear()
                self._held[channel, frame] = _Vector(self._file, channel, frame)
            vector = self._held[channel, frame]
            if not rate:
                values, rate = np.full((end - start) * vector.rate, np.nan), vector.rate
            if vector.rate != rate:
                raise ValueError(f"the sample rate of {channel} changes from {rate} to {vector.rate} Hz")
            shift = whole_samples(self._starts[frame] - start + vector.offset, rate)
            first, stop = max(shift, 0), min(shift + vector.samples.size, values.size)
            if first < stop:
                values[first:stop] = vector.samples[first - shift : stop - shift]
            del vector
        return values.reshape(end - start, rate)

    def close(self) -> None:
        self._held.clear()
        del self._file
