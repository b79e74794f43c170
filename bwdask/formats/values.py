"""What a notebook has at hand, as plain Python: NumPy, pandas and xarray values, and astropy's arrays."""

import math
from collections.abc import Iterator, Mapping
from datetime import timedelta
from typing import Any


def is_astropy(value: Any, *names: str) -> bool:
    """Return whether the value is of one of these classes of astropy, which is too slow to import just to ask."""
    return any(kind.__name__ in names and kind.__module__.startswith("astropy") for kind in type(value).__mro__)


def _plain_array(value: Any) -> Any:
    """Return an array as a list, or an array of no dimensions as one Python value."""
    import numpy as np

    array = np.asarray(value)
    if array.ndim:
        return [plain(item) for item in array]
    if np.issubdtype(array.dtype, np.timedelta64):
        return timedelta(seconds=float(array / np.timedelta64(1, "s")))
    if np.issubdtype(array.dtype, np.datetime64):
        return str(array.astype("datetime64[us]"))
    if np.issubdtype(array.dtype, np.floating):
        # By its digits, so that a single-precision 0.1 stays 0.1.
        return float(str(array[()]))
    return array.item()


def plain(value: Any) -> Any:
    """Return a value with its arrays as lists of Python's own types. astropy's scalars keep their unit or scale."""
    if is_astropy(value, "Column"):
        value = value.quantity if value.unit else value.data
    if is_astropy(value, "Quantity", "TimeBase", "SkyCoord", "BaseCoordinateFrame"):
        return value if value.isscalar else [plain(item) for item in value]
    if isinstance(value, Iterator):
        value = list(value)
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(plain(item) for item in value)
    # An xarray dataset is a mapping, and stays what it is.
    is_array = not isinstance(value, Mapping) and hasattr(value, "dtype") and hasattr(value, "__array__")
    return _plain_array(value) if is_array else value


def scalar(value: Any) -> Any:
    """As `plain`, but an array of one element becomes that element. A list of one element stays a list."""
    converted = plain(value)
    was_array = isinstance(converted, list) and not isinstance(value, list)
    return converted[0] if was_array and len(converted) == 1 else converted


def as_text(value: Any) -> str:
    """Return a value as trimmed text, with a typeset minus sign replaced by the plain one."""
    return str(value).strip().replace("−", "-")


def number(value: Any) -> float:
    """Return a finite number, from a value that has no unit."""
    value = scalar(value)
    try:
        parsed = float(value if is_astropy(value, "Quantity") else as_text(value))
    except (ValueError, TypeError):
        parsed = math.nan
    if not math.isfinite(parsed):
        raise ValueError(f"found {value!r}, but a finite number is wanted")
    return parsed
