"""What every kind of strain file tells of itself, and which of its data-quality flags count."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from igwn_segments import segment, segmentlist
from numpy.typing import NDArray


class Contents(NamedTuple):
    """One detector's strain in a file. Times are whole GPS seconds.

    `vetoed` is the part of `present` that fails the file's `flags`. `rate` (Hz) is 0 if only reading can tell it.
    """

    detector: str
    channel: str
    present: segmentlist
    vetoed: segmentlist
    flags: tuple[str, ...]
    rate: int = 0


class Unusable(Exception):
    """A file is sound, but not what is wanted. The message continues a sentence that starts with its name."""


def runs(marked: NDArray) -> NDArray:
    """The [start, stop) indices of each run of True, shape (runs, 2)."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def spans(marked: NDArray, start: int) -> segmentlist:
    """The times that are marked, in an array of one value a second from GPS `start`."""
    return segmentlist(segment(*pair) for pair in (start + runs(marked)).tolist())


def apply_flags(mask: NDArray, start: int, names: Sequence[str]) -> tuple[segmentlist, segmentlist, tuple[str, ...]]:
    """`present`, `vetoed` and `flags`, from a mask of one value a second and the name of each of its bits."""
    if "DATA" not in names:
        raise ValueError(f"its data-quality bits, {', '.join(names)}, do not include DATA")
    flags = ("DATA", *[name for name in ("CW_CAT1", "CBC_CAT1") if name in names][:1])
    passes = [(mask.astype(np.int64) >> names.index(flag)) & 1 == 1 for flag in flags]
    return spans(passes[0], start), spans(passes[0] & ~passes[-1], start), flags


def sample_rate(spacing: float) -> int:
    """Hz, from the seconds between samples."""
    rate = round(1 / spacing)
    if rate < 1 or abs(rate * spacing - 1) > 1e-12:
        raise Unusable(f"is sampled at {1 / spacing:.12g} Hz, but a whole number is wanted. Resample it")
    return rate


def whole_samples(seconds: float, rate: int) -> int:
    """The samples between a whole GPS second and a sample that lies `seconds` after it."""
    count = round(seconds * rate)
    if abs(seconds - count / rate) > 3e-7:
        raise Unusable("has samples that miss the whole GPS seconds, on which SFTs start. Resample it")
    return count
