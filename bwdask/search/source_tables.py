"""The tables that describe the star and its signals: [target], [space], [wandering] and [[injection]]."""

import math
import zlib
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from bwdask.formats.units import is_sky_position
from bwdask.physics.spin import Spin
from bwdask.search.fields import (
    ABOVE_ZERO,
    Angle,
    BarycentricTime,
    Declination,
    Distance,
    Duration,
    Flux,
    Frequency,
    FrequencyRange,
    FrequencyRate,
    Gaussian,
    Inclination,
    Interval,
    LengthRange,
    LightSeconds,
    Number,
    PeriodRange,
    PolarisationAngle,
    Range,
    RateRange,
    RightAscension,
    Section,
    TimeRange,
    within,
)

# The metric is that of a nearly circular orbit. It is tested to an eccentricity of 0.1, and this leaves some room.
MAX_ECCENTRICITY = 0.15
# As a fraction of the speed of light. It is a choice, far above any known binary's, and mostly catches a wrong unit.
MAX_ORBITAL_SPEED = 0.02
# Hz/s. Up to this, the frequency is as good as constant within an SFT.
MAX_FDOT = 1e-8
# In periods. A range of tasc that is one rounded period long is still allowed.
_MAX_TASC_SPAN = 1.01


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


class Target(Section):
    """The star. Its position on the sky is held fixed."""

    name: str = Field(default="", description="The star's name, for titles.")
    ra: RightAscension = Field(description="Right ascension in the ICRS: radians, or text in degrees or hours.")
    dec: Declination = Field(description="Declination in the ICRS: radians, or text in degrees.")
    distance: Distance | None = Field(
        default=None, description="The distance in kpc, for limits on the ellipticity and the r-mode amplitude."
    )
    flux: Flux | None = Field(default=None, description="The X-ray flux in erg / cm² / s, for torque balance.")
    inclination: Inclination | None = Field(
        default=None,
        description='The angle between the spin axis and the line of sight, such as `"44 deg"`, or `{ mean, sigma }`. '
        "It is for the limit `h0_inclined`.",
    )
    psi: PolarisationAngle | None = Field(
        default=None, description="The polarisation angle, given like `inclination`, and for the same limit."
    )

    @model_validator(mode="before")
    @classmethod
    def _from_position(cls, value: Any) -> Any:
        """Let a `SkyCoord` stand for the whole table."""
        return {"ra": value, "dec": value} if is_sky_position(value) else value


class Space(Section):
    """The signals to search for. A range `[low, high]` is searched, and a single number is held fixed."""

    freq: FrequencyRange = Field(description="The range of the wave's frequency, in Hz.")
    asini: LengthRange = Field(description="The range of the orbit's projected semi-major axis, in light-seconds.")
    period: PeriodRange = Field(description="The range of the orbital period in seconds, or `{ mean, sigma }`.")
    tasc: TimeRange = Field(
        description="The range of the [time of the ascending node](search-file.md#times), or `{ mean, sigma }`. It may "
        "be at any epoch, and spans at most one period."
    )
    kappa: Range = Field(
        default=0.0, description="The range of e cos(argp), for eccentricity e and argument of periapsis argp."
    )
    eta: Range = Field(default=0.0, description="The range of e sin(argp).")
    n_sigma: Annotated[Number, within(0.01, 100)] | None = Field(
        default=None,
        description="How many sigma a `{ mean, sigma }` reaches, which must then be given. If `period` and `tasc` are "
        "both so given, the region is an ellipse, and they are taken as uncorrelated at the epoch of `tasc`.",
    )
    fdot: RateRange | None = Field(
        default=None,
        description="The range of a steady change of the frequency, in Hz/s; with `[wandering]`, one value. By default "
        "it is 0.",
    )
    ref_time: BarycentricTime | None = Field(
        default=None, description="The time at which `freq` holds. By default, the middle of the data."
    )

    def interval(self, name: str) -> Interval:
        """Return the extent of a parameter, however it was given."""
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
        low, high = self.interval(name)
        return high - low

    def _farthest_from_zero(self, name: str) -> float:
        return max(self.interval(name), key=abs)

    @property
    def is_ellipse(self) -> bool:
        """Whether the region in period and tasc is an ellipse, and not a rectangle."""
        return isinstance(self.period, Gaussian) and isinstance(self.tasc, Gaussian)

    @property
    def max_eccentricity(self) -> float:
        return math.hypot(self._farthest_from_zero("kappa"), self._farthest_from_zero("eta"))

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
        fastest_fdot = self._farthest_from_zero("fdot")
        if abs(fastest_fdot) > MAX_FDOT:
            raise ValueError(f"fdot reaches {fastest_fdot:g} Hz/s, but at most {MAX_FDOT:g} of either sign is wanted")
        period = self.interval("period")
        _check_orbit(self.interval("asini").high, period.low, self.max_eccentricity)
        if self.width("tasc") > _MAX_TASC_SPAN * period.high:
            raise ValueError(
                f"tasc spans {self.width('tasc'):g} s, which repeats orbits, "
                f"but at most one period ({period.high:g} s) is wanted"
            )
        return self


class Wandering(Section):
    """With this table, the search [tracks a frequency that wanders](wandering.md)."""

    max_fdot: Annotated[FrequencyRate, ABOVE_ZERO, within(0, MAX_FDOT)] = Field(
        description="The fastest change of the frequency that is tracked, in Hz/s, in either direction."
    )
    block: Duration | None = Field(
        default=None,
        description="The duration for which a track holds its frequency. By default it follows from `max_fdot`.",
    )


class Injection(Section):
    """A signal that is added to real or simulated data. Repeat the table for more signals."""

    freq: Annotated[Frequency, ABOVE_ZERO] = Field(description="The wave's frequency, in Hz.")
    asini: Annotated[LightSeconds, within(0, math.inf)] = Field(
        description="The orbit's projected semi-major axis, in light-seconds."
    )
    period: Duration = Field(description="The orbital period, in seconds.")
    tasc: BarycentricTime = Field(description="The time of the ascending node.")
    h0: Annotated[Number, within(0, math.inf)] = Field(description="The wave's strain amplitude.")
    cosi: Annotated[Number, within(-1, 1)] = Field(description="The cosine of the inclination of the star's spin axis.")
    psi: Angle = Field(default=0.0, description="The polarisation angle, in radians.")
    phi0: Angle = Field(default=0.0, description="The wave's phase at `tasc`, in radians.")
    kappa: Number = Field(default=0.0, description="e cos(argp), as in `[space]`.")
    eta: Number = Field(default=0.0, description="e sin(argp), as in `[space]`.")
    fdot: Annotated[FrequencyRate, within(-MAX_FDOT, MAX_FDOT)] | None = Field(
        default=None, description="A steady change of the frequency, in Hz/s. By default it is 0."
    )
    max_fdot: Annotated[FrequencyRate, within(0, MAX_FDOT)] | None = Field(
        default=None,
        description="A further change, in Hz/s, that takes a new random sign every 1e6 s. By default it is 0.",
    )
    ref_time: BarycentricTime | None = Field(
        default=None, description="The time at which `freq` holds. By default, the search's `ref_time`."
    )

    @property
    def is_steady(self) -> bool:
        return not (self.fdot or self.max_fdot)

    def spin(self, reach: float) -> Spin:
        """Return the frequency's path for `reach` seconds on each side of `ref_time`."""
        # The seed comes from `freq`, so that every tile sees the same signs of the torque.
        seed = zlib.crc32(self.freq.hex().encode())
        return Spin.wandering(self.fdot or 0, self.max_fdot or 0, seed, reach)

    @model_validator(mode="after")
    def _check(self) -> Self:
        _check_orbit(self.asini, self.period, math.hypot(self.kappa, self.eta))
        return self
