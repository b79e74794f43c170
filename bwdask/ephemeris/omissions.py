"""What a par file holds that a search leaves out, and how much each part matters."""

import math
import re
from dataclasses import dataclass

from bwdask.ephemeris.timing_model import N_SIGMA
from bwdask.formats.par import Measured, ParFile
from bwdask.formats.par_lines import SERIES

# Radians of the wave's phase. An error that reaches this loses a few per cent of a signal's power.
_HARMFUL_PHASE = 0.3
_YEAR = 31_557_600  # s
_AU = 499.0  # light-seconds
_SECONDS_PER_KG = 2.477e-36  # G / c^3
# The Shapiro delay has no bound for an orbit seen exactly edge on, which is assumed where SINI is unknown.
_LARGEST_SINI = 0.9999
_MOST_NAMES_LISTED = 24

# The binary models that are one Kepler orbit, with the corrections that are judged below. The empty last alternative
# matches a par file that names no model.
_KNOWN_MODELS = re.compile(r"ELL1[HK]?|BTX?|DD[HKS]?|T2|MSS|")
_HARMLESS_NAMES = {
    "the pulsar's name": r"PSR[JB]?|[JB]?NAME",
    "how the file is read": r"BINARY|UNITS|EPHVER|TEMPO1|ECL|COORD",
    "the timing program's settings": r"EPHEM|CLK|CLOCK|TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO|CORRECT_TROPOSPHERE",
    "the fit's bookkeeping": r"MODE|INFO|HEAD|START|FINISH|NTOA|TRES|NITS|CHI2R?|TRACK|NPRNT|IBOOT|GAIN|PHOFF|TZR.*",
    "the radio signal's path": r"DM.*|NDDM|CM.*|FD.*|SW.*|IPM|SOLARN0|NE_SW.*|NE1AU|PX|DIST.*|RM",
    "the radio data's noise": r".*JUMP.*|.*EFAC|.*EQUAD|.*ECORR|TN.*|RN(AMP|IDX)",
    "the catalogue's descriptions": r"G[LB]|S\d+G?|W[15]0|SPINDX|TAU_SC|ASSOC|SURVEY|TYPE|BINCOMP|AGE|BSURF",
    "the Shapiro delay, which is judged below": r"SINI|SHAPMAX|H3|H4|STIG(MA)?|VARSIGMA|NHARMS?",
    "the wave's amplitude": r"H0|(COS)?IOTA|PSI|PHI0|HPLUS|HCROSS|APLUS|ACROSS|Q22|C2[12]|PHI2[12]",
}
_HARMLESS = re.compile("|".join(_HARMLESS_NAMES.values()))


@dataclass(frozen=True)
class Setting:
    """The search in which a term's cost is judged.

    `freq` is the wave's, in Hz, and `asini` is in light-seconds. `period`, the `span` of the data and the length of a
    `segment` are in seconds.
    """

    freq: float
    asini: float
    period: float
    eccentricity: float
    span: float
    segment: float


def _other_number(par: ParFile, name: str) -> float | None:
    """Return the number after a name that is not one of the terms, or None if there is no number."""
    try:
        return float(par.others[name].upper().replace("D", "E"))
    except (KeyError, ValueError):
        return None


def _phase_per_unit_rate(name: str, setting: Setting) -> float | None:
    """Return the phase (rad) lost at the ends of the data by ignoring a rate of 1, or None for any other term."""
    half_span = setting.span / 2
    phase_per_delay = math.tau * setting.freq
    modulation_depth = phase_per_delay * setting.asini
    if name == "XDOT":
        return phase_per_delay * half_span
    if name == "OMDOT":
        return modulation_depth * setting.eccentricity * half_span / 2
    if name in ("EDOT", "EPS1DOT", "EPS2DOT"):
        return modulation_depth * half_span / 2
    if name in ("PBDOT", "XPBDOT"):
        return modulation_depth * math.pi * (half_span / setting.period) ** 2

    series = SERIES.fullmatch(name)
    # These three are searched.
    if not series or name in ("F0", "F1", "FB0"):
        return None
    order = int(series[2])
    angular_frequency_error = math.tau * half_span**order / math.factorial(order)
    if series[1] == "F":
        return angular_frequency_error * setting.segment
    return angular_frequency_error * (modulation_depth * half_span / (order + 1))


def _drift_costs(par: ParFile, setting: Setting) -> dict[str, float]:
    """Return the phase (rad) that each rate costs, because a search holds its quantity fixed."""
    factors = {name: _phase_per_unit_rate(name, setting) for name, term in par.terms.items() if term.value}
    return {name: abs(par.terms[name].value) * factor for name, factor in factors.items() if factor is not None}


def _delay_costs(par: ParFile, setting: Setting) -> dict[str, float]:
    """Return the size of each relativistic delay, in the wave's phase (rad)."""
    companion_mass = abs(par.terms.get("M2", Measured()).value)
    sini = min(_LARGEST_SINI, abs(_other_number(par, "SINI") or 1))
    delays = {
        "GAMMA": abs(par.terms.get("GAMMA", Measured()).value),
        "M2 and SINI": companion_mass * _SECONDS_PER_KG * math.log((1 + sini) / (1 - sini)),
        "H3": 4 / 3 * abs(_other_number(par, "H3") or 0),
    }
    return {name: math.tau * setting.freq * delay for name, delay in delays.items() if delay}


def _sky_cost(setting: Setting, sky_error: float) -> float:
    """Return the phase (rad) that an error in the position may cost in a segment.

    A wrong position shifts the frequency with the seasons, and a search absorbs only the mean of that shift.
    """
    earth_angular_speed = math.tau / _YEAR
    largest_shift = setting.freq * _AU * earth_angular_speed * N_SIGMA * sky_error
    varying_part = min(1, earth_angular_speed * setting.span / 2)
    return math.pi * largest_shift * varying_part * setting.segment


def _unknown_names(par: ParFile) -> str:
    names = [name for name in par.others if not _HARMLESS.fullmatch(name) and _other_number(par, name) != 0]
    listed = ", ".join(names[:_MOST_NAMES_LISTED])
    return listed if len(names) <= _MOST_NAMES_LISTED else f"{listed} and {len(names) - _MOST_NAMES_LISTED} more"


def omissions(par: ParFile, setting: Setting, sky_error: float) -> tuple[list[str], list[str]]:
    """Return notes on what is left out at no cost, and warnings on what may lose the signal.

    `sky_error` is the standard error of the position, in radians.
    """
    notes = []
    warnings = []
    if not par.scale:
        warnings.append(
            "The par file has no UNITS, and is read in TDB, as by TEMPO and PINT. If it is TEMPO2's, add UNITS TCB "
            "and start again: tasc differs by over 20 s."
        )

    drifts = _drift_costs(par, setting)
    for treatment, costs, remedy in (
        ("Applied up to the middle of the data, but not within it", drifts, " Search a shorter stretch of data."),
        ("Not modelled", _delay_costs(par, setting), ""),
    ):
        harmless = ", ".join(name for name, cost in costs.items() if cost < _HARMFUL_PHASE)
        harmful = ", ".join(f"{name} ({cost:.2g} rad)" for name, cost in costs.items() if cost >= _HARMFUL_PHASE)
        if harmless:
            notes.append(f"{treatment}, at a cost of under {_HARMFUL_PHASE} rad of phase: {harmless}.")
        if harmful:
            warnings.append(f"{treatment}, at a cost in phase that may lose the signal: {harmful}.{remedy}")

    sky_cost = _sky_cost(setting, sky_error)
    if sky_cost >= _HARMFUL_PHASE:
        warnings.append(
            f"The sky position is not searched, but its error of {math.degrees(sky_error) * 3600:.2g} arcseconds "
            f"may cost {sky_cost:.2g} rad of phase in a segment. Use a better position, or shorter segments."
        )
    if not _KNOWN_MODELS.fullmatch(par.model):
        warnings.append(f"BINARY {par.model} is read as one Kepler orbit. All else that the model implies is left out.")
    unknown = _unknown_names(par)
    if unknown:
        warnings.append(f"Not modelled, at a cost that bwdask cannot judge: {unknown}.")
    return notes, warnings
