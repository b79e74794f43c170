import csv
import json
import subprocess
import sys

import pytest

import bwdask
from tests.helpers import ROOT, SIGNAL, command, make_fake_data, small_search


def test_from_a_folder_of_sfts_to_a_toplist(tmp_path, call):
    make_fake_data(tmp_path / "my sfts", SIGNAL, fmin=99.7, Band=0.62)
    small_search().to_file(tmp_path / "source.toml")
    assert call("init", "my sfts", "-o", "blank.toml")[0] == 0
    status, _, error = call("plan", "blank.toml")
    assert status == 2 and "line 6: target.ra: found 'FILL IN'" in error
    assert call("init", "my sfts", "--like", "source.toml")[0] == 0
    assert call("init", "my sfts")[0] == 2, "it never overwrites"
    plan = json.loads(call("plan", "search.toml", "--json")[1])

    done = command("run", "search.toml", "--store", "out.zarr", "--workers", 1, "--dashboard-address", 0, cwd=tmp_path)
    assert done.returncode == 0 and "100.0% done" in done.stderr and "Dashboard: http://127.0.0.1:" in done.stderr
    assert "Traceback" not in done.stderr and "\x1b" not in done.stderr
    results = bwdask.open_results(tmp_path / "out.zarr")
    assert (plan["n_segments"], plan["n_tiles"], plan["n_templates"]) == (3, results.n_tiles, results.n_templates)
    assert plan["core_hours"] > 0 and plan["depth90"] > 0
    assert "State       complete" in call("status", "out.zarr")[1]
    rows = list(csv.DictReader(call("top", "out.zarr", "-n", 4, "--csv")[1].splitlines()))
    assert [float(row["freq"]) for row in rows] == results.freq[:4].values.tolist()
    assert float(rows[0]["freq"]) == pytest.approx(SIGNAL["freq"], abs=1e-5)
    assert call("export", "out.zarr", "segments")[1].startswith("segment,start,end,live_time_H1")
    assert call("report", "out.zarr", "-o", "source.toml")[0] == 2, "it replaces only a report"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", "missing.toml"], "Cannot read missing.toml"),
        (["plan", "search.toml", "--plot", "a.png"], "--asd"),
        (["plan", "search.toml", "--flux", 1e-8], "add a noise curve"),
        (["plan", "search.toml", "--mismatch", "."], "not a mismatch study"),
        (["mismatch", "search.toml", "--store", "search.toml/study.zarr"], "Cannot create"),
        (["run", "search.toml", "--store", "o.zarr", "--engine", "LAL "], "Did you mean 'lal'"),
        (["run", "search.toml", "--store", "o.zarr", "--dry-run"], "--cluster"),
        (["run", "search.toml"], "--store"),
        (["status", "o.zarr"], "no store at o.zarr"),
        (["top", "."], "not a bwdask store"),
        (["limits", "o.zarr", "--confidence", 95], "such as 0.95"),
        (["optimise", "search.toml", "--core-hours", 1, "--max-segment", "long", "-o", "b.toml"], "'long'"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, call, arguments, message):
    small_search().to_file(tmp_path / "search.toml")
    status, output, error = call(*arguments)
    assert (status, output) == (2, "") and message in error


def test_a_dry_run_and_a_plot(tmp_path, call):
    small_search().to_file(tmp_path / "search.toml")
    cluster = ROOT / "cluster_configs" / "slurm.yaml"
    assert "#SBATCH" in call("run", "search.toml", "--store", "o.zarr", "--cluster", cluster, "--dry-run")[1]
    (tmp_path / "asd.txt").write_text("10 1e-23\n1000 1e-23")
    assert "torque balance" in call("plan", "search.toml", "--asd", "asd.txt", "--plot", "reach.png")[1]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["asd.txt", "reach.png", "search.toml"]


def test_help_loads_nothing_heavy():
    code = "import sys, bwdask.cli; print({'numpy', 'lal', 'dask', 'pydantic'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
    assert command("--version").stdout == f"bwdask {bwdask.__version__}\n"


def test_every_public_name_exists():
    assert all(getattr(bwdask, name).__name__ == name for name in bwdask.__all__)


def test_tables_are_rounded_on_a_terminal_and_whole_in_a_pipe(undisturbed, call, monkeypatch):
    best = bwdask.open_results(undisturbed).isel(rank=0)
    piped, as_csv = (call("top", undisturbed, "-n", 1, *flags)[1] for flags in ([], ["--csv"]))
    names = ["freq", "asini", "period", "tasc", "kappa", "eta", "sum2F", "mean2F"]
    assert piped.split() == ["rank", *names, "0", *(repr(best[name].item()) for name in names)]
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    header, units, row = call("top", undisturbed, "-n", 1)[1].splitlines()
    assert (header.split(), units.split()) == (["rank", *names[:4], "sum2F"], ["Hz", "ls", "s", "GPS", "s"])
    assert row.split()[1::4] == [f"{best.freq:.7f}", f"{best.sum2F:.2f}"] and len(row) < 80
    assert call("top", undisturbed, "-n", 1, "--csv")[1] == as_csv
