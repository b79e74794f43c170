"""The kinds of value that a search file holds, as pydantic types."""

import math
import os
import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, PlainValidator, ValidationInfo

from bwdask.console import warn
from bwdask.formats import times, units
from bwdask.formats.paths import expanded, files_matching, patterns_in
from bwdask.formats.values import number

# Papers give a period or a tasc in days, with its error in days too, and no orbit's error is then as large as these.
# They are choices, not tuned.
_LARGEST_PERIOD_ERROR_IN_DAYS = 1e-3
_LARGEST_TASC_ERROR_IN_DAYS = 0.1
# Detectors have amplitude spectral densities near 1e-23, and so power spectral densities near 1e-46. This lies between.
_LOWEST_AMPLITUDE_DENSITY = 1e-32
# These limits catch a wrong unit. The Magellanic Clouds are within 70 kpc, Sco X-1 is the brightest steady source of
# X-rays at 4e-7 erg / cm^2 / s, and an angle with an error of a radian is as good as unknown.
_FURTHEST = 100.0
_BRIGHTEST = 1e-4
_WIDEST_ANGLE_ERROR = 0.99
_TUKEY_PARAMETERS = {"rectangular": 0.0, "hann": 1.0, "hanning": 1.0}

Parser = Callable[[Any], float]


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
    """Return a check that a number lies in a closed range."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"found {value:.12g}, but {low:.12g} to {high:.12g} is wanted")
        return value

    return AfterValidator(check)


def _whole(value: Any) -> int:
    # A large integer would lose digits as a float. `number` still refuses one that no float can hold.
    parsed = number(value)
    if type(value) is int:
        return value
    if not parsed.is_integer():
        raise ValueError(f"found {value!r}, but a whole number is wanted")
    return int(parsed)


def _is_in_days(value: Any) -> bool:
    return bool(re.search(r"(?i)JD|\d\s*d(ays?)?$", str(value))) or getattr(value, "format", "") in ("mjd", "jd")


def _require_mean_and_sigma(table: dict[str, Any]) -> None:
    if set(table) != {"mean", "sigma"}:
        raise ValueError(f"found the keys {', '.join(table)}, but mean and sigma are wanted")


def _gaussian(parse: Parser, table: dict[str, Any]) -> Gaussian:
    """Read { mean, sigma }, and warn if a bare sigma was probably meant in days."""
    _require_mean_and_sigma(table)
    mean = table["mean"]
    sigma = table["sigma"]
    gaussian = Gaussian(mean=parse(mean), sigma=_positive(units.duration(sigma)))
    largest_in_days = _LARGEST_PERIOD_ERROR_IN_DAYS if parse is units.duration else _LARGEST_TASC_ERROR_IN_DAYS
    if _is_in_days(mean) and isinstance(sigma, float) and sigma < largest_in_days:
        warn(f'The mean "{mean}" is in days, but its sigma is read as {sigma:g} s. For days, write "{sigma:g} d".')
    return gaussian


def _is_single_value(value: Any) -> bool:
    return isinstance(value, str | dict) or getattr(value, "isscalar", False) or not hasattr(value, "__len__")


def _range_of(parse: Parser, may_be_gaussian: bool = False) -> PlainValidator:
    """Return a reader of a fixed value, of [low, high] and, where allowed, of { mean, sigma }."""

    def read(value: Any) -> float | Interval | Gaussian:
        if isinstance(value, Gaussian):
            value = value.model_dump()
        if may_be_gaussian and isinstance(value, dict):
            return _gaussian(parse, value)
        if _is_single_value(value):
            return parse(value)
        if len(value) != 2:
            raise ValueError(f"found {len(value)} values, but [low, high] or a single number is wanted")
        low, high = map(parse, value)
        if low > high:
            raise ValueError(f"found the reversed range [{low:.15g}, {high:.15g}], but [low, high] is wanted")
        return Interval(low, high)

    return PlainValidator(read)


def _uncertain_angle(lowest: float, highest: float) -> PlainValidator:
    """Return a reader of an angle between two limits (rad), or of its { mean, sigma }."""

    def read_one(value: Any, low: float, high: float) -> float:
        angle = units.radians(value)
        if not low <= angle <= high:
            raise ValueError(
                f'found {value!r}, but {low:.3g} to {high:.3g} radians is wanted. For degrees, write "44 deg"'
            )
        return angle

    def read(value: Any) -> float | Gaussian:
        if isinstance(value, Gaussian):
            value = value.model_dump()
        if not isinstance(value, dict):
            return read_one(value, lowest, highest)
        _require_mean_and_sigma(value)
        sigma = _positive(read_one(value["sigma"], 0, _WIDEST_ANGLE_ERROR))
        return Gaussian(mean=read_one(value["mean"], lowest, highest), sigma=sigma)

    return PlainValidator(read)


def _distance(value: Any) -> float:
    distance = units.quantity(value, "kpc", 'kiloparsecs or a distance such as "2.8 kpc"')
    if not 0 < distance <= _FURTHEST:
        raise ValueError(
            f'found {distance:g} kpc, but above 0 and at most {_FURTHEST:g} is wanted. Write, say, "2800 pc"'
        )
    return distance


def _flux(value: Any) -> float:
    flux = units.quantity(value, "erg/(cm2 s)", "an X-ray flux in erg / cm^2 / s, such as 3.9e-7,")
    if not 0 < flux <= _BRIGHTEST:
        raise ValueError(f"found {flux:g} erg / cm^2 / s, but above 0 and at most {_BRIGHTEST:g} is wanted")
    return flux


def _amplitude_density(value: Any) -> float:
    level = units.quantity(value, "Hz(-1/2)", "a finite number, in 1/sqrt(Hz),")
    if level < 0:
        raise ValueError(f"found {level:g}, but a noise level of at least 0 is wanted")
    if 0 < level < _LOWEST_AMPLITUDE_DENSITY:
        raise ValueError(f"found {level:g}, which looks like a PSD, but its square root, the ASD, is wanted")
    return level


def _noise_level(value: Any) -> float | dict[str, float]:
    if isinstance(value, dict):
        return {units.detector(name): _amplitude_density(level) for name, level in value.items()}
    return _amplitude_density(value)


def _tukey_parameter(value: Any) -> float:
    problem = f'found {value!r}, but "rectangular", "hann" or a Tukey parameter from 0 to 1 is wanted'
    try:
        parameter = number(_TUKEY_PARAMETERS.get(str(value).strip().lower(), value))
    except ValueError:
        raise ValueError(problem) from None
    if not 0 <= parameter <= 1:
        raise ValueError(problem)
    return parameter


def _time_at_detector(value: Any) -> float:
    # pydantic would pass its own second argument to `gps_time`.
    return times.gps_time(value)


def _split_names(value: Any) -> Any:
    """Read LAL's "H1,L1" as a list."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _each_once(detectors: tuple[str, ...]) -> tuple[str, ...]:
    if not detectors or len(set(detectors)) < len(detectors):
        raise ValueError(f"found the detectors {list(detectors)}, but one or more, each once, are wanted")
    return detectors


def _base_folder(info: ValidationInfo) -> str:
    """Return where a relative path starts: the search file's folder, or else the working folder."""
    context = info.context or {}
    return str(context.get("folder") or os.getcwd())


def _checked_path(value: Any) -> str | os.PathLike[str]:
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"found {value!r}, but a path is wanted")
    return value


def _checked_paths(value: Any) -> list[str | os.PathLike[str]]:
    """Return a list of paths, from such a list or from one path."""
    is_list = isinstance(value, Iterable) and not isinstance(value, str | dict)
    return [_checked_path(path) for path in (value if is_list else [value])]


def _absolute_path(value: Any, info: ValidationInfo) -> str:
    return expanded(_checked_path(value), _base_folder(info))


def _absolute_patterns(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    return tuple(pattern for text in _checked_paths(value) for pattern in patterns_in(text, _base_folder(info)))


def _matching_files(value: Any, info: ValidationInfo) -> tuple[str, ...]:
    return tuple(path for text in _checked_paths(value) for path in files_matching(text, _base_folder(info)))


ABOVE_ZERO = AfterValidator(_positive)

Number = Annotated[float, BeforeValidator(number)]
Whole = Annotated[int, BeforeValidator(_whole)]
Frequency = Annotated[float, BeforeValidator(units.frequency)]
FrequencyRate = Annotated[float, BeforeValidator(units.frequency_rate)]
LightSeconds = Annotated[float, BeforeValidator(units.light_seconds)]
Angle = Annotated[float, BeforeValidator(units.radians)]
RightAscension = Annotated[float, BeforeValidator(units.right_ascension)]
Declination = Annotated[float, BeforeValidator(units.declination)]
Duration = Annotated[float, BeforeValidator(units.duration), ABOVE_ZERO]
Time = Annotated[float, BeforeValidator(_time_at_detector)]
BarycentricTime = Annotated[float, BeforeValidator(times.barycentric_time)]
Window = Annotated[float, BeforeValidator(_tukey_parameter)]
Detector = Annotated[str, BeforeValidator(units.detector)]
Detectors = Annotated[tuple[Detector, ...], BeforeValidator(_split_names), AfterValidator(_each_once)]
Distance = Annotated[float, BeforeValidator(_distance)]
Flux = Annotated[float, BeforeValidator(_flux)]
# Each of these two is a float or a `Gaussian`.
Inclination = Annotated[Any, _uncertain_angle(0, math.pi)]
PolarisationAngle = Annotated[Any, _uncertain_angle(-math.tau, math.tau)]
# One number, or a dictionary by detector.
NoiseLevel = Annotated[Any, PlainValidator(_noise_level)]

FilePath = Annotated[str, BeforeValidator(_absolute_path)]
# Globs are matched at once in `FilePaths`, and kept as they are in `Patterns`.
FilePaths = Annotated[tuple[str, ...], BeforeValidator(_matching_files)]
Patterns = Annotated[tuple[str, ...], BeforeValidator(_absolute_patterns)]

# Each range is a float or an `Interval`. The last two may also be a `Gaussian`.
Range = Annotated[Any, _range_of(number)]
FrequencyRange = Annotated[Any, _range_of(units.frequency)]
RateRange = Annotated[Any, _range_of(units.frequency_rate)]
LengthRange = Annotated[Any, _range_of(units.light_seconds)]
PeriodRange = Annotated[Any, _range_of(units.duration, may_be_gaussian=True)]
TimeRange = Annotated[Any, _range_of(times.barycentric_time, may_be_gaussian=True)]


def level_of(noise: float | dict[str, float], detector: str) -> float:
    """Return one detector's value of a `NoiseLevel`."""
    return noise[detector] if isinstance(noise, dict) else noise
