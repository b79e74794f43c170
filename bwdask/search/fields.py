"""The kinds of value that a search file holds, as pydantic types."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationInfo

from bwdask.console import warn
from bwdask.formats import times, units
from bwdask.formats.paths import expanded, files_matching, patterns_in


class Section(BaseModel):
    """A table of the search file: frozen, with no unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid")


class Interval(NamedTuple):
    low: float
    high: float


class Gaussian(Section):
    mean: float
    sigma: float


def _positive(value: float) -> float:
    if value <= 0:
        raise ValueError(f"found {value:g}, but a value above 0 is wanted")
    return value


def within(low: float, high: float) -> AfterValidator:
    """A check that a number lies in a closed range."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"found {value:.12g}, but {low:.12g} to {high:.12g} is wanted")
        return value

    return AfterValidator(check)


def _whole(value: Any) -> int:
    if type(value) is int:
        return value
    if not units.number(value).is_integer():
        raise ValueError(f"found {value!r}, but a whole number is wanted")
    return int(units.number(value))


def _gaussian(parse: Callable[[Any], float], mean: Any, sigma: Any) -> Gaussian:
    found = Gaussian(mean=parse(mean), sigma=_positive(units.duration(sigma)))
    in_days = re.search(r"(?i)JD|\d\s*d(ays?)?$", str(mean)) or getattr(mean, "format", "") in ("mjd", "jd")
    # Papers give both in days, and no orbit's error is then as large as this.
    if in_days and isinstance(sigma, float) and sigma < (1e-3 if parse is units.duration else 0.1):
        warn(f'The mean "{mean}" is in days, but its sigma is read as {sigma:g} s. For days, write "{sigma:g} d".')
    return found


def _range_of(parse: Callable[[Any], float], gaussian: bool = False) -> PlainValidator:
    """Read a fixed value, [low, high] or, where allowed, { mean, sigma }."""

    def read(value: Any) -> Any:
        value = value.model_dump() if isinstance(value, Gaussian) else value
        if gaussian and isinstance(value, dict):
            if set(value) != {"mean", "sigma"}:
                raise ValueError(f"found the keys {', '.join(value)}, but mean and sigma are wanted")
            return _gaussian(parse, value["mean"], value["sigma"])
        if isinstance(value, str | dict) or getattr(value, "isscalar", False) or not hasattr(value, "__len__"):
            return parse(value)
        if len(value) != 2:
            raise ValueError(f"found {len(value)} values, but [low, high] or a single number is wanted")
        low, high = map(parse, value)
        if low > high:
            raise ValueError(f"found the reversed range [{low:.15g}, {high:.15g}], but [low, high] is wanted")
        return Interval(low, high)

    return PlainValidator(read)


def _noise_level(value: Any) -> float | dict[str, float]:
    if isinstance(value, dict):
        return {units.detector(name): _amplitude_density(level) for name, level in value.items()}
    return _amplitude_density(value)


def _amplitude_density(value: Any) -> float:
    level = units.quantity(value, "Hz(-1/2)", "a finite number, in 1/sqrt(Hz),")
    if level < 0:
        raise ValueError(f"found {level:g}, but a noise level of at least 0 is wanted")
    if 0 < level < 1e-32:
        raise ValueError(f"found {level:g}, which looks like a PSD, but its square root, the ASD, is wanted")
    return level


def _taper(value: Any) -> float:
    named = {"rectangular": 0.0, "hann": 1.0, "hanning": 1.0}
    with suppress(ValueError):
        if 0 <= (taper := units.number(named.get(str(value).strip().lower(), value))) <= 1:
            return taper
    raise ValueError(f'found {value!r}, but "rectangular", "hann" or a Tukey parameter from 0 to 1 is wanted')


def _folder(value: Any, info: ValidationInfo) -> str:
    """Where a relative path starts."""
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"found {value!r}, but a path is wanted")
    return str((info.context or {}).get("folder") or os.getcwd())


def _located(value: Any, info: ValidationInfo) -> str:
    return expanded(value, _folder(value, info))


def _listed(value: Any) -> Iterable[Any]:
    return value if isinstance(value, Iterable) and not isinstance(value, str | dict) else [value]


def _patterns(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    return tuple(pattern for one in _listed(value) for pattern in patterns_in(one, _folder(one, info)))


def _files(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    return tuple(path for one in _listed(value) for path in files_matching(one, _folder(one, info)))


Number = Annotated[float, BeforeValidator(units.number)]
ABOVE_ZERO = AfterValidator(_positive)
Frequency = Annotated[float, BeforeValidator(units.frequency)]
FrequencyRate = Annotated[float, BeforeValidator(units.frequency_rate)]
LightSeconds = Annotated[float, BeforeValidator(units.light_seconds)]
Angle = Annotated[float, BeforeValidator(units.radians)]
Whole = Annotated[int, BeforeValidator(_whole)]
Duration = Annotated[float, BeforeValidator(units.duration), ABOVE_ZERO]
Time = Annotated[float, BeforeValidator(lambda value: times.gps_time(value))]
BarycentricTime = Annotated[float, BeforeValidator(times.barycentric_time)]
Detector = Annotated[str, BeforeValidator(units.detector)]
NoiseLevel = Annotated[Any, PlainValidator(_noise_level)]
Window = Annotated[float, BeforeValidator(_taper)]
FilePath = Annotated[str, BeforeValidator(_located)]
FilePaths = Annotated[tuple[str, ...], BeforeValidator(_files)]
Patterns = Annotated[tuple[str, ...], BeforeValidator(_patterns)]
Range = Annotated[Any, _range_of(units.number)]
FrequencyRange = Annotated[Any, _range_of(units.frequency)]
RateRange = Annotated[Any, _range_of(units.frequency_rate)]
LengthRange = Annotated[Any, _range_of(units.light_seconds)]
PeriodRange = Annotated[Any, _range_of(units.duration, gaussian=True)]
TimeRange = Annotated[Any, _range_of(times.barycentric_time, gaussian=True)]


def level_of(noise: float | dict[str, float], detector: str) -> float:
    """One detector's value of a `NoiseLevel`."""
    return noise[detector] if isinstance(noise, dict) else noise
