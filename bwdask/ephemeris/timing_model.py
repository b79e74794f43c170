"""The timing model of a par file, as functions of its values, and the propagation of their errors."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bwdask.formats.par import Measured, ParFile

# Each range reaches this many standard errors, and so holds 99.9% of a Gaussian. Ranges are boxes, which hold the
# error ellipse of any correlation: a par file gives none.
N_SIGMA = 3.3

# The value of each term of a par file, by its name.
Values = Mapping[str, float]
Model = Callable[[Values], list[float]]


def propagated(par: ParFile, model: Model) -> tuple[NDArray, NDArray]:
    """Return a model's results, and their covariance if the file's errors are independent."""
    values = {name: term.value for name, term in par.terms.items()}
    centre = np.array(model(values))
    # Each row is the change in the results when one term moves by its error.
    changes = np.array([model(values | {name: term.value + term.error}) - centre for name, term in par.terms.items()])
    # Absurd terms give an infinite covariance, which the callers refuse by name.
    with np.errstate(over="ignore", invalid="ignore"):
        return centre, changes.T @ changes


def with_errors(centre: NDArray, covariance: NDArray) -> list[Measured]:
    """Pair each result of `propagated` with its standard error."""
    errors = np.sqrt(np.diag(covariance))
    return [Measured(value, error) for value, error in zip(centre.tolist(), errors.tolist(), strict=True)]


def _taylor_series(values: Values, prefix: str, elapsed: float, derivative: int) -> float:
    """Return a derivative of the series with coefficients F0, F1... or FB0, FB1... Derivative -1 is its integral."""
    orders = {name: int(name[len(prefix) :]) for name in values if name.removeprefix(prefix).isdigit()}
    powers = {name: order - derivative for name, order in orders.items() if order >= derivative}
    return sum(values[name] * elapsed**power / math.factorial(power) for name, power in powers.items())


def _with_spin_frequencies(values: Values) -> Values:
    """Add F0 and F1, where the file gives P0 or P1 instead."""
    period = values["P0"] if "F0" not in values else 1 / values["F0"]
    return {"F1": -values.get("P1", 0) / period**2, **values, "F0": values.get("F0", 1 / period)}


def spin_model(values: Values, elapsed: float) -> list[float]:
    """Return the star's spin frequency (Hz) and its rate (Hz/s), `elapsed` seconds after PEPOCH."""
    if "F0" not in values or "P1" in values:
        values = _with_spin_frequencies(values)
    return [_taylor_series(values, "F", elapsed, derivative) for derivative in (0, 1)]


def _with_orbital_frequencies(values: Values) -> Values:
    """Add FB0 and FB1, where the file gives PB or PBDOT instead."""
    period = values["PB"] if "FB0" not in values else 1 / values["FB0"]
    period_rate = values.get("PBDOT", 0.0) + values.get("XPBDOT", 0.0)
    return {"FB1": -period_rate / period**2, **values, "FB0": values.get("FB0", 1 / period)}


class OrbitalPhase(NamedTuple):
    """The number of orbits since an ascending node, and its rate (Hz)."""

    orbits: float
    rate: float


def _since_orbital_epoch(values: Values, time: float) -> float:
    return time - values.get("TASC", values.get("T0", time))


def _argp(values: Values, elapsed: float) -> float:
    return values.get("OM", 0.0) + values.get("OMDOT", 0.0) * elapsed


def orbital_phase(values: Values, time: float) -> OrbitalPhase:
    """Return the orbit's phase at a GPS time at the barycentre."""
    elapsed = _since_orbital_epoch(values, time)
    if "FB0" not in values or "PBDOT" in values or "XPBDOT" in values:
        values = _with_orbital_frequencies(values)
    orbits = _taylor_series(values, "FB", elapsed, derivative=-1)
    rate = _taylor_series(values, "FB", elapsed, derivative=0)
    if "TASC" in values:
        return OrbitalPhase(orbits, rate)
    # With T0, the period runs from one periapsis to the next, and the node comes round sooner if that advances.
    return OrbitalPhase(orbits + _argp(values, elapsed) / math.tau, rate + values.get("OMDOT", 0.0) / math.tau)


def _orbit_shape(values: Values, elapsed: float) -> list[float]:
    """Return kappa and eta if the file gives EPS1 or EPS2, and otherwise the eccentricity and argp."""
    eccentricity_change = values.get("EDOT", 0.0) * elapsed
    if "EPS1" not in values and "EPS2" not in values:
        return [values.get("ECC", 0.0) + eccentricity_change, _argp(values, elapsed)]
    kappa = values.get("EPS2", 0.0) + values.get("EPS2DOT", 0.0) * elapsed
    eta = values.get("EPS1", 0.0) + values.get("EPS1DOT", 0.0) * elapsed
    vector = complex(kappa, eta)
    # As in TEMPO's ELL1 model, EDOT lengthens the eccentricity vector and OMDOT turns it.
    vector += eccentricity_change * np.exp(1j * np.angle(vector))
    vector *= np.exp(1j * values.get("OMDOT", 0.0) * elapsed)
    return [vector.real, vector.imag]


def orbit_model(values: Values, time: float) -> list[float]:
    """Return the two numbers of `orbital_phase`, asini (ls), and the two numbers of the orbit's shape."""
    elapsed = _since_orbital_epoch(values, time)
    asini = values["A1"] + values.get("XDOT", 0.0) * elapsed
    return [*orbital_phase(values, time), asini, *_orbit_shape(values, elapsed)]
