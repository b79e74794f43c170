"""A par file's position, spin and orbit at another time, with their errors."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import erfa
import numpy as np
from numpy.typing import NDArray

from bwdask.errors import InputError
from bwdask.formats.par import Measured, ParFile

# Each range reaches this many standard errors. They are boxes, which hold the error ellipse of any correlation:
# a par file gives none.
N_SIGMA = 3.3
# Arcseconds, by the par file's ECL.
_OBLIQUITY = {"IAU1976": 84381.448, "IERS1992": 84381.412, "DE403": 84381.412, "IERS2003": 84381.4059}
_USUAL_OBLIQUITY = 84381.406
Values = Mapping[str, float]


@dataclass(frozen=True)
class Spin:
    """The wave's frequency (Hz) and its rate (Hz/s): twice the star's."""

    freq: Measured
    fdot: Measured


def span_of(term: Measured) -> float | list[float]:
    """A range of the search file, or a fixed value where there is no error."""
    low, high = (float(f"{term.value + side * N_SIGMA * term.error:.15g}") for side in (-1, 1))
    return [low, high] if high > low else float(term.value)


def _propagated(par: ParFile, model: Callable[[Values], list[float]]) -> tuple[NDArray, NDArray]:
    """A model's values, and their covariance if the file's errors are independent."""
    values = {name: term.value for name, term in par.terms.items()}
    centre = np.array(model(values))
    steps = np.array([model(values | {name: value + error}) - centre for name, (value, error) in par.terms.items()])
    return centre, steps.T @ steps


def _measured(centre: NDArray, covariance: NDArray) -> list[Measured]:
    return [Measured(*pair) for pair in zip(centre.tolist(), np.sqrt(np.diag(covariance)).tolist(), strict=True)]


def _series(values: Values, prefix: str, since: float, derivative: int) -> float:
    """A derivative of the Taylor series with coefficients F0, F1... or FB0, FB1...; -1 gives its integral."""
    orders = ((int(name[len(prefix) :]), name) for name in values if name.removeprefix(prefix).isdigit())
    return sum(
        values[name] * since ** (order - derivative) / math.factorial(order - derivative)
        for order, name in orders
        if order >= derivative
    )


def _epoch(par: ParFile, names: tuple[str, ...], needed_by: list[str], otherwise: float) -> float:
    if given := [par.terms[name].value for name in names if name in par.terms]:
        return given[0]
    if changing := [name for name in needed_by if any(par.terms.get(name, ()))]:
        raise InputError(f"{par.path} has {changing[0]}, but not the epoch from which it counts. Add {names[0]}.")
    return otherwise


def position_at(par: ParFile, time: float) -> tuple[float, float, float]:
    """Right ascension and declination (ICRS), and their error as an angle on the sky, all in radians."""
    equatorial = {"RAJ", "DECJ"} <= par.terms.keys()
    names = ["RAJ", "DECJ", "PMRA", "PMDEC"] if equatorial else ["ELONG", "ELAT", "PMELONG", "PMELAT"]
    if not set(names[:2]) <= par.terms.keys():
        raise InputError(f"{par.path} has no sky position. RAJ and DECJ, or ELONG and ELAT, are wanted.")
    longitude, latitude, along, across = (par.terms.get(name, Measured()) for name in names)
    if abs(latitude.value) > math.pi / 2:
        raise InputError(f"{par.path}: found {names[1]} beyond the pole, but -90 to 90 degrees is wanted.")
    since, shrink = time - _epoch(par, ("POSEPOCH", "PEPOCH"), names[2:], time), math.cos(latitude.value)
    ra, dec = longitude.value + along.value * since / shrink, latitude.value + across.value * since
    if not equatorial:
        tilt = _OBLIQUITY.get(par.others.get("ECL", "").upper(), _USUAL_OBLIQUITY) * erfa.DAS2R
        ra, dec = erfa.c2s(erfa.rx(-tilt, np.eye(3)) @ erfa.s2c(ra, dec))
    error = math.hypot(longitude.error * shrink, latitude.error, along.error * since, across.error * since)
    return float(ra % math.tau), float(dec), error


def spin_at(par: ParFile, time: float) -> Spin | None:
    """None if the file has no spin."""
    name = "F0" if "F0" in par.terms else "P0"
    if name not in par.terms:
        return None
    if par.terms[name].value <= 0:
        raise InputError(f"{par.path}: found {name} = {par.terms[name].value:g}. If the spin is unknown, remove it.")
    since = time - _epoch(par, ("PEPOCH",), ["F1", "F2", "P1"], time)

    def model(values: Values) -> list[float]:
        if name == "P0":
            values = {"F1": -values.get("P1", 0) / values["P0"] ** 2, **values, "F0": 1 / values["P0"]}
        return [2 * _series(values, "F", since, derivative) for derivative in (0, 1)]

    return Spin(*_measured(*_propagated(par, model)))


def _orbit_model(values: Values, time: float) -> list[float]:
    """Orbits since an ascending node, their rate (Hz), asini, and either kappa and eta or eccentricity and argp."""

    def get(name: str) -> float:
        return values.get(name, 0.0)

    since = time - values.get("TASC", values.get("T0", time))
    if "FB0" not in values:
        period, growth = values["PB"], get("PBDOT") + get("XPBDOT")
        values = {"FB1": -growth / period**2, **values, "FB0": 1 / period}
    orbits, rate = (_series(values, "FB", since, derivative) for derivative in (-1, 0))
    argp = get("OM") + get("OMDOT") * since
    if "TASC" not in values:
        # PB is then from one periapsis to the next, and the node comes round sooner if that advances.
        orbits, rate = orbits + argp / math.tau, rate + get("OMDOT") / math.tau
    shape = [get("ECC") + get("EDOT") * since, argp]
    if {"EPS1", "EPS2"} & values.keys():
        vector = complex(get("EPS2") + get("EPS2DOT") * since, get("EPS1") + get("EPS1DOT") * since)
        vector *= np.exp(1j * get("OMDOT") * since)
        shape = [vector.real, vector.imag]
    return [orbits, rate, values["A1"] + get("XDOT") * since, *shape]


def _box_about_arc(eccentricity: Measured, argp: Measured) -> list[Any]:
    """The ranges of kappa and eta."""
    reach = min(math.pi, N_SIGMA * argp.error)
    angles = argp.value + np.linspace(-reach, reach, 721)
    sizes = np.maximum(0, np.atleast_1d(span_of(eccentricity)))
    parts = (np.outer(sizes, part(angles)) + 0.0 for part in (np.cos, np.sin))
    return [[float(part.min()), float(part.max())] if np.ptp(part) else float(part.min()) for part in parts]


def _node(centre: NDArray, covariance: NDArray, time: float) -> tuple[Measured, Measured]:
    """The period at `time`, and the node of that period's clock at which their errors are independent.

    A search covers every pair of the two, so at the data its phases have the right spread and correlation.
    """
    (orbits, rate), ((of_orbits, shared), (_, of_rate)) = centre[:2], covariance[:2, :2]
    best = -shared / of_rate if of_rate else -orbits / rate
    since = (round(orbits + rate * best) - orbits) / rate
    spread = math.sqrt(max(0, of_orbits + 2 * shared * since + of_rate * since**2))
    return Measured(1 / rate, math.sqrt(of_rate) / rate**2), Measured(time + since, spread / rate)


def orbit_at(par: ParFile, time: float) -> dict[str, Any]:
    """The keys of [space] for the orbit, as it is at `time`."""
    for names in (("A1",), ("FB0", "PB")):
        if not any(par.terms[name].value > 0 for name in names if name in par.terms):
            raise InputError(
                f"{par.path} has no {' or '.join(names)} above 0, and so no orbit. bwdask searches binaries alone."
            )
    has_phase = bool({"TASC", "T0"} & par.terms.keys())
    if "OM" not in par.terms and not {"EPS1", "EPS2"} & par.terms.keys() and any(par.terms.get("ECC", ())):
        raise InputError(f"{par.path} has ECC, but no OM to say where periapsis is. Add it, with its error.")
    centre, covariance = _propagated(par, lambda values: _orbit_model(values, time))
    period, tasc = _node(centre, covariance, time)
    asini, *shape = _measured(centre, covariance)[2:]
    kappa, eta = map(span_of, shape) if {"EPS1", "EPS2"} & par.terms.keys() else _box_about_arc(*shape)
    space = {"asini": span_of(asini), "period": span_of(period), "tasc": span_of(tasc), "kappa": kappa, "eta": eta}
    if not has_phase or 2 * N_SIGMA * tasc.error >= period.value:
        space["tasc"] = [time - period.value / 2, time + period.value / 2]
    if asini.value <= N_SIGMA * asini.error:
        space["asini"] = [asini.value / 1000, asini.value + N_SIGMA * asini.error]
    return space
