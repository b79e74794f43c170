"""Where a par file says one thing twice: keep what its binary model uses, and warn if the two disagree.

Catalogue tools write derived terms beside the fitted ones, such as EPS1 and EPS2 beside ECC and OM, and not always
correctly. After `reconciled`, each quantity has one description, and every term that is left is used.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import erfa
import numpy as np

from bwdask.ephemeris.sky import ECLIPTIC, EQUATORIAL, east_and_north, frames_with_position, to_equatorial
from bwdask.ephemeris.timing_model import N_SIGMA, Model, Values, orbital_phase, propagated, spin_model, with_errors
from bwdask.errors import InputError
from bwdask.formats.par import ParFile
from bwdask.formats.par_lines import ORBITAL_RATES, SERIES

# Differences below these are put down to rounding, even where the file gives no errors. They are choices, not tuned.
_RELATIVE_ROUNDING = 1e-9
_RELATIVE_ROUNDING_OF_RATES = 1e-3
_TASC_ROUNDING = 0.01  # s
_ECCENTRICITY_ROUNDING = 1e-7
_POSITION_ROUNDING = 0.1  # arcseconds
_MOTION_ROUNDING = 0.1  # milliarcseconds a year
_MAS_PER_YEAR = erfa.DMAS2R / (erfa.DJY * erfa.DAYSEC)


def _without(par: ParFile, names: Iterable[str]) -> ParFile:
    dropped = set(names)
    return replace(par, terms={name: term for name, term in par.terms.items() if name not in dropped})


def _with_warning(par: ParFile, warning: str) -> ParFile:
    return replace(par, warnings=(*par.warnings, warning))


def _listed(par: ParFile, names: Sequence[str]) -> str:
    return " and ".join(name for name in names if name in par.terms)


def _choose(
    par: ParFile, kept: Sequence[str], dropped: Sequence[str], difference: Model, rounding: float, unit: str
) -> ParFile:
    """Remove the `dropped` terms, with a warning if they disagree with the `kept` ones.

    `difference` gives the components of the difference between the two descriptions, in `unit`.
    """
    components = with_errors(*propagated(par, difference))
    if any(abs(component.value) > N_SIGMA * component.error + rounding for component in components):
        size = math.hypot(*(component.value for component in components))
        model = f" with BINARY {par.model}" if par.model else ""
        par = _with_warning(
            par,
            f"The par file has a conflict: {_listed(par, kept)} against {_listed(par, dropped)}. They differ by "
            f"{size:.3g} {unit}, which is beyond their errors. The search uses {_listed(par, kept)}{model}. If that is "
            "the wrong choice, remove it from the file.",
        )
    return _without(par, dropped)


def _one_position(par: ParFile) -> ParFile:
    if len(frames_with_position(par)) < 2:
        return par
    rotation = to_equatorial(par, ECLIPTIC)

    def difference(values: Values) -> list[float]:
        equatorial = erfa.s2c(values["RAJ"], values["DECJ"])
        ecliptic = erfa.s2c(values["ELONG"], values["ELAT"])
        return list((equatorial - rotation @ ecliptic) / erfa.DAS2R)

    return _choose(par, EQUATORIAL.position, ECLIPTIC.position, difference, _POSITION_ROUNDING, "arcseconds")


def _one_proper_motion(par: ParFile) -> ParFile:
    """Leave a proper motion in the frame of the position only, turning it into that frame if need be."""
    frames = frames_with_position(par)
    if not frames:
        return par
    frame = frames[0]
    other_frame = ECLIPTIC if frame == EQUATORIAL else EQUATORIAL
    if not par.has(*other_frame.motion):
        return par
    direction = to_equatorial(par, frame) @ erfa.s2c(*(par.terms[name].value for name in frame.position))
    rotation = east_and_north(par, frame, direction) @ east_and_north(par, other_frame, direction).T

    def turned(values: Values) -> list[float]:
        return list(rotation @ [values.get(name, 0.0) for name in other_frame.motion])

    def difference(values: Values) -> list[float]:
        own = np.array([values.get(name, 0.0) for name in frame.motion])
        return list((own - turned(values)) / _MAS_PER_YEAR)

    if par.has(*frame.motion):
        return _choose(par, frame.motion, other_frame.motion, difference, _MOTION_ROUNDING, "mas/yr")
    motion = dict(zip(frame.motion, with_errors(*propagated(par, turned)), strict=True))
    return _without(replace(par, terms=par.terms | motion), other_frame.motion)


def _one_spin(par: ParFile) -> ParFile:
    """Keep F0 before P0, and F1 before P1, as TEMPO does."""

    def frequency_difference(values: Values) -> list[float]:
        return [values["F0"] - 1 / values["P0"]]

    def rate_difference(values: Values) -> list[float]:
        frequency, _ = spin_model(values, elapsed=0.0)
        return [values["F1"] + values["P1"] * frequency**2]

    if par.has("F0") and par.has("P0"):
        par = _choose(par, ["F0"], ["P0"], frequency_difference, _RELATIVE_ROUNDING * par.terms["F0"].value, "Hz")
    if par.has("F0", "P0") and par.has("F1") and par.has("P1"):
        rounding = _RELATIVE_ROUNDING_OF_RATES * abs(par.terms["F1"].value)
        par = _choose(par, ["F1"], ["P1"], rate_difference, rounding, "Hz/s")
    return par


def _one_period(par: ParFile) -> ParFile:
    """Keep PB and PBDOT for the BT and DD models, and otherwise FB0 and FB1, as TEMPO2 does."""
    uses_period = par.model == "BT" or par.model.startswith("DD")

    def period_difference(values: Values) -> list[float]:
        return [values["PB"] - 1 / values["FB0"]]

    def rate_difference(values: Values) -> list[float]:
        period = values["PB"] if "PB" in values else 1 / values["FB0"]
        return [values.get("PBDOT", 0.0) + values.get("XPBDOT", 0.0) + values["FB1"] * period**2]

    if par.has("PB") and par.has("FB0"):
        kept, dropped = (["PB"], ["FB0"]) if uses_period else (["FB0"], ["PB"])
        par = _choose(par, kept, dropped, period_difference, _RELATIVE_ROUNDING * par.terms["PB"].value, "s")
    period_rates = par.nonzero("PBDOT", "XPBDOT")
    if period_rates and par.has("FB1"):
        kept, dropped = (period_rates, ["FB1"]) if uses_period else (["FB1"], period_rates)
        rounding = _RELATIVE_ROUNDING_OF_RATES * abs(par.terms[period_rates[0]].value)
        par = _choose(par, kept, dropped, rate_difference, rounding, "s/s")
    return par


def _uses_periapsis(par: ParFile) -> bool:
    """Return whether the model takes T0, ECC and OM before TASC, EPS1 and EPS2. All do but the ELL1 family."""
    return bool(par.model) and not par.model.startswith("ELL1")


def _one_epoch(par: ParFile) -> ParFile:
    if not (par.has("TASC") and par.has("T0")):
        return par

    def phase_at_tasc(values: Values) -> tuple[float, float]:
        """Return the orbital phase that T0 implies at TASC, which should be a whole number of orbits."""
        from_periapsis = {name: value for name, value in values.items() if name != "TASC"}
        from_periapsis.setdefault("OM", math.atan2(values.get("EPS1", 0.0), values.get("EPS2", 0.0)))
        return orbital_phase(from_periapsis, values["TASC"])

    orbits, rate = phase_at_tasc({name: term.value for name, term in par.terms.items()})

    def difference(values: Values) -> list[float]:
        return [(phase_at_tasc(values)[0] - round(orbits)) / rate]

    t0_gives_the_node = par.has("OM") or not par.has("EPS1", "EPS2")
    kept, dropped = (["T0"], ["TASC"]) if _uses_periapsis(par) and t0_gives_the_node else (["TASC"], ["T0"])
    return _choose(par, kept, dropped, difference, _TASC_ROUNDING, "s in the ascending node")


def _one_eccentricity(par: ParFile) -> ParFile:
    if not (par.has("EPS1", "EPS2") and par.has("ECC")):
        return par

    def difference(values: Values) -> list[float]:
        kappa = values.get("EPS2", 0.0)
        eta = values.get("EPS1", 0.0)
        if "OM" not in values:
            return [values["ECC"] - math.hypot(kappa, eta)]
        return [values["ECC"] * math.cos(values["OM"]) - kappa, values["ECC"] * math.sin(values["OM"]) - eta]

    if _uses_periapsis(par) and par.has("OM"):
        return _choose(par, ["ECC", "OM"], ["EPS1", "EPS2"], difference, _ECCENTRICITY_ROUNDING, "in eccentricity")
    # With T0, OM is still needed for the orbit's phase.
    dropped = ["ECC"] if par.has("T0") else ["ECC", "OM"]
    return _choose(par, ["EPS1", "EPS2"], dropped, difference, _ECCENTRICITY_ROUNDING, "in eccentricity")


def _drop_unused(par: ParFile, names: Iterable[str], reason: str) -> ParFile:
    unused = par.nonzero(*names)
    if not unused:
        return par
    return _without(_with_warning(par, f"Not applied, as {reason}: {', '.join(unused)}."), unused)


def _usable_rates(par: ParFile) -> ParFile:
    """Drop the rates that have no epoch to count from, or that another rate already describes."""
    if not par.has("TASC", "T0"):
        derivatives = [name for name in par.terms if name.startswith("FB") and name != "FB0"]
        par = _drop_unused(par, [*ORBITAL_RATES, "OMDOT", *derivatives], "the par file has neither TASC nor T0")
    if not par.has("F0", "P0"):
        derivatives = [name for name in par.terms if SERIES.fullmatch(name) and not name.startswith("FB")]
        par = _drop_unused(par, ["P1", *derivatives], "the par file has neither F0 nor P0")
    if not par.has("EPS1", "EPS2"):
        return _drop_unused(par, ["EPS1DOT", "EPS2DOT"], "the orbit is not given by EPS1 and EPS2")
    if par.nonzero("EPS1DOT", "EPS2DOT") and par.has("TASC"):
        return _drop_unused(par, ["EDOT", "OMDOT"], "EPS1DOT and EPS2DOT describe the same change and may conflict")
    return par


def _with_doubts(par: ParFile) -> ParFile:
    """Warn of mixtures of the two families of models, on which the timing programs do not agree."""
    if par.has("T0") and par.nonzero("EPS1", "EPS2") and not par.has("OM"):
        return _with_warning(
            par,
            "The par file has T0 with EPS1 and EPS2 but no OM, so T0 is read as the ascending node. If it is one, "
            "call it TASC. If it is the periapsis, add OM.",
        )
    if par.has("TASC") and par.nonzero("OMDOT") and _uses_periapsis(par):
        return _with_warning(
            par,
            f"BINARY {par.model} has TASC and OMDOT, so the period is read as the time from one ascending node to the "
            "next. If it is from one periapsis to the next, give T0 in place of TASC.",
        )
    return par


def _require_positive(par: ParFile) -> None:
    for name in ("F0", "P0", "PB", "FB0"):
        if name in par.terms and par.terms[name].value <= 0:
            raise InputError(
                f"{par.path}: found {name} = {par.terms[name].value:g}, but a value above 0 is wanted. If it is "
                "unknown, remove it."
            )


def reconciled(par: ParFile) -> ParFile:
    """Return the file with one description of each quantity, and a warning for each conflict."""
    # Templates of par files fill the description that they do not use with 0.
    for name, alternative in (("PB", "FB0"), ("P0", "F0"), ("FB0", "PB"), ("F0", "P0")):
        if par.nonzero(alternative) and not par.nonzero(name):
            par = _without(par, [name])
    _require_positive(par)
    for step in (_one_position, _one_proper_motion, _one_spin):
        par = step(par)
    if not par.has("PB", "FB0"):
        return par
    for step in (_one_period, _one_epoch, _one_eccentricity, _usable_rates, _with_doubts):
        par = step(par)
    return par
