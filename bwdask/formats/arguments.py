"""The arguments of public functions, converted as their type annotations say.

Annotate an argument with `UserPath`, `UserFiles` or `Probability`, and the function that `bwdask` exports converts it
before the call. A caller inside the package imports the bare function, and gets no conversion.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from os import PathLike
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from bwdask.errors import InputError
from bwdask.formats.paths import expanded, files_matching
from bwdask.formats.values import number, plain


@dataclass(frozen=True)
class Conversion:
    """A mark for `Annotated`. `convert` takes an argument's name and its plain value, and returns the value to use."""

    convert: Callable[[str, Any], Any]


def _expand_path(name: str, value: Any) -> Any:
    return expanded(value) if isinstance(value, str | PathLike) else value


def _match_files(name: str, value: Any) -> Any:
    """List the files that one or more patterns match. None, and a dictionary by detector, stay as they are."""
    if value is None or isinstance(value, dict):
        return value
    patterns = value if isinstance(value, list | tuple | set) else [value]
    if not all(isinstance(pattern, str | PathLike) for pattern in patterns):
        raise InputError(f"Found {name} = {value!r:.60}, but the paths of files are wanted. Save it to one first.")
    return [path for pattern in patterns for path in files_matching(pattern)]


def _read_number(name: str, value: Any) -> float:
    try:
        return number(value)
    except ValueError as error:
        raise InputError(f"Cannot use {name}: {error}.") from None


EXPAND_PATH = Conversion(_expand_path)
MATCH_FILES = Conversion(_match_files)
READ_NUMBER = Conversion(_read_number)

# One path, in which ~ and $NAME are filled in.
UserPath = Annotated[str | PathLike[str], EXPAND_PATH]
# One or more paths or globs. The function receives a list of the files that they match.
UserFiles = Annotated[str | PathLike[str] | Sequence[str | PathLike[str]], MATCH_FILES]
# A pure number, which may also come as text or as a quantity such as 5 * astropy.units.percent.
Probability = Annotated[float, READ_NUMBER]


def _conversion_in(annotation: Any) -> Conversion | None:
    """Find the mark in an annotation such as `UserPath` or `UserPath | None`."""
    if isinstance(annotation, Conversion):
        return annotation
    if get_origin(annotation) in (Annotated, Union, UnionType):
        for part in get_args(annotation):
            conversion = _conversion_in(part)
            if conversion:
                return conversion
    return None


def conversions(function: Callable[..., Any]) -> dict[str, Conversion | None]:
    """Map the name of each parameter of a function to its conversion, in the order of the signature."""
    parameters = inspect.signature(function).parameters
    return {name: _conversion_in(parameter.annotation) for name, parameter in parameters.items()}


def with_converted_arguments(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a public function, so that each argument is made `plain`, and then converted as its annotation says.

    The function runs with NumPy's usual handling of underflow and the like, whatever `numpy.seterr` was told.
    """
    import numpy as np

    conversion_of = conversions(function)
    names = list(conversion_of)

    def converted(name: str, value: Any) -> Any:
        conversion = conversion_of.get(name)
        return conversion.convert(name, plain(value)) if conversion else plain(value)

    @functools.wraps(function)
    def public(*args: Any, **kwargs: Any) -> Any:
        positional = [converted(name, value) for name, value in zip(names, args, strict=False)]
        # Surplus arguments are passed on, so that Python raises its usual TypeError.
        surplus = args[len(names) :]
        named = {name: converted(name, value) for name, value in kwargs.items()}
        with np.errstate(all="warn", under="ignore"):
            return function(*positional, *surplus, **named)

    # Pickle looks a function up by its module and name, and must find the wrapper.
    public.__module__ = "bwdask"
    return public
