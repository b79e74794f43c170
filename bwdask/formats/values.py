"""What a notebook has at hand, as plain Python: NumPy, pandas and xarray values, and astropy's arrays."""

import functools
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import timedelta
from os import PathLike
from typing import Any

from bwdask.errors import InputError
from bwdask.formats.paths import expanded, files_matching

_PATH_ARGUMENTS, _FILE_ARGUMENTS = ("store", "out", "path", "cluster", "mismatch"), ("lines", "asd")
_SHARE_ARGUMENTS = ("confidence", "false_alarm")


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


def _argument(name: str, value: Any) -> Any:
    value = plain(value)
    if name in _PATH_ARGUMENTS and isinstance(value, str | PathLike):
        return expanded(value)
    if name in _FILE_ARGUMENTS and value is not None and not isinstance(value, dict):
        paths = value if isinstance(value, list | tuple | set) else [value]
        if not all(isinstance(path, str | PathLike) for path in paths):
            raise InputError(f"Found {name} = {value!r:.60}, but the paths of files are wanted. Save it to one first.")
        return [file for path in paths for file in files_matching(path)]
    if name in _SHARE_ARGUMENTS:
        try:
            return number(value)
        except ValueError as error:
            raise InputError(f"Cannot use {name}: {error}.") from None
    return value


def with_plain_arguments(function: Callable[..., Any]) -> Callable[..., Any]:
    """A public function, whose arguments are made `plain` and whose paths are read as the shell would.

    It runs with NumPy's usual handling of underflow and the like, whatever `numpy.seterr` was told.
    """
    import numpy as np

    names = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def public(*args: Any, **kwargs: Any) -> Any:
        leading = [_argument(name, value) for name, value in zip(names, args, strict=False)]
        named = {name: _argument(name, value) for name, value in kwargs.items()}
        with np.errstate(all="warn", under="ignore"):
            return function(*leading, *args[len(names) :], **named)

    # So that pickle finds this function, and not the one inside it.
    public.__module__ = "bwdask"
    return public
