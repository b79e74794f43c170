"""Strain in HDF5 files: GWOSC's, and the time series that gwpy and PyCBC save.

Those libraries' own readers load a whole series, and gwpy's unpickles an attribute. Here a series is read in pieces.
"""

import math
from collections.abc import Sequence
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
from igwn_segments import segmentlist
from numpy.typing import NDArray

from bwdask.formats.quality import with_mask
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

GWOSC_CHANNEL = "strain/Strain"
_GWOSC_MASK = "quality/simple/DQmask"
_GWOSC_BIT_NAMES = "quality/simple/DQShortnames"
# The attributes for a series' GPS start and for the seconds between its samples: GWOSC's, gwpy's and PyCBC's.
_TIME_ATTRIBUTES = (("Xstart", "Xspacing"), ("x0", "dx"), ("start_time", "delta_t"))
# GPS seconds, in 1983. A series that starts earlier has lost its GPS time.
_EARLIEST_START = 1e8


class _Series(NamedTuple):
    """A dataset of samples, `spacing` seconds apart from GPS `start`."""

    samples: h5py.Dataset
    start: float
    spacing: float

    @property
    def rate(self) -> int:
        return sample_rate(self.spacing)

    @property
    def duration(self) -> float:
        return len(self.samples) / self.rate

    def read(self, start: int, end: int) -> NDArray:
        """Read the samples between two whole GPS seconds, shape (seconds, rate)."""
        first_second = math.ceil(self.start)
        first = whole_samples(first_second - self.start, self.rate) + (start - first_second) * self.rate
        return self.samples[first : first + (end - start) * self.rate].reshape(end - start, self.rate)

    def describe(self, detector: str, channel: str) -> Contents:
        """Describe the series as strain, all of which is good."""
        if self.samples.dtype.kind not in "fiu":
            raise Unusable(f"does not hold real numbers in {channel}, but a time series of strain is wanted")
        # This refuses samples that miss the whole seconds.
        whole_samples(self.start % 1, self.rate)
        present = whole_seconds([(self.start, self.start + self.duration)])
        return Contents(detector, channel, present, segmentlist(), rate=self.rate)


def _text(value: Any) -> str:
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def _as_series(item: Any) -> _Series | None:
    """Return None for anything but a time series. gwpy's spectra differ from those only in their `xunit`."""
    if not isinstance(item, h5py.Dataset) or item.ndim != 1 or _text(item.attrs.get("xunit", "s")) != "s":
        return None
    for start_key, spacing_key in _TIME_ATTRIBUTES:
        if start_key in item.attrs and spacing_key in item.attrs:
            return _Series(item, float(item.attrs[start_key]), float(item.attrs[spacing_key]))
    return None


class Hdf5File:
    """An open HDF5 file. `contents` describes each of its strain channels, or each that is `wanted`.

    A channel's name is the path of its dataset. GWOSC's files have one channel, whichever is wanted.
    """

    def __init__(self, file: IO[bytes], wanted: Sequence[str]) -> None:
        self._root = h5py.File(file)
        self._series: dict[str, _Series] = {}
        if GWOSC_CHANNEL in self._root and ("meta" in self._root or "quality" in self._root):
            self._add_series(GWOSC_CHANNEL, self._root[GWOSC_CHANNEL])
            self.contents = [self._describe_gwosc()]
            return
        self._root.visititems(self._add_series)
        if not self._series:
            raise Unusable("holds no time series with a start and a spacing, as GWOSC, gwpy and PyCBC write them")
        self.contents = [self._describe_saved(channel) for channel in choose_channels(list(self._series), wanted)]

    def _add_series(self, path: str, item: Any) -> None:
        series = _as_series(item)
        if series:
            self._series[path] = series

    def _describe_gwosc(self) -> Contents:
        root = self._root
        if GWOSC_CHANNEL not in self._series:
            raise ValueError("its strain has no start or no spacing")
        strain = self._series[GWOSC_CHANNEL]
        # HDF5 has no checksums by default, so what the file says twice is compared.
        for name, value in (("meta/GPSstart", strain.start), ("meta/Duration", strain.duration)):
            if name in root and not abs(float(root[name][()]) - value) < 1:
                raise ValueError(f"{name} is {root[name][()]}, but its strain has {value:.15g}")
        detector = _text(root["meta/Detector"][()]) if "meta/Detector" in root else ""
        contents = strain.describe(detector, GWOSC_CHANNEL)
        if "quality" not in root or "simple" not in root["quality"]:
            return contents
        mask = root[_GWOSC_MASK][()]
        if len(mask) != strain.duration:
            raise ValueError(f"it has {len(mask)} data-quality values for {strain.duration:g} s")
        bit_names = root[_GWOSC_BIT_NAMES][()] if _GWOSC_BIT_NAMES in root else []
        return with_mask(contents, mask, math.ceil(strain.start), list(map(_text, bit_names)))

    def _describe_saved(self, channel: str) -> Contents:
        strain = self._series[channel]
        if not strain.start >= _EARLIEST_START:
            raise Unusable(f"starts {channel} at {strain.start:g} s, but a GPS time is wanted. Save it with its epoch")
        # gwpy keeps the series' own name and channel in attributes, whatever path it is saved under.
        names = [channel, *(_text(strain.samples.attrs.get(key, "")) for key in ("name", "channel"))]
        detectors = {detector_of(name) for name in names} - {""}
        if len(detectors) > 1:
            raise Unusable(f"names both {' and '.join(sorted(detectors))} for {channel}. Save it with one detector")
        contents = strain.describe(detectors.pop() if detectors else "", channel)
        mask_name = mask_channel(channel, list(self._series))
        if mask_name is None:
            return contents
        mask = self._series[mask_name]
        start, end = mask.describe("", mask_name).present.extent()
        # A second passes a flag only if all its samples do.
        values = np.bitwise_and.reduce(np.nan_to_num(mask.read(start, end)).astype(np.int64), axis=1)
        return with_mask(contents, values, start, list(map(_text, mask.samples.attrs.get("bits", []))))

    def read(self, channel: str, start: int, end: int) -> NDArray:
        """Read a channel between two whole GPS seconds, as float64 of shape (seconds, rate)."""
        return np.asarray(self._series[channel].read(start, end), float)

    def close(self) -> None:
        self._root.close()
