"""Strain in GWOSC's HDF5 files."""

import math
from typing import IO, Any

import h5py
import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray

from bwdask.formats.strain import Contents, Unusable, apply_flags, sample_rate, whole_samples


def _text(value: Any) -> str:
    return (value.decode() if isinstance(value, bytes) else str(value)).strip()


class Hdf5File:
    """An open file, and its `contents`."""

    def __init__(self, file: IO[bytes]) -> None:
        self._root = root = h5py.File(file)
        if "strain/Strain" not in root or "meta/Detector" not in root:
            raise Unusable("lacks strain/Strain or meta/Detector, but GWOSC's form of HDF5 is wanted")
        self._strain = root["strain/Strain"]
        start, rate = float(self._strain.attrs["Xstart"]), sample_rate(float(self._strain.attrs["Xspacing"]))
        end = start + len(self._strain) / rate
        # Nothing in HDF5 has a checksum by default, so what the file says twice is compared.
        for name, value in (("meta/GPSstart", start), ("meta/Duration", end - start)):
            if name in root and not abs(float(root[name][()]) - value) < 1:
                raise ValueError(f"{name} is {root[name][()]}, but its strain has {value:.15g}")
        self._start = math.ceil(start)
        self._skipped = whole_samples(self._start - start, rate)
        whole = segmentlist([segment(self._start, math.floor(end))])
        present, vetoed, flags = whole, segmentlist(), tuple[str, ...]()
        if "quality" in root and "simple" in root["quality"]:
            mask, names = root["quality/simple/DQmask"][()], root["quality/simple/DQShortnames"][()]
            if len(mask) != end - start:
                raise ValueError(f"it has {len(mask)} data-quality values for {end - start:g} s")
            present, vetoed, flags = apply_flags(mask, self._start, [*map(_text, names)])
        detector = _text(root["meta/Detector"][()])
        self.contents = [Contents(detector, "strain/Strain", present & whole, vetoed, flags, rate)]

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """The strain between two GPS times, shape (seconds, rate)."""
        rate = self.contents[0].rate
        first = self._skipped + (start - self._start) * rate
        return np.asarray(self._strain[first : first + (end - start) * rate], float).reshape(end - start, rate)

    def close(self) -> None:
        self._root.close()
