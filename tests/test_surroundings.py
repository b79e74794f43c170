"""Libraries' settings and caches, as other work and full disks leave them."""

import decimal
import os
import subprocess
import sys

import astropy.units as u
import matplotlib
import numpy as np
import pytest
import xarray as xr

import bwdask
from bwdask.formats.times import barycentric_time
from bwdask.kernels.cache import cache_folder
from bwdask.surroundings import computing_environment, mend_lal_debug_level
from tests.helpers import SIGNAL, assert_same_results, small_search

FILES = {".cache/matplotlib/fontlist-v390.json": b"", ".bokeh/bokeh.yaml": b"", ".config/bwdask/calibration.json": b""}
VARIABLES = {
    "MPLBACKEND": "inline-ish",
    "NUMBA_DISABLE_JIT": "1",
    "LAL_DEBUG_LEVEL": "ERROR WARNING",
    "LAL_FSTAT_FFT_PLAN_MODE": "thorough",
    "OMP_NUM_THREADS": "4,2",
    "PYTHONWARNINGS": "error",
    "PYTHONIOENCODING": "ascii",
    "LC_ALL": "C",
    "TZ": "Pacific/Auckland",
    "TMPDIR": "/no/such/folder",
    "COLUMNS": "0",
}
COMMANDS = """
import sys
from bwdask.cli import main
for line in ("run search.toml --store out.zarr --workers 1 --dashboard-address 0", "report out.zarr"):
    sys.argv[1:] = line.split()
    try:
        main()
    except SystemExit as stop:
        if stop.code:
            raise
"""


@pytest.mark.slow
def test_a_run_in_a_home_where_everything_is_wrong(tmp_path, client):
    for name, content in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    search = small_search(target={"name": "Scø X-1"}, injection=[SIGNAL])
    bwdask.run(search, tmp_path / "usual.zarr", client)
    search.to_file(file := tmp_path / "search.toml")
    text = file.read_text().replace("tsft = 240.0", 'tsft = "0.24 ks"')
    file.write_text(text.replace("start = 1238166018.0", "start = 2019-04-01T15:00:00"))
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    environment["NUMBA_CACHE_DIR"] = str(cache_folder().parents[1])
    environment |= VARIABLES | {"HOME": str(tmp_path)}
    done = subprocess.run(
        [sys.executable, "-c", COMMANDS], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    for cause in ("Bokeh", "LAL_DEBUG_LEVEL", "calibration"):
        assert cause in done.stderr
    assert_same_results(tmp_path / "out.zarr", tmp_path / "usual.zarr")
    assert "Scø X-1" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("statement", "name", "content"),
    [
        ("import bwdask.kernels", ".numba_config.yaml", b"opt: ["),
        ("import bwdask.cluster", ".config/dask/torn.yaml", b"array: ["),
        ("import bwdask.surroundings as s; s.import_with_settings('zarr')", ".config/zarr/torn.yaml", b"async: {"),
        ("import bwdask.surroundings as s; s.import_with_settings('matplotlib')", "matplotlibrc", b"# caf\xe9"),
        ("import bwdask.formats.units as u; u.duration('1 d')", ".astropy/config/astropy.cfg", b"[logger"),
    ],
    ids=["numba", "dask", "zarr", "matplotlib", "astropy"],
)
def test_a_settings_file_that_stops_a_library_is_named(tmp_path, statement, name, content):
    file = tmp_path / name
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
    environment = {key: value for key, value in os.environ.items() if not key.startswith("XDG_")}
    environment["HOME"] = str(tmp_path)
    command = [sys.executable, "-c", statement]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    last_line = done.stderr.splitlines()[-1]
    assert "InputError" in last_line and f"Mend or remove {file}" in last_line


def test_a_notebooks_own_settings_change_nothing(undisturbed, tmp_path):
    report, depth = bwdask.write_report(undisturbed, tmp_path / "a.html").read_text(), small_search().plan().depth90
    style = {"text.usetex": True, "text.color": "white", "savefig.transparent": True, "font.size": 40}
    with (
        matplotlib.rc_context(style),
        np.errstate(all="raise"),
        xr.set_options(keep_attrs=False, arithmetic_join="exact"),
        decimal.localcontext(prec=4),
        u.set_enabled_equivalencies(u.spectral()),
    ):
        assert bwdask.write_report(undisturbed, tmp_path / "a.html").read_text() == report
        assert small_search().plan().depth90 == depth and matplotlib.rcParams["text.usetex"]
        assert barycentric_time("56567.02609362 MJD TDB") == pytest.approx(1064709403.305, abs=1e-3, rel=0)
        with pytest.raises(bwdask.InputError, match=r"space\.freq"):
            small_search(space={"freq": 3e6 * u.m})


def test_lal_keeps_a_debug_level_that_it_can_read(monkeypatch, capfd):
    for level, kept in (("error,WARNING", True), ("0x7", True), ("msglvl2", True), ("error warning", False)):
        monkeypatch.setenv("LAL_DEBUG_LEVEL", level)
        assert "LAL_DEBUG_LEVEL" not in computing_environment()
        mend_lal_debug_level()
        assert ("LAL_DEBUG_LEVEL" in os.environ) == kept == (not capfd.readouterr().err)
