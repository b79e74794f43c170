"""Par files as TEMPO, TEMPO2 and the ATNF catalogue write them, and files that say one thing twice."""

import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from bwdask import InputError
from bwdask.ephemeris.propagation import orbit_at, position_at, spin_at
from tests.ephemeris.pars import ELL1, KEPLER, PAR, SKY
from tests.helpers import DAY, START

# J1012+5307, with the ATNF catalogue's values and its errors in the last digit.
CATALOGUE = """PSRJ J1012+5307
RAJ 10:12:33.438448 11
DECJ +53:07:02.26348 13
F0 190.2678344415654 2
F1 -6.20041E-16 2
PEPOCH 55000
BINARY ELL1
PB 0.604672722921 3
A1 0.58181715 6
TASC 50700.08174601 1
EPS1 1.18E-6 9
UNITS TDB
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("RAJ 18:08:27.647", "RA 180827.647"),
        ("DECJ -36:58:43.90", "DEC -365843.90"),
        ("A1 ", "A1_1 "),
        ("PB ", "PB_1 "),
        ("-3D-15 1", "-3D-15 3"),
        ("-3D-15 1", "-3D-15 A"),
        ("1.803 1 2e-5", "1.80300(2)"),
        ("1.803 1 2e-5", "1.803 2e-5 cpl+16"),
        ("PEPOCH 56567", "PEPOCH 2456567.5"),
        ("PEPOCH 56567", "PEPOCH 56567 2"),
        ("PEPOCH 56567", "PEPOCH 56567 N"),
        ("UNITS TDB", "EPHVER TEMPO1"),
        ("UNITS TDB", "TEMPO1"),
        ("UNITS TDB", "UNITS TDB\nEPHVER 5\nCOORD J2000\nFB0 0"),
        ("EPS2 -1e-4 1 1e-5", "EPS2 -1e-4 1 1e-5\n@-------\nTOA\n1 1400.0 56567.1 1.0"),
    ],
)
def test_other_spellings_give_the_same_terms(par, old, new):
    assert old in PAR
    file = par(PAR.replace(old, new))
    assert (file.terms, file.scale, file.warnings) == (par(PAR).terms, "TDB", ())


def test_a_declination_just_south_keeps_its_sign(par):
    for dec in ("-00:30:00", "-003000.0", "-0:30"):
        assert par(f"DECJ {dec}").terms["DECJ"].value == pytest.approx(np.radians(-0.5))


@pytest.mark.parametrize(
    ("line", "error", "is_doubted"),
    [("F1 -1D-15 3", 0, False), ("F0 50.00615 2", 0, False), ("F0 50.00615 3", 0, True), ("F0 300.0 5", 5, False)],
)
def test_a_lone_whole_number_is_a_flag_unless_it_is_a_likely_error(par, line, error, is_doubted):
    file = par(SKY + line)
    assert file.terms[line.split()[0]].error == error and bool(file.warnings) == is_doubted


def test_the_catalogues_errors_are_in_the_last_digit(par):
    file = par(CATALOGUE)
    errors = {"F0": 2e-13, "F1": 2e-21, "PB": 3e-12 * DAY, "A1": 6e-8, "TASC": 1e-8 * DAY, "EPS1": 9e-8}
    errors |= {"RAJ": np.radians(11e-6 / 240), "DECJ": np.radians(13e-5 / 3600)}
    assert {name: file.terms[name].error for name in errors} == pytest.approx(errors, rel=1e-9, abs=0)
    assert np.mean(orbit_at(file, START)["period"]) == pytest.approx(52243.72326, abs=1e-5, rel=0)
    assert "column of errors" in file.warnings[0]


@pytest.mark.parametrize("spin", ["P0 0.002493919761", f"F0 {1 / 0.002493919761}"])
@pytest.mark.parametrize("rate", ["P1 6.2196D-06 1 6D-08", "PDOT 6.2196e-6 6e-8", "P1 6.2196e-21 1 6e-23"])
def test_p1_in_tempos_unit_and_in_lals(par, spin, rate):
    file = par(f"{spin}\n{rate}\nPEPOCH 56000")
    wave = spin_at(file, START)
    assert wave.fdot == pytest.approx((-2e-15, 1.93e-17), rel=1e-3, abs=0)
    assert wave.freq.value == pytest.approx(801.95042, abs=1e-5) and bool(file.notes) == ("e-21" not in rate)


def test_an_eccentricity_with_no_direction_may_point_anywhere(par):
    orbit = "BINARY BT\nA1 0.089\nPB 0.38\nT0 58574.5\n"
    circular = orbit_at(par(orbit), START)
    for shape in ("ECC 0.00000 4.000e-05", "ECC 0 1 4e-5\nOM 0"):
        space = orbit_at(par(orbit + shape), START)
        assert [*space["kappa"], *space["eta"]] == pytest.approx([-1.32e-4, 1.32e-4] * 2)
        assert space["tasc"] == circular["tasc"]
    assert orbit_at(par(orbit.replace("T0", "TASC") + "ECC 0.01"), START)["eta"] == pytest.approx([-0.01, 0.01])
    with pytest.raises(InputError, match="no OM"):
        orbit_at(par(orbit + "ECC 0.01 1e-4"), START)


DD = PAR.replace(ELL1, "BINARY DD\n" + KEPLER)
ARGP = np.radians(250.2)


@pytest.mark.parametrize(
    ("text", "agreeing", "conflicting"),
    [
        (DD, f"EPS1 {0.08 * np.sin(ARGP)}\nEPS2 {0.08 * np.cos(ARGP)}", "EPS1 -0.04\nEPS2 -0.056"),
        (DD, f"TASC {56567.3 + (3 - 250.2 / 360) * 0.78731}", "TASC 56567.3"),
        (DD, f"FB0 {1 / 0.78731 / DAY}", "FB0 1.4701e-5"),
        (DD + "PBDOT 2e-12\n", "FB1 -4.3223e-22", "FB1 4.3223e-22"),
        (PAR, "ECC 2.2e-4\nOM 116", "ECC 2.2e-4\nOM 26"),
        (PAR, "ECC 2.2e-4", "ECC 0"),
        (PAR, f"T0 {56567.02609362 + 0.78731 * 116.565 / 360} 0.01", "T0 56567.6 0.01"),
        (PAR, f"P0 {1 / 50.00615}", "P0 0.0199"),
        (PAR, "P1 1.1997e-3", "P1 2e-3"),
        (PAR, "ELONG 271.736 0.01\nELAT -13.55 0.01", "ELONG 271.736 0.01\nELAT -13.75 0.01"),
        (PAR + "PMRA 10\nPMDEC 0\n", "PMELONG 10 0.3\nPMELAT 0 0.3", "PMELONG 0 0.3\nPMELAT 10 0.3"),
        (PAR.replace("TDB", "TCB"), "EPHVER 5", "EPHVER 2"),
    ],
    ids=range(12),
)
def test_a_second_description_changes_nothing_and_a_conflict_is_named(par, text, agreeing, conflicting):
    assert par(text + agreeing).terms == par(text + conflicting).terms == par(text).terms
    assert not par(text + agreeing).warnings
    (warning,) = par(text + conflicting).warnings
    assert "conflict" in warning and conflicting.split()[0] in warning


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (DD + "EPS1DOT 2", "Not applied.*EPS1DOT"),
        (PAR + "EPS1DOT 2\nOMDOT 1", "Not applied.*OMDOT"),
        (PAR.replace("TASC", "# ") + "PBDOT 2\nFB2 1e-28", "Not applied.*PBDOT, FB2"),
        (PAR.replace("F0", "# "), "Not applied.*F1"),
        (PAR.replace("TASC", "T0"), "T0 is read as the ascending node"),
        (DD.replace("T0", "TASC") + "OMDOT 1", "give T0"),
    ],
    ids=range(6),
)
def test_a_term_that_is_unused_or_unclear_is_named(par, text, warning):
    assert re.search(warning, " ".join(par(text).warnings))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PAR + "UNITS TCB", "line 14: UNITS: .*twice"),
        (PAR.replace("UNITS TDB", "EPHVER 7"), "EPHVER 7"),
        (PAR + "COORD B1950", "J2000 is wanted"),
        (PAR + "EDOT 4.7e33", "EDOT: .*too large"),
        (PAR.replace("18:08:27.647", "24:00:00"), "0 to 24 hours"),
        (PAR.replace("PB 0.78731", "PB -1"), "PB = -86400"),
        (PAR + "FB1 -1", "no usable orbit"),
        (PAR + "F2 -1", "no usable spin"),
        (SKY + "F0 50\nF3 1e-30", "has F3, .* Add PEPOCH"),
    ],
    ids=range(9),
)
def test_what_cannot_be_right_is_refused(par, text, message):
    with pytest.raises(InputError, match=message):
        file = par(text)
        for part in (position_at, spin_at, orbit_at):
            part(file, START)


TERMS = "F2 F20 F99 P0 P1 FB0 FB1 FB20 PBDOT XDOT T0 OM OMDOT ECC EDOT PMRA PMELAT ELONG ELAT"
NAMES = st.sampled_from(TERMS.split())
WORDS = st.one_of(
    st.floats().map(repr), st.sampled_from(["0", "1", "3", "58000", "1(2)", "9" * 400]), st.text(max_size=3)
)


@settings(max_examples=30, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.lists(st.tuples(NAMES, st.lists(WORDS, min_size=1, max_size=2)), max_size=3))
def test_any_further_lines_give_finite_ranges_or_an_input_error(par, lines):
    try:
        file = par(PAR + "\n".join(" ".join([name, *words]) for name, words in lines))
        numbers = [*position_at(file, START), *spin_at(file, START).freq, *orbit_at(file, START).values()]
    except InputError as error:
        assert "star.par" in str(error)
    else:
        assert np.isfinite(np.hstack(numbers)).all()
