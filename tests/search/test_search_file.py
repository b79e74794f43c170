import codecs
import gzip
import math

import pytest

import bwdask
from bwdask.formats import units
from tests.helpers import DEC, RA, ROOT, START, small_search

DEMO = ROOT / "workflows" / "demo.toml"
TEXT = DEMO.read_text()


def read(tmp_path, content):
    path = tmp_path / "search.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bwdask.Search.from_file(path)


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        gzip.compress(TEXT.encode(), mtime=0),
        ("# Café\n" + TEXT).encode("cp1252"),
        TEXT.replace('"H1", "L1"', '"h1", "l1"'),
        TEXT.replace('"30 d"', '"720 h"').replace("tsft = 240", 'tsft = "4 min"'),
        TEXT.replace("start = 1238166018", 'start = "2019-04-01T15:00:00"'),
        TEXT.replace("start = 1238166018", "start = 2019-04-01T17:00:00+02:00"),
    ],
    ids=range(10),
)
def test_ordinary_forms_give_the_same_search(tmp_path, content):
    assert read(tmp_path, content) == bwdask.Search.from_file(DEMO)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_mismatch", "max_mismach", r"line 26: bank.max_mismach: unknown key. Did you mean 'max_mismatch'"),
        ("size = 1000", "tsft = 3", r"belongs in \[data.simulate\]"),
        ("[1.7, 1.9]", "[1.9, 1.7]", r"line 21: space.asini: found the reversed range \[1.9, 1.7\]"),
        ('"-15:38:25.02"', "-15.64", "line 6: target.dec: found -15.64.*deg"),
        ('"16:19:55.067"', "244.98", "target.ra: found 244.98.*deg"),
        ("start = 1238166018", "start = 58574.6", "looks like an MJD"),
        ("sqrt_sn = 4e-24", "sqrt_sn = 1.6e-47", "looks like a PSD"),
        ("sqrt_sn = 4e-24", "sqrt_sn = 0", "set assume_sqrt_sn"),
        ("[68023.7, 68024.1]", "18.9", "period in seconds"),
        ("[68023.7, 68024.1]", "{ mean = 68023.9, sigma = 0.1 }", "no n_sigma"),
        ("[100.0, 100.1]", "[100.0, nan]", "finite number"),
        ("[100.0, 100.1]", "true", "finite number"),
        ("size = 1000", "size = 1e9", "1 to 1000000"),
        ('"L1"', '"L2"', "unknown detector 'L2'"),
        ("cosi = 0.5", "cosi = 2", "line 37: injection.cosi"),
        ("[[injection]]", "[injection]", "double brackets"),
        ('duration = "1 d"', 'duration = "1 month"', "line 17: segments.duration"),
        ("[bank]", "[bank", "not valid TOML"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(bwdask.InputError, match=message):
        read(tmp_path, TEXT.replace(old, new))


def test_angles():
    assert units.right_ascension("16:19:55.067") == pytest.approx(RA, abs=2e-7)
    assert units.declination("-15:38:25.02") == pytest.approx(DEC, abs=2e-7)
    assert units.declination("-00:30:00") == units.declination("−0.5 deg") == -math.radians(0.5)


@pytest.mark.parametrize("text", ["16:19:55.067", "16h19m55.067s", "16 19 55.067", "16h 19m 55.067", "+16:19m55.067"])
def test_sexagesimal_text_to_the_bit(text):
    assert units.right_ascension(text) == math.radians((16 + 19 / 60 + 55.067 / 3600) * 15)
    assert units.declination("-15°38'25.02\"") == -math.radians(15 + 38 / 60 + 25.02 / 3600)
    for minutes in ("60", "61"):
        with pytest.raises(ValueError, match="below 60"):
            units.right_ascension(text.replace("19", minutes))


def test_units_to_the_bit():
    sizes = {"Secs": 1, "mins": 60, "HRS": 3600, "Days": 86400, "weeks": 604800, "yr": 31557600, "ms": 1e-3}
    assert {unit: units.duration(f"0.7 {unit}") for unit in sizes} == {unit: 0.7 * sizes[unit] for unit in sizes}
    assert [units.light_seconds(f"1.44 {unit}") for unit in ("ls", "lt s", "Light-Seconds")] == [1.44] * 3
    assert units.frequency("0.7 khz") == 0.7 * 1e3 and units.radians("12.3°") == math.radians(12.3)


def test_a_search_survives_writing_and_never_overwrites(tmp_path):
    gaussians = {"period": {"mean": 68023.91, "sigma": 0.017}, "tasc": {"mean": START, "sigma": 33}, "n_sigma": 3}
    search = small_search(space=gaussians, target={"name": 'a "quoted"\nname'})
    search.to_file(tmp_path / "copy.toml")
    assert bwdask.Search.from_file(tmp_path / "copy.toml") == search
    with pytest.raises(bwdask.InputError, match="exists"):
        search.to_file(tmp_path / "copy.toml")


def test_python_errors_are_input_errors():
    with pytest.raises(bwdask.InputError, match="Did you mean 'space'"):
        bwdask.Search(spaces={})


@pytest.mark.parametrize("name", ["scox1_o3", "scox1_o4"])
def test_the_shipped_searches_are_valid(name):
    assert bwdask.Search.from_file(ROOT / "workflows" / f"{name}.toml").space.is_ellipse
