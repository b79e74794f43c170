"""What a notebook has at hand, as plain Python: NumPy, pandas and xarray values, and astropy's arrays."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import Any


def is_astropy(value: Any, *names: str) -> bool:
    """Whether the value is of one of these classes of astropy, which is too slow to import just to ask."""
    return any(kind.__name__ in names and kind.__module__.startswith("astropy") for kind in type(value).__mro__)


def plain(value: Any) -> Any:
    """Arrays become lists, and their elements Python's own. astropy's scalars keep their unit or scale."""
    if is_astropy(value, "Column"):
        value = value.quantity if value.unit else value.data
    if is_astropy(value, "Quantity", "TimeBase", "SkyCoord", "BaseCoordinateFrame"):
        return value if value.isscalar else [plain(item) for item in value]
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    # A dataset is a mapping, and stays what it is.
    if isinstance(value, Mapping) or not hasattr(value, "dtype") or not hasattr(value, "__array__"):
        return value
    import numpy as np

    array = np.asarray(value)
    if array.ndim:
        return [plain(item) for item in array]
    if array.dtype.kind == "m":
        return timedelta(seconds=float(array / np.timedelta64(1, "s")))
    if array.dtype.kind == "M":
        return str(array.astype("datetime64[us]"))
    # By its digits, so that a single-precision 0.1 stays 0.1.
    return float(str(array[()])) if array.dtype.kind == "f" else array.item()


def scalar(value: Any) -> Any:
    """As `plain`, and an array of one element is that element."""
    simple = plain(value)
    return simple[0] if isinstance(simple, list) and len(simple) == 1 and not isinstance(value, list) else simple


def as_text(value: Any) -> str:
    return str(value).strip().replace("−", "-")


def number(value: Any) -> float:
    """A finite number, with no unit."""
    parsed, value = math.nan, scalar(value)
    with suppress(ValueError, TypeError):
        parsed = float(value if is_astropy(value, "Quantity") else as_text(value))
    if not math.isfinite(parsed):
        raise ValueError(f"found {value!r}, but a finite number is wanted")
    return parsed
