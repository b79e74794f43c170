from datetime import datetime

import astropy.units as u
import lal
import lalpulsar
import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers

from bwdask.formats.times import barycentric_time, gps_time, utc_date
from tests.helpers import START, small_search

TASC = 1064709403.305


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False):
        yield


@pytest.mark.parametrize("scale", ["utc", "tai", "tt", "tdb", "tcb", "tcg"])
@pytest.mark.parametrize("mjd", ["56567.02609362", "57753.75", "60100.5"])
def test_every_scale_agrees_with_astropy(scale, mjd):
    time = Time(mjd, format="mjd", scale=scale)
    name = scale.upper()
    forms = [time, f"{mjd} MJD {name}", f"MJD {mjd} ({scale})", f"{time.jd1 + time.jd2:.9f} JD_{name}"]
    assert [gps_time(form) for form in forms] == pytest.approx([time.gps] * 4, abs=1e-4, rel=0)
    assert gps_time(f"{time.isot} {name}") == pytest.approx(time.gps, abs=1e-3, rel=0)


def test_tdb_stays_at_the_barycentre_as_in_lal():
    time = Time(56567.02609362, format="mjd", scale="tdb")
    forms = [time, time.tcb, "56567.02609362 MJD TDB", "2456567.52609362 BJD_TDB"]
    expected = lalpulsar.TTMJDtoGPS(56567.02609362)
    assert expected == pytest.approx(TASC, abs=1e-3, rel=0) and abs(time.gps - expected) > 1e-3
    assert [barycentric_time(form) for form in forms] == pytest.approx([expected] * 4, abs=2e-6, rel=0)


def test_a_bare_mjd_is_refused_with_the_right_readings():
    with pytest.raises(ValueError, match=r'"56567.02609362 MJD TDB" \(GPS 1064709403.3\) or .*UTC" \(GPS 1064709470.5'):
        barycentric_time(56567.02609362)


def test_lals_mjd_is_in_tt_and_says_so(capfd):
    assert (
        gps_time("58574.625MJD") == START - 69.184 == pytest.approx(float(lal.TranslateStringMJDTTtoGPS("58574.625")))
    )
    assert "read in TT" in (said := capfd.readouterr().err) and f'MJD UTC" (GPS {START}.0)' in said


def test_whole_seconds_stay_whole():
    forms = [Time(START, format="gps"), Time("2019-04-01T15:00:00"), "58574.625 MJD UTC", START * u.s, f"GPS {START}"]
    forms += [np.datetime64("2019-04-01T15:00:00.000000000"), datetime(2019, 4, 1, 15), lal.LIGOTimeGPS(START)]
    assert [gps_time(form) for form in [*forms, utc_date(START)]] == [START] * 9


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("2456723.3 BJD", "time scale"),
        ("2456723.3 HJD UTC", "at the Sun"),
        ("2456723.3 MJD TDB", "so named"),
        ("1238166018 UTC", "so named"),
        (58574.6 * u.d, "Time with its scale"),
        (Time(58574.6, format="mjd", scale="ut1"), "in UT1"),
        ("2019-04-01T15:00:00+02:00 TDB", "time zone"),
        ("9999-12-31", "up to 2047"),
    ],
    ids=range(8),
)
def test_a_time_that_could_mean_two_things_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        barycentric_time(value)


def test_an_epoch_in_milliseconds_gets_a_warning(capfd):
    assert small_search(space={"ref_time": 1238166018000}).space.ref_time == 1238166018000
    assert "about the year 41" in " ".join(capfd.readouterr().err.split())
