import inspect
from pathlib import Path

import astropy.units as u
import pytest

import bwdask
from bwdask.forecast.plan import make_plan
from bwdask.formats import arguments
from bwdask.formats.arguments import Probability, UserFiles, UserPath, conversions, with_converted_arguments

# What released programs rely on.
RELEASED = {
    arguments.EXPAND_PATH: ("store", "out", "path", "cluster", "mismatch"),
    arguments.MATCH_FILES: ("lines", "asd"),
    arguments.READ_NUMBER: ("confidence", "false_alarm"),
}


def test_the_annotation_decides_and_not_the_name(tmp_path, monkeypatch):
    @with_converted_arguments
    def function(source: UserPath | None, tables: UserFiles, store: str, *, level: Probability):
        return source, tables, store, level

    monkeypatch.setenv("SCRATCH", str(tmp_path))
    (tmp_path / "a.txt").touch()
    found = function(Path("$SCRATCH/x"), "$SCRATCH/*.txt", "$SCRATCH/x", level=50 * u.percent)
    assert found == (f"{tmp_path}/x", [f"{tmp_path}/a.txt"], "$SCRATCH/x", 0.5)
    with pytest.raises(bwdask.InputError, match="Cannot use level"):
        function(None, [], "", level="high")


def test_no_public_argument_has_lost_its_annotation():
    functions = [make_plan, *(getattr(bwdask, name) for name in bwdask.__all__)]
    for function in filter(inspect.isfunction, functions):
        found = conversions(function)
        for conversion, names in RELEASED.items():
            for name in found.keys() & names:
                assert found[name] == conversion, (function.__name__, name)
