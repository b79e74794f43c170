import re

import astropy.units as u
import lalpulsar
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time

from bwdask import InputError
from bwdask.ephemeris.omissions import Setting, omissions
from bwdask.ephemeris.propagation import N_SIGMA, orbit_at, position_at, spin_at
from bwdask.physics.orbit import Orbit
from tests.ephemeris.pars import ELL1, ORBITS, PAR, SKY, SPIN
from tests.helpers import DAY, START


def middle(space):
    return Orbit(**{name: np.mean(value) for name, value in space.items()})


def lals_delay(path, times):
    parameters, given, result = (
        lalpulsar.ReadTEMPOParFile(path),
        *(kind() for kind in (lalpulsar.BinaryPulsarInput, lalpulsar.BinaryPulsarOutput)),
    )
    delays = []
    for given.tb in times:
        lalpulsar.BinaryPulsarDeltaTNew(result, given, parameters)
        delays.append(-result.deltaT)
    return np.array(delays)


@pytest.mark.parametrize("kind", ORBITS)
def test_the_orbit_years_later_is_that_of_lals_timing_model(par, kind):
    file = par(SKY + SPIN + ORBITS[kind])
    times = np.linspace(-DAY, DAY, 50)
    ours = times - middle(orbit_at(file, START)).emission_time(times, START)[0]
    # ELL1 leaves out a constant delay, which only turns the wave's phase.
    assert np.ptp(ours - lals_delay(file.path, START + times)) < 1e-5


def test_tcb_gives_the_same_search(par):
    slower = 1.550519768e-8
    epochs = [Time(mjd, format="mjd", scale="tdb").tcb.to_value("mjd", "str") for mjd in ("56567", "56567.02609362")]
    text = f"{SKY}F0 {50.00615 * (1 - slower)!r}\nF1 -3e-15\nPEPOCH {epochs[0]}\nTASC {epochs[1]}\nA1 1.803\n"
    tdb = par(PAR)
    assert tdb.terms["TASC"].value == pytest.approx(1064709403.305, abs=1e-3, rel=0)
    for rest in (f"UNITS TCB\nPB {0.78731 / (1 - slower)!r}", f"EPHVER 5\nFB0 {(1 - slower) / 0.78731 / DAY!r}"):
        ours, theirs = (middle(orbit_at(file, START)) for file in (par(text + rest), tdb))
        assert (ours.tasc, 1e4 * ours.period) == pytest.approx((theirs.tasc, 1e4 * theirs.period), abs=1e-4, rel=0)
        assert spin_at(par(text + rest), START).freq.value == pytest.approx(spin_at(tdb, START).freq.value, rel=1e-13)


@pytest.mark.parametrize("names", [("ELONG", "ELAT", "PMELONG", "PMELAT"), ("LAMBDA", "BETA", "PMLAMBDA", "PMBETA")])
def test_an_ecliptic_position_moves_as_in_astropy(par, names):
    text = "".join(f"{name} {value}\n" for name, value in zip(names, (286.86, 52.3, 300, -500), strict=True))
    ra, dec, _ = position_at(par(text + "POSEPOCH 51544.5"), START)
    then = SkyCoord(
        *(286.86 * u.deg, 52.3 * u.deg, 1 * u.kpc),
        pm_lon_coslat=300 * u.mas / u.yr,
        pm_lat=-500 * u.mas / u.yr,
        frame="barycentricmeanecliptic",
    )
    now = then.icrs.apply_space_motion(dt=(58574.625 - 51544.5) * u.d)
    # TEMPO's ecliptic leaves out the frame bias, of 0.023 arcseconds.
    assert now.separation(SkyCoord(ra * u.rad, dec * u.rad)).arcsec < 0.03


def test_the_spin_is_doubled_and_brought_to_the_data(par):
    since = START - (1064709403.305 - 0.02609362 * DAY)
    spin = spin_at(par(PAR + "F2 1e-24"), START)
    assert spin.freq.value == pytest.approx(2 * (50.00615 - 3e-15 * since + 1e-24 * since**2 / 2), abs=1e-12, rel=0)
    assert spin.fdot == pytest.approx((2 * (-3e-15 + 1e-24 * since), 2e-18), rel=1e-6, abs=0)
    assert spin.freq.error == pytest.approx(2 * np.hypot(2e-9, 1e-18 * since), rel=1e-4)
    assert spin_at(par("P0 0.004 0 1e-9"), START).freq == pytest.approx((500, 1.25e-4), rel=1e-5)


@pytest.mark.parametrize("growth_error", [0, 3e-11])
def test_the_ranges_hold_the_true_orbit_at_the_data_and_no_more(par, growth_error):
    space = orbit_at(par(PAR + f"PBDOT 1e-11 1 {growth_error}"), START)
    deviations = np.random.default_rng(1).standard_normal((3, 20_000))
    tasc, period, growth = [[1064709403.305], [0.78731 * DAY], [1e-11]] + deviations * [
        [3e-6 * DAY],
        [2e-8 * DAY],
        [growth_error],
    ]
    n = round((START - 1064709403) / period.mean())
    node, period = tasc + n * period + growth * period * n**2 / 2, period * (1 + growth * n)
    back = np.round((node - np.mean(space["tasc"])) / period)
    for name, values in (("period", period), ("tasc", node - back * period)):
        low, high = space[name]
        assert np.mean((low < values) & (values < high)) > 0.998
        assert high - low == pytest.approx(2 * N_SIGMA * values.std(), rel=0.02)


def test_what_is_unknown_is_searched(par):
    space = orbit_at(par("A1 2 1 1\nPB 1\nECC 0.01\nOM 90 1 100"), START)
    assert space["tasc"] == [START - DAY / 2, START + DAY / 2] and 0 < space["asini"][0] < 0.01
    assert [*space["kappa"], *space["eta"]] == pytest.approx([-0.01, 0.01] * 2)


@pytest.mark.parametrize(
    ("extra", "note", "warning"),
    [
        ("DM 12.3\nDMX_0001 1e-3\nJUMP -fe L-wide 0.1 1\nF2 0\nGLF0_1 0\nC a remark", "", ""),
        ("PBDOT 1e-12\nM2 0.2\nSINI 0.9", "PBDOT.*M2 and SINI", ""),
        ("PBDOT 1e-8", "", "PBDOT"),
        ("F2 1e-19", "", "F2"),
        ("GAMMA 0.004", "", "GAMMA"),
        ("GLEP_1 58000\nGLF0_1 1e-6\nWAVE1 1 2\nA1_2 0.1", "", "GLEP_1, GLF0_1, WAVE1, A1_2"),
        ("PMRA 0 1 9000", "", "sky position"),
    ],
)
def test_what_is_left_out_is_named(par, extra, note, warning):
    file = par(PAR + extra)
    said = omissions(file, Setting(100, 1.8, 68000, 0, 300 * DAY, DAY), position_at(file, START)[2])
    for texts, pattern in zip(said, (note, warning), strict=True):
        assert re.search(pattern, " ".join(texts)) and bool(texts) == bool(pattern)


def test_forms_of_the_same_file(par):
    forms = [PAR.encode("utf-16"), PAR.replace("\n", " # checked\r\n"), PAR.lower(), PAR.replace(" 1 ", " 0 ")]
    exponents = [PAR.replace("56567.02609362", f"5.656702609362{letter}4") for letter in "eD"]
    for form in [*forms, PAR.replace(" 1 ", "\t"), PAR + ELL1, *exponents]:
        assert par(form).terms == par(PAR).terms


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1.803", "1,803", "line 9: A1: found '1,803'"),
        ("0.78731", "0.78731(2)", "line 10: PB"),
        ("18:08:27.647", "272.115", "line 1: RAJ: .*hh:mm:ss"),
        ("18:08:27.647", "18:68:27", "line 1: RAJ"),
        ("56567.02609362", "2456567.5", "line 11: TASC: .*MJD"),
        ("EPS2", "EPS1", "line 13: EPS1: .*twice"),
        ("TDB", "UTC", "TDB or TCB"),
        ("PEPOCH", "# PEPOCH", "has F1, .* Add PEPOCH"),
        (ELL1, "", "no A1"),
        (SKY, "", "no sky position"),
    ],
    ids=range(10),
)
def test_a_damaged_file_names_the_cause(par, old, new, message):
    with pytest.raises(InputError, match=message):
        file = par(PAR.replace(old, new))
        for part in (position_at, spin_at, orbit_at):
            part(file, START)
