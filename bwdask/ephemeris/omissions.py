"""What a par file holds that a search leaves out, and how much each part matters."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from bwdask.ephemeris.propagation import N_SIGMA
from bwdask.formats.par import Measured, ParFile

# Radians of the wave's phase. This much loses a few per cent of a signal's power.
_MATTERS = 0.3
_YEAR, _AU, _SECONDS_PER_KG = 31_557_600, 499.0, 2.477e-36
_MODELS = re.compile(r"ELL1[HK]?|BTX?|DD[HKS]?|T2|MSS|")
# The radio signal's path and noise, the fit's bookkeeping, the wave's amplitude, and what `omissions` reads itself.
_HARMLESS = re.compile(
    r"(PSR[JB]?|NAME|BINARY|UNITS|EPHVER|EPHEM|ECL|CLK|CLOCK|TIMEEPH|T2CMETHOD|DILATEFREQ|PLANET_SHAPIRO|MODE|INFO|"
    r"CORRECT_TROPOSPHERE|START|FINISH|NTOA|TRES|NITS|CHI2R?|TRACK|NPRNT|IBOOT|PHOFF|TZR.*|DM.*|CM.*|FD.*|SW.*|SOLARN0|"
    r"NE_SW.*|NE1AU|.*JUMP.*|.*EFAC|.*EQUAD|.*ECORR|TN.*|RN(AMP|IDX)|PX|DIST.*|RM|SINI|SHAPMAX|H3|H4|STIG(MA)?|VARSIGMA|"
    r"NHARMS?|H0|(COS)?IOTA|PSI|PHI0|HPLUS|HCROSS|APLUS|ACROSS|Q22|C2[12]|PHI2[12])"
)


@dataclass(frozen=True)
class Setting:
    """The wave's frequency (Hz), asini (ls), period (s), eccentricity, and the data's and a segment's length (s)."""

    freq: float
    asini: float
    period: float
    eccentricity: float
    span: float
    segment: float


def _number(par: ParFile, name: str) -> float | None:
    try:
        return float(par.others[name].upper().replace("D", "E"))
    except (KeyError, ValueError):
        return None


def _drifts(par: ParFile, at: Setting) -> Iterator[tuple[str, float]]:
    """Each rate, and the phase (rad) that holding its quantity fixed costs at the ends of the data."""
    wavenumber, half = math.tau * at.freq, at.span / 2
    depth = wavenumber * at.asini
    factors = {"XDOT": wavenumber * half, "OMDOT": depth * at.eccentricity * half / 2}
    factors |= dict.fromkeys(("EDOT", "EPS1DOT", "EPS2DOT"), depth * half / 2)
    factors |= dict.fromkeys(("PBDOT", "XPBDOT"), depth * math.pi * (half / at.period) ** 2)
    for name, term in par.terms.items():
        if (series := re.fullmatch(r"(FB?)(\d+)", name)) and (order := int(series[2])) > (series[1] == "F"):
            shift = math.tau * half**order / math.factorial(order)
            factors[name] = shift * (at.segment if series[1] == "F" else depth * half / (order + 1))
        if name in factors and term.value:
            yield name, abs(term.value) * factors[name]


def _delays(par: ParFile, at: Setting) -> Iterator[tuple[str, float]]:
    """The relativistic delays, and their size in the wave's phase (rad)."""
    if gamma := par.terms.get("GAMMA", Measured()).value:
        yield "GAMMA", math.tau * at.freq * abs(gamma)
    if mass := par.terms.get("M2", Measured()).value:
        sini = min(abs(_number(par, "SINI") or 1), 0.9999)
        yield "M2 and SINI", math.tau * at.freq * abs(mass) * _SECONDS_PER_KG * math.log((1 + sini) / (1 - sini))
    if third_harmonic := _number(par, "H3"):
        yield "H3", math.tau * at.freq * 4 / 3 * abs(third_harmonic)


def omissions(par: ParFile, at: Setting, sky_error: float) -> tuple[list[str], list[str]]:
    """Notes on what is left out at no cost, and warnings on what may lose the signal."""
    notes, warnings = [], []
    if not par.scale:
        warnings.append(
            "The par file has no UNITS, and is read in TDB, as by TEMPO and PINT. If it is TEMPO2's, add UNITS TCB "
            "and start again: tasc differs by over 20 s."
        )
    kinds = (("Applied up to the middle of the data, but not within it", _drifts), ("Not modelled", _delays))
    for treatment, find in kinds:
        costs = dict(find(par, at))
        if small := [name for name, cost in costs.items() if cost < _MATTERS]:
            notes.append(f"{treatment}, at a cost of under {_MATTERS} rad of phase: {', '.join(small)}.")
        if large := [f"{name} ({cost:.2g} rad)" for name, cost in costs.items() if cost >= _MATTERS]:
            remedy = " Search a shorter stretch of data." if find is _drifts else ""
            warnings.append(f"{treatment}, at a cost in phase that may lose the signal: {', '.join(large)}.{remedy}")
    # A wrong position shifts the frequency with the seasons, and a search absorbs only the mean of that.
    seasons = math.tau / _YEAR
    shift = at.freq * _AU * seasons * N_SIGMA * sky_error * min(1, seasons * at.span / 2)
    if (cost := math.pi * shift * at.segment) >= _MATTERS:
        warnings.append(
            f"The sky position is not searched, but its error of {math.degrees(sky_error) * 3600:.2g} arcseconds "
            f"may cost {cost:.2g} rad of phase in a segment. Use a better position, or shorter segments."
        )
    if not _MODELS.fullmatch(model := par.others.get("BINARY", "").upper()):
        warnings.append(f"BINARY {model} is read as one Kepler orbit. Whatever else that model implies is left out.")
    if unknown := [name for name in par.others if not _HARMLESS.fullmatch(name) and _number(par, name) != 0]:
        listed = ", ".join(unknown[:24]) + (f" and {len(unknown) - 24} more" if len(unknown) > 24 else "")
        warnings.append(f"Not modelled, at a cost that bwdask cannot judge: {listed}.")
    return notes, warnings
