"""PINT reads the same par files, and its timing model judges the position, the spin and the orbit years later."""

from io import StringIO

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from pint.models import get_model

from bwdask.ephemeris.propagation import orbit_at, position_at, spin_at
from bwdask.physics.orbit import Orbit
from tests.ephemeris.pars import ELL1, KEPLER, ORBITS, SKY, SPIN
from tests.helpers import DAY, START

pytestmark = pytest.mark.filterwarnings("ignore:::pint")

TDB = "UNITS TDB\n"
PERIOD = "PB 0.78731 1 2e-8"
FREQUENCY = f"FB0 {1 / 0.78731 / DAY!r}"
BT = "BINARY BT\n" + KEPLER
DD = "BINARY DD\n" + KEPLER
ELL1K = ELL1.replace("ELL1", "ELL1k")
# PINT lacks some of TEMPO's forms. It is then given the second text, which says the same in a form that it has.
CASES = {
    "ELL1": (ELL1, None),
    "ELL1 with rates in 1e-12": (ELL1 + "PBDOT 35\nXDOT 2.5\nEPS1DOT 1.5\nEPS2DOT -2\n", None),
    "ELL1 with plain rates": (ELL1 + "PBDOT 3.5e-11\nA1DOT 2.5e-12\n", None),
    "ELL1 with FB0 to FB2": (ELL1.replace(PERIOD, FREQUENCY + "\nFB1 -2e-20\nFB2 1e-28"), None),
    "ELL1k": (ELL1K + "OMDOT 10\n", None),
    "BT with rates": (ORBITS["BT with rates"], None),
    "DD with rates": (DD + "PBDOT -40\nXDOT 1.5\nEDOT 2e-12\n", None),
    "DD with XPBDOT": (DD + "PBDOT -30\nXPBDOT -10\n", DD + "PBDOT -40\n"),
    "FB0 with PBDOT": (ELL1.replace(PERIOD, FREQUENCY) + "PBDOT 3.5e-10\n", ELL1 + "PBDOT 3.5e-10\n"),
    "PBDOT and no error on PB": (ELL1.replace(" 1 2e-8", "") + "PBDOT 3.5e-11\n", None),
    "OMDOT and no error on PB": (BT.replace(" 1 2e-8", "") + "OMDOT 0.5\nPBDOT -40\n", None),
    "PB with FB1": (ELL1 + "FB1 -2e-20\n", ELL1.replace(PERIOD, FREQUENCY + "\nFB1 -2e-20")),
    "numbered": (BT.replace("A1 ", "A1_1 ").replace("PB ", "PB_1 ").replace("T0 ", "T0_1 ").replace("E ", "E_1 "), BT),
    "EDOT with EPS1": (
        ELL1.replace("2e-4", "3e-4").replace("-1e-4", "-4e-4") + "EDOT 5\n",
        ELL1.replace("2e-4", "3e-4").replace("-1e-4", "-4e-4") + "EPS1DOT 3\nEPS2DOT -4\n",
    ),
    "DD against EPS1 and TASC": (DD + "EPS1 0.01\nEPS2 0.02\nTASC 56567.1\n", DD),
    "ELL1 against ECC and T0": (ELL1 + "ECC 0.05\nOM 20\nT0 56567.4\n", ELL1),
    "DD against FB0 and FB1": (DD + "PBDOT -40\nFB0 1.5e-5\nFB1 1e-19\n", DD + "PBDOT -40\n"),
}


def pints_model(text):
    # PINT takes no D in an exponent of some terms.
    return get_model(StringIO(text.replace("D-15", "e-15")), allow_tcb=True)


def mjd(gps):
    return 44244 + (np.longdouble(gps) + np.longdouble("51.184")) / DAY


def assert_same_orbit(file, model):
    times = np.linspace(-DAY, DAY, 50)
    orbit = Orbit(**{name: np.mean(value) for name, value in orbit_at(file, START).items()})
    ours = times - orbit.emission_time(times, START)[0]
    (binary,) = (part for name, part in model.components.items() if name.startswith("Binary"))
    binary.update_binary_object(None)
    binary.binary_instance.update_input(barycentric_toa=mjd(START + times) * u.d)
    theirs = binary.binary_instance.binary_delay().to_value(u.s)
    # ELL1 leaves out a constant delay, which only turns the wave's phase. 1e-5 s is 0.06 s of tasc.
    assert np.ptp(ours - theirs) < 1e-5


@pytest.mark.parametrize("case", CASES)
def test_the_orbit(par, case):
    orbit, for_pint = CASES[case]
    assert_same_orbit(par(SKY + SPIN + TDB + orbit), pints_model(SKY + SPIN + TDB + (for_pint or orbit)))


@pytest.mark.parametrize("scale", ["UNITS TCB", "UNITS SI", "EPHVER 5", "EPHVER TEMPO2"])
def test_a_file_in_tcb(par, scale):
    text = SKY + SPIN + ORBITS["BT with rates"]
    file = par(text + scale)
    model = pints_model(text + "UNITS TCB")
    assert_same_orbit(file, model)
    assert file.terms["F0"].value == pytest.approx(float(model.F0.value), rel=1e-15, abs=0)
    assert file.terms["A1"].value == pytest.approx(float(model.A1.value), rel=1e-15, abs=0)


def test_the_spin(par):
    text = SKY + SPIN + TDB + "F2 1e-24\nF3 -2e-32\n"
    model = pints_model(text)
    elapsed = (mjd(START) - model.PEPOCH.value) * DAY
    terms = [term.value for term in model.get_spin_terms()]
    series = np.polynomial.Polynomial(np.divide(terms, [1, 1, 2, 6]))
    spin = spin_at(par(text), START)
    assert spin.freq.value == pytest.approx(2 * float(series(elapsed)), rel=1e-15, abs=0)
    assert spin.fdot.value == pytest.approx(2 * float(series.deriv()(elapsed)), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    "position",
    [
        SKY + "PMRA 300\nPMDEC -500\nPOSEPOCH 51000\n",
        "RAJ 00:00:01.5\nDECJ -00:30:10.2\nPMRA -900\nPMDEC 20\nPOSEPOCH 53000\n",
        "ELONG 286.86\nELAT 52.3\nPMELONG 300\nPMELAT -500\nPOSEPOCH 51000\n",
        "LAMBDA 86.86\nBETA -12.3\nECL IAU1976\n",
    ],
    ids=range(4),
)
def test_the_position(par, position):
    ra, dec, _ = position_at(par(position + SPIN + TDB), START)
    theirs = pints_model(position + SPIN + TDB).coords_as_ICRS(epoch=float(mjd(START)))
    assert theirs.separation(SkyCoord(ra * u.rad, dec * u.rad)).arcsec < 1e-3


def test_a_position_and_a_proper_motion_in_either_frame(par):
    text = SKY + "PMRA 300\nPMDEC -500\nPOSEPOCH 51000\n" + SPIN + TDB
    ecliptic = pints_model(text).as_ECL()
    position = f"ELONG {ecliptic.ELONG.value}\nELAT {ecliptic.ELAT.value}\n"
    motion = f"PMELONG {ecliptic.PMELONG.value}\nPMELAT {ecliptic.PMELAT.value}\n"
    expected = position_at(par(text), START)[:2]
    for form in (text + position + motion, text.replace(SKY, position), SKY + motion + "POSEPOCH 51000\n"):
        file = par(form)
        assert position_at(file, START)[:2] == pytest.approx(expected, abs=1e-8, rel=0) and not file.warnings
