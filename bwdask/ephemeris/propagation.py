"""A par file's position, spin and orbit at another time, with their errors."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import erfa
import numpy as np
from numpy.typing import NDArray

from bwdask.ephemeris.sky import ECLIPTIC, frames_with_position, to_equatorial
from bwdask.ephemeris.timing_model import N_SIGMA as N_SIGMA
from bwdask.ephemeris.timing_model import Values, orbit_model, propagated, spin_model, with_errors
from bwdask.errors import InputError
from bwdask.formats.par import Measured, ParFile

# A range of the search file as [low, high], or a value that is held fixed.
Span = float | list[float]
# An arc of argp is sampled at this many angles: every half degree, on a whole circle.
_ARC_SAMPLES = 721
# Where the error of asini reaches 0, which a search cannot take, its range starts at its value over this.
_ASINI_DIVISOR = 1000


class Position(NamedTuple):
    """Right ascension and declination in the ICRS, and their error as an angle on the sky, all in radians."""

    ra: float
    dec: float
    error: float


@dataclass(frozen=True)
class Spin:
    """The wave's frequency (Hz) and its rate (Hz/s), which are a multiple of the star's: usually twice."""

    freq: Measured
    fdot: Measured


def span_of(term: Measured) -> Span:
    """Return the range that holds a measured value, to 15 digits, or the value itself if it has no error."""
    low = float(f"{term.value - N_SIGMA * term.error:.15g}")
    high = float(f"{term.value + N_SIGMA * term.error:.15g}")
    return [low, high] if high > low else float(term.value)


def _elapsed(par: ParFile, time: float, epochs: tuple[str, ...], rates: list[str]) -> float:
    """Return the seconds from the first of `epochs` that the file has, to `time`. Only the `rates` need an epoch."""
    for epoch in epochs:
        if epoch in par.terms:
            return time - par.terms[epoch].value
    changing = par.nonzero(*rates)
    if changing:
        raise InputError(f"{par.path} has {changing[0]}, but not the epoch from which it counts. Add {epochs[0]}.")
    return 0.0


def position_at(par: ParFile, time: float) -> Position:
    """Return the star's position at a GPS time, after its proper motion."""
    frames = frames_with_position(par)
    if not frames:
        raise InputError(f"{par.path} has no sky position. RAJ and DECJ, or ELONG and ELAT, are wanted.")
    frame = frames[0]
    longitude, latitude = (par.terms[name] for name in frame.position)
    eastward, northward = (par.terms.get(name, Measured()) for name in frame.motion)
    elapsed = _elapsed(par, time, ("POSEPOCH", "PEPOCH"), list(frame.motion))

    cos_latitude = math.cos(latitude.value)
    new_longitude = longitude.value + eastward.value * elapsed / cos_latitude
    new_latitude = latitude.value + northward.value * elapsed
    if abs(new_latitude) > math.pi / 2:
        raise InputError(f"{par.path}: found {frame.position[1]} beyond the pole, but -90 to 90 degrees is wanted.")
    if frame == ECLIPTIC:
        new_longitude, new_latitude = erfa.c2s(to_equatorial(par, frame) @ erfa.s2c(new_longitude, new_latitude))

    errors = (longitude.error * cos_latitude, latitude.error, eastward.error * elapsed, northward.error * elapsed)
    return Position(float(new_longitude % math.tau), float(new_latitude), math.hypot(*errors))


def spin_at(par: ParFile, time: float, harmonic: float = 2) -> Spin | None:
    """Return the wave's frequency and its rate at a GPS time, or None if the file has no spin."""
    if not par.has("F0", "P0"):
        return None
    derivatives = [name for name in par.terms if name.removeprefix("F").isdigit() and name != "F0"]
    elapsed = _elapsed(par, time, ("PEPOCH",), [*derivatives, "P1"])

    def wave(values: Values) -> list[float]:
        return [harmonic * value for value in spin_model(values, elapsed)]

    spin = Spin(*with_errors(*propagated(par, wave)))
    if not (spin.freq.value > 0 and math.isfinite(spin.freq.error + spin.fdot.error)):
        raise InputError(f"{par.path} gives no usable spin at the time of the data. Check F0's derivatives and PEPOCH.")
    return spin


def _box_about_arc(eccentricity: Measured, argp: Measured) -> list[Span]:
    """Return the ranges of kappa and eta that hold the ranges of the eccentricity and of argp."""
    reach = min(math.pi, N_SIGMA * argp.error)
    angles = argp.value + np.linspace(-reach, reach, _ARC_SAMPLES)
    radii = np.maximum(0, np.atleast_1d(span_of(eccentricity)))
    spans: list[Span] = []
    for projection in (np.cos(angles), np.sin(angles)):
        # Adding 0 turns -0.0 into 0.0.
        values = np.outer(radii, projection) + 0.0
        low = float(values.min())
        high = float(values.max())
        spans.append([low, high] if high > low else low)
    return spans


def _kappa_and_eta(par: ParFile, first: Measured, second: Measured) -> list[Span]:
    """Return the ranges of kappa and eta, from the two numbers of the orbit's shape in `orbit_model`."""
    if par.has("EPS1", "EPS2"):
        return [span_of(first), span_of(second)]
    eccentricity = first
    if eccentricity.value + N_SIGMA * eccentricity.error < 0:
        raise InputError(f"{par.path} gives an eccentricity of {eccentricity.value:g} at the data. Check ECC and EDOT.")
    if par.has("OM") and eccentricity.value != 0:
        return _box_about_arc(eccentricity, argp=second)
    # T0 is the ascending node only if the orbit may be circular.
    if par.has("T0") and not par.has("TASC") and eccentricity.value > N_SIGMA * eccentricity.error:
        raise InputError(f"{par.path} has ECC, but no OM to say where periapsis is. Add it, with its error.")
    return _box_about_arc(eccentricity, argp=Measured(0.0, math.pi))


def _period_and_tasc(centre: NDArray, covariance: NDArray, time: float) -> tuple[Measured, Measured]:
    """Return the period at `time`, and the ascending node at which their errors are independent.

    A search covers every pair of the two, so at the data its phases have the right spread and correlation. The first
    two entries of `centre` and `covariance` are the orbital phase and its rate at `time`.
    """
    orbits, rate = centre[:2]
    orbits_variance = covariance[0, 0]
    rate_variance = covariance[1, 1]
    cross_term = covariance[0, 1]

    # Seconds from `time` to when the phase is best known, and then to the nearest node.
    to_epoch = -orbits / rate
    to_best_time = -cross_term / rate_variance if rate_variance else to_epoch
    # If the period has no error of its own but changes, its error comes from the epoch's, and that time is millions of
    # years away. A node so far off would multiply the period's rounding into a wrong phase at the data.
    if abs(to_best_time) > 2 * (abs(to_epoch) + 1 / rate):
        to_best_time = to_epoch
    to_node = (round(orbits + rate * to_best_time) - orbits) / rate
    phase_error = math.sqrt(max(0, orbits_variance + 2 * cross_term * to_node + rate_variance * to_node**2))
    period = Measured(1 / rate, math.sqrt(rate_variance) / rate**2)
    tasc = Measured(time + to_node, phase_error / rate)
    return period, tasc


def orbit_at(par: ParFile, time: float) -> dict[str, Any]:
    """Return the keys of [space] for the orbit, as it is at a GPS time."""
    for names in (("A1",), ("FB0", "PB")):
        if not any(par.terms[name].value > 0 for name in names if name in par.terms):
            raise InputError(
                f"{par.path} has no {' or '.join(names)} above 0, and so no orbit. bwdask searches binaries alone."
            )
    centre, covariance = propagated(par, lambda values: orbit_model(values, time))
    rate = centre[1]
    if not (np.isfinite(covariance).all() and 0 < rate < 1):
        raise InputError(
            f"{par.path} gives no usable orbit at the time of the data. Check its period, which is in days, and the "
            "period's derivatives."
        )
    period, tasc = _period_and_tasc(centre, covariance, time)
    asini, *shape = with_errors(centre, covariance)[2:]
    kappa, eta = _kappa_and_eta(par, *shape)

    space = {"asini": span_of(asini), "period": span_of(period), "tasc": span_of(tasc), "kappa": kappa, "eta": eta}
    if not par.has("TASC", "T0") or 2 * N_SIGMA * tasc.error >= period.value:
        space["tasc"] = [time - period.value / 2, time + period.value / 2]
    if asini.value <= N_SIGMA * asini.error:
        space["asini"] = [asini.value / _ASINI_DIVISOR, asini.value + N_SIGMA * asini.error]
    return space
