"""The tables of a search file. docs/search-file.md describes each key."""

import math
import zlib
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, StrictBool, model_validator

from bwdask.formats import units
from bwdask.physics.spin import Spin
from bwdask.search.fields import (
    ABOVE_ZERO,
    Angle,
    BarycentricTime,
    Detector,
    Duration,
    FilePath,
    FilePaths,
    Frequency,
    FrequencyRange,
    FrequencyRate,
    Gaussian,
    Interval,
    LengthRange,
    LightSeconds,
    NoiseLevel,
    Number,
    Patterns,
    PeriodRange,
    Range,
    RateRange,
    Section,
    Time,
    TimeRange,
    Whole,
    Window,
    within,
)

PARAMETERS = ("freq", "asini", "period", "tasc", "kappa", "eta")
MAX_TOPLIST = 1_000_000
MAX_BAND_TOPLIST = 10_000
MAX_ECCENTRICITY = 0.15
MAX_ORBITAL_SPEED = 0.02
# Hz/s. Up to this, the frequency is as good as constant within an SFT.
MAX_FDOT = 1e-8
# The statistics that a toplist can be ranked by. `bwdask.statistics.register` appends to this list.
RANK_BY = ["sum2F", "log10BSGL"]


def _check_orbit(asini: float, period: float, eccentricity: float) -> None:
    if eccentricity > MAX_ECCENTRICITY:
        raise ValueError(
            f"kappa and eta reach an eccentricity of {eccentricity:.3g}, but at most {MAX_ECCENTRICITY} is wanted"
        )
    speed = 2 * math.pi * asini / period
    if speed > MAX_ORBITAL_SPEED:
        raise ValueError(
            f"asini = {asini:g} ls and period = {period:g} s give {speed:.2g} of the speed of light, but at most "
            f'{MAX_ORBITAL_SPEED} is wanted. Give asini in light-seconds, and the period in seconds or as "18.9 h"'
        )


def _names(value: Any) -> Any:
    """LAL's "H1,L1" is a list too."""
    return value.replace(",", " ").split() if isinstance(value, str) else value


def _known_statistic(name: Any) -> str:
    if name not in RANK_BY:
        choices = " or ".join(map(repr, RANK_BY))
        raise ValueError(f"found {name!r}, but input should be {choices}")
    return name


class Target(Section):
    name: str = ""
    ra: Annotated[float, BeforeValidator(units.right_ascension)]
    dec: Annotated[float, BeforeValidator(units.declination)]

    @model_validator(mode="before")
    @classmethod
    def _from_position(cls, value: Any) -> Any:
        return {"ra": value, "dec": value} if units.is_sky_position(value) else value


class Simulate(Section):
    detectors: Annotated[tuple[Detector, ...], BeforeValidator(_names)]
    start: Time
    duration: Duration
    tsft: Annotated[Duration, within(1, 7200)]
    sqrt_sn: NoiseLevel
    seed: Annotated[Whole, within(0, 2**63)] = 0
    duty_cycle: Annotated[Number, within(0.05, 1)] = 1.0
    observing: dict[Detector, FilePath] = Field(default_factory=dict)
    timestamps: dict[Detector, FilePath] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.detectors or len(set(self.detectors)) < len(self.detectors):
            raise ValueError(f"found the detectors {list(self.detectors)}, but one or more, each once, are wanted")
        if isinstance(self.sqrt_sn, dict) and set(self.sqrt_sn) != set(self.detectors):
            raise ValueError(f"sqrt_sn is given for {list(self.sqrt_sn)}, but is wanted for {list(self.detectors)}")
        if strangers := {*self.observing, *self.timestamps} - set(self.detectors):
            raise ValueError(f"times are given for {sorted(strangers)}, which is not among the detectors")
        if both := set(self.observing) & set(self.timestamps):
            raise ValueError(f"{sorted(both)} has both observing and timestamps, but one of them is wanted")
        return self


class Data(Section):
    sfts: Patterns = ()
    window: Window | None = None
    simulate: Simulate | None = None
    assume_sqrt_sn: NoiseLevel | None = None
    clean: StrictBool = False
    lines: FilePaths = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.sfts) == bool(self.simulate):
            found = "both" if self.sfts else "neither"
            raise ValueError(f"found {found} of sfts and [data.simulate], but exactly one is wanted")
        if self.simulate and self.window is not None:
            raise ValueError("found window beside [data.simulate], but it describes SFT files. Remove it")
        if self.lines and not self.clean:
            raise ValueError(
                "found lines, which adds to those that the cleaning takes out, but not clean = true. "
                "Add that or, to veto the lines instead, give them to `bwdask candidates --lines`"
            )
        if self.assume_sqrt_sn is not None and _has_zero(self.assume_sqrt_sn):
            raise ValueError("found assume_sqrt_sn = 0, but a value above 0 is wanted")
        if self.simulate and self.assume_sqrt_sn is None and _has_zero(self.simulate.sqrt_sn):
            raise ValueError("data without noise (sqrt_sn = 0) has no running median: set assume_sqrt_sn")
        return self


def _has_zero(noise: float | dict[str, float]) -> bool:
    return 0 in (noise.values() if isinstance(noise, dict) else [noise])


class Segments(Section):
    duration: Duration | None = None
    start: Time | None = None
    end: Time | None = None
    file: FilePath | None = None
    within: FilePath | None = None

    def recut(self, duration: float, start: float, end: float) -> dict[str, Any]:
        """The keys for other segments, in which no time comes back that these leave out."""
        return {"file": None, "within": self.file or self.within, "duration": duration, "start": start, "end": end}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.file and (self.duration, self.start, self.end) != (None, None, None):
            raise ValueError("found file beside duration, start or end, but file replaces all three")
        if self.file and self.within:
            raise ValueError("found file beside within, but file already says which times are used")
        if not self.file and self.duration is None:
            raise ValueError("found neither duration nor file, but one is wanted")
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError(f"found end = {self.end:.0f}, but a time after start = {self.start:.0f} is wanted")
        return self


class Space(Section):
    freq: FrequencyRange
    asini: LengthRange
    period: PeriodRange
    tasc: TimeRange
    kappa: Range = 0.0
    eta: Range = 0.0
    n_sigma: Annotated[Number, within(0.01, 100)] | None = None
    fdot: RateRange | None = None
    ref_time: BarycentricTime | None = None

    def interval(self, name: str) -> Interval:
        """The extent of a parameter, however it was given."""
        value = getattr(self, name)
        if value is None:
            return Interval(0.0, 0.0)
        if isinstance(value, Gaussian):
            reach = value.sigma * (self.n_sigma or 0)
            return Interval(value.mean - reach, value.mean + reach)
        return value if isinstance(value, Interval) else Interval(value, value)

    def centre(self, name: str) -> float:
        value = getattr(self, name)
        return value.mean if isinstance(value, Gaussian) else sum(self.interval(name)) / 2

    def width(self, name: str) -> float:
        return self.interval(name).high - self.interval(name).low

    @property
    def is_ellipse(self) -> bool:
        return isinstance(self.period, Gaussian) and isinstance(self.tasc, Gaussian)

    @property
    def max_eccentricity(self) -> float:
        return math.hypot(*(max(map(abs, self.interval(name))) for name in ("kappa", "eta")))

    @model_validator(mode="after")
    def _check(self) -> Self:
        has_gaussian = isinstance(self.period, Gaussian) or isinstance(self.tasc, Gaussian)
        if has_gaussian and self.n_sigma is None:
            raise ValueError("found a Gaussian period or tasc but no n_sigma: add, say, n_sigma = 3.3")
        if self.n_sigma is not None and not has_gaussian:
            raise ValueError("found n_sigma, but it applies only to a period or tasc given as { mean, sigma }")
        for name in ("freq", "asini", "period"):
            if self.interval(name).low <= 0:
                raise ValueError(f"{name} reaches {self.interval(name).low:g}, but values above 0 are wanted")
        if (fastest := max(self.interval("fdot"), key=abs)) and abs(fastest) > MAX_FDOT:
            raise ValueError(f"fdot reaches {fastest:g} Hz/s, but at most {MAX_FDOT:g} of either sign is wanted")
        _check_orbit(self.interval("asini").high, self.interval("period").low, self.max_eccentricity)
        if self.width("tasc") > 1.01 * self.interval("period").high:
            raise ValueError(
                f"tasc spans {self.width('tasc'):g} s, which repeats orbits, "
                f"but at most one period ({self.interval('period').high:g} s) is wanted"
            )
        return self


class Wandering(Section):
    max_fdot: Annotated[FrequencyRate, ABOVE_ZERO, within(0, MAX_FDOT)]
    block: Duration | None = None


class Bank(Section):
    max_mismatch: Annotated[Number, within(1e-3, 10)]
    lattice: Literal["Ans", "Zn"] = "Ans"
    tile_templates: Annotated[Number, within(1e3, 1e13)] | None = None


class Toplist(Section):
    size: Annotated[Whole, within(1, MAX_TOPLIST)] = 1000
    rank_by: Annotated[str, BeforeValidator(_known_statistic)] = "sum2F"
    band_width: Annotated[Frequency, within(1e-7, 0.5)] | None = None
    band_size: Annotated[Whole, within(1, MAX_BAND_TOPLIST)] = 1000


class Injection(Section):
    freq: Annotated[Frequency, ABOVE_ZERO]
    asini: Annotated[LightSeconds, within(0, math.inf)]
    period: Duration
    tasc: BarycentricTime
    h0: Annotated[Number, within(0, math.inf)]
    cosi: Annotated[Number, within(-1, 1)]
    psi: Angle = 0.0
    phi0: Angle = 0.0
    kappa: Number = 0.0
    eta: Number = 0.0
    fdot: Annotated[FrequencyRate, within(-MAX_FDOT, MAX_FDOT)] | None = None
    max_fdot: Annotated[FrequencyRate, within(0, MAX_FDOT)] | None = None
    ref_time: BarycentricTime | None = None

    @property
    def is_steady(self) -> bool:
        return not (self.fdot or self.max_fdot)

    def spin(self, reach: float) -> Spin:
        """The frequency's path for `reach` s on each side of `ref_time`. The signs of the torque follow from `freq`."""
        return Spin.wandering(self.fdot or 0, self.max_fdot or 0, zlib.crc32(self.freq.hex().encode()), reach)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_orbit(self.asini, self.period, math.hypot(self.kappa, self.eta))
        return self


TABLES: dict[str, type[Section]] = {
    "target": Target,
    "data": Data,
    "data.simulate": Simulate,
    "segments": Segments,
    "space": Space,
    "wandering": Wandering,
    "bank": Bank,
    "toplist": Toplist,
    "injection": Injection,
}


class Tables(Section):
    target: Target
    data: Data
    segments: Segments
    space: Space
    bank: Bank
    wandering: Wandering | None = None
    toplist: Toplist = Toplist()
    injection: tuple[Injection, ...] = ()
