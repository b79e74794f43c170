import pickle
from datetime import timedelta
from pathlib import Path

import astropy.units as u
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.coordinates import SkyCoord
from astropy.table import Column
from astropy.time import Time, TimeDelta

import bwdask
from tests.helpers import DEC, PERIOD, RA, SIGNAL, START, simulated, small_search

POSITION = SkyCoord(RA * u.rad, DEC * u.rad)
DAYS = [1 * u.d, TimeDelta(1 * u.d), timedelta(1), np.timedelta64(1, "D"), pd.Timedelta("1D"), "8.64e7 ms", "86.4 ks"]
FORMS = [
    *({"target": form} for form in (POSITION, POSITION.galactic, POSITION.fk4, {"ra": POSITION, "dec": POSITION})),
    {"target": {"ra": POSITION.ra.to(u.hourangle), "dec": POSITION.dec}},
    *({"segments": {"duration": form}} for form in DAYS),
    {"data": {"simulate": simulated(tsft=240 * u.s, start=Time(START, format="gps"), sqrt_sn=1e-23 / u.Hz**0.5)}},
    {"data": {"simulate": simulated(detectors=np.array(["H1", "L1"]), seed=np.int64(0)), "clean": np.False_}},
    {"data": {"simulate": simulated(detectors="H1,L1")}},
    {"space": {"freq": [100.01, 100.015] * u.Hz, "period": (PERIOD * u.s).to(u.h)}},
    {"space": {"freq": ["0.10001 kHz", "100015 mHz"], "asini": ["1.8 ls", "1810 lt-ms"]}},
    {"space": {"asini": ([1.8, 1.81] * u.lsec).to(u.km), "tasc": Time([START - 20, START + 20], format="gps")}},
    {
        "space": {
            "asini": Column([1800, 1810], unit="ms"),
            "period": np.array(PERIOD),
            "freq": pd.Series([100.01, 100.015]),
        }
    },
    {"space": {"asini": xr.DataArray([1.8, 1.81]), "period": xr.DataArray(PERIOD)}},
    {"bank": {"max_mismatch": np.float32(0.2)}, "toplist": {"size": xr.DataArray(50)}},
    {"bank": {"max_mismatch": 20 * u.percent}},
]


def numbers(value):
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return (
        [value][isinstance(value, str) :] if items is None else [number for item in items for number in numbers(item)]
    )


@pytest.mark.parametrize("tables", FORMS, ids=range(len(FORMS)))
def test_what_a_notebook_has_at_hand_gives_the_same_search(tables):
    found, expected = (numbers(search.to_dict()) for search in (small_search(**tables), small_search()))
    assert found == pytest.approx(expected, rel=1e-10, abs=0)
    assert {type(value) for value in found} <= {int, float}


def test_units_in_errors_and_injections():
    signal = SIGNAL | {"psi": 90 * u.deg, "phi0": "180 deg", "fdot": 1e-12 * u.Hz / u.s}
    search = small_search(space={"period": {"mean": PERIOD, "sigma": "17 ms"}, "n_sigma": 3}, injection=[signal])
    assert search.space.period.sigma == pytest.approx(0.017)
    assert (search.injection[0].psi, search.injection[0].phi0) == pytest.approx((np.pi / 2, np.pi))


@pytest.mark.parametrize(
    ("key", "value"),
    [("freq", 100 * u.s), ("freq", 628 * u.rad / u.s), ("freq", "100 2"), ("period", "1133 m"), ("kappa", 1e-3 * u.m)],
    ids=str,
)
def test_the_wrong_unit_is_refused(key, value):
    with pytest.raises(bwdask.InputError, match=f"space.{key}: found"):
        small_search(space={key: value})


def test_a_bare_sigma_beside_a_mean_in_days_is_doubted(capfd):
    for space, doubted in (
        ({"period": {"mean": "0.78731 d", "sigma": 2e-7}}, True),
        ({"period": {"mean": "18.9 h", "sigma": 2e-7}}, False),
        ({"tasc": {"mean": "56722.6311 MJD TDB", "sigma": 4e-4}}, True),
        (
            {"period": {"mean": "0.78731 d", "sigma": 0.017}, "tasc": {"mean": "56722.6 MJD TDB", "sigma": "4e-4 d"}},
            False,
        ),
    ):
        small_search(space=space | {"n_sigma": 3})
        assert ("For days, write" in capfd.readouterr().err) == doubted


def test_the_arguments_of_functions_are_read_as_keys_are(tmp_path):
    for name, level in (("H1", 1e-23), ("L1", 2e-23)):
        (tmp_path / f"{name}.txt").write_text(f"10 {level}\n1000 {level}")
    search = small_search()
    expected = search.plan(asd={name: tmp_path / f"{name}.txt" for name in ("H1", "L1")}, false_alarm=0.01).reach
    for asd in (tmp_path.glob("*.txt"), f"{tmp_path}/*.txt"):
        assert search.plan(asd=asd, false_alarm=1 * u.percent).reach == expected
    with pytest.raises(bwdask.InputError, match="paths of files"):
        search.plan(asd=np.ones((9, 2)))


def test_results_can_be_fed_back(undisturbed, tmp_path, monkeypatch):
    best = bwdask.open_results(undisturbed).isel(rank=0)
    narrow = small_search(space={"freq": [best.freq - 1e-4, best.freq + 1e-4], "asini": best.asini, "tasc": best.tasc})
    assert narrow.space.tasc == best.tasc.item()
    monkeypatch.setenv("SCRATCH", str(tmp_path))
    bwdask.export_csv(undisturbed, np.str_("toplist"), path=Path("$SCRATCH/top.csv"))
    assert (tmp_path / "top.csv").exists() and pickle.loads(pickle.dumps(bwdask.run)) is bwdask.run
