"""The docs' examples, the notebooks and the demo, run as they are written."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import bwdask
from bwdask.cli import main
from bwdask.search.sections import TABLES
from tests.helpers import ROOT, START
from workflows.simulation.simulated_strain import SimulatedRun
from workflows.tutorial import pictures, strain
from workflows.tutorial.page import run_page

ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def examples(page, language):
    """The code in a page's blocks of one language, joined, without the blocks that need a cluster."""
    text = (ROOT / "docs" / page).read_text()
    blocks = re.findall(rf"(<!-- needs a cluster -->\s*)?```{language}\n(.*?) *```", text, re.DOTALL)
    assert blocks
    return "\n".join(textwrap.dedent(code) for needs_cluster, code in blocks if not needs_cluster)


def run(folder, *arguments):
    """Run a program in `folder`, and return its standard output."""
    done = subprocess.run(arguments, cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    """A folder with the files that the manual's examples assume."""
    (tmp_path / "search.toml").write_text(examples("search-file.md", "toml"))
    shutil.copy(ROOT / "cluster_configs" / "slurm.yaml", tmp_path / "cluster.yaml")
    return tmp_path


@pytest.mark.slow
def test_the_commands(folder, monkeypatch, capfd):
    """They run in this process, so that LAL and the kernels load once and not for each command."""
    monkeypatch.chdir(folder)
    for line in filter(str.strip, (examples("commands.md", "sh") + examples("campaigns.md", "sh")).splitlines()):
        command, _, file = line.partition(" > ")
        monkeypatch.setattr(sys, "argv", shlex.split(command, comments=True))
        with pytest.raises(SystemExit) as stop:
            main()
        output, errors = capfd.readouterr()
        assert sys.argv[0] == "bwdask"
        assert not stop.value.code and output, errors
        if file:
            Path(file).write_text(output)
    assert "#SBATCH" in run(folder, "bash", "-ec", examples("clusters.md", "sh"))
    assert (folder / "out.html").exists()
    assert len((folder / "candidates.csv").read_text().splitlines()) == 2
    assert bwdask.open_results(folder / "out.zarr", "followup").grows.values.tolist() == [True]


@pytest.mark.slow
def test_the_python_example(folder):
    (folder / "script.py").write_text(examples("python.md", "python"))
    output = run(folder, sys.executable, "script.py")
    assert float(output.partition("Loudest at")[2]) == pytest.approx(100.01, abs=1e-5)


@pytest.mark.slow
def test_the_tutorial_finds_what_it_says(tmp_path):
    text, results = run_page(tmp_path)
    store = results / "out.zarr"
    assert "```text\n```" not in text
    assert "Depth       17." in text
    assert "Resolved    freq, asini, tasc\n" in text

    assert bwdask.open_results(store, "candidates").veto.values.tolist() == [""]
    followed = bwdask.open_results(store, "followup").isel(survivor=0, stage=-1)
    assert followed.grows
    assert followed.freq.item() == pytest.approx(strain.SIGNAL_FREQ, abs=2e-6)
    assert followed.asini.item() == pytest.approx(strain.SIGNAL_ASINI, abs=2e-3)

    limits = bwdask.open_results(store, "limits").h0.values
    assert limits.argmax() == 1
    assert limits.min() > strain.SIGNAL_H0

    line, signal = bwdask.open_results(results / "uncleaned.zarr", "candidates").veto.values
    assert "H1" in line and signal == ""

    pictures.draw_all(results, tmp_path)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn | {"tutorial-report.png"} == set(re.findall(r"images/(.*\.png)", text))
    shutil.rmtree(results / "strain")


@pytest.mark.slow
def test_the_readme_from_strain_to_the_plan(tmp_path):
    (tmp_path / "my-strain").mkdir()
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    detectors = ("H1", "L1")
    always = dict.fromkeys(detectors, np.array([[0, 2**31]]))
    flat_noise = dict.fromkeys(detectors, ([10.0], [4e-24]))
    simulation = SimulatedRun(always, flat_noise, 256)
    for detector in detectors:
        simulation.write(tmp_path / "my-strain" / f"{detector}.hdf5", detector, START, 12288)
    # The later steps take minutes, and are those of the tutorial.
    after_installing = examples("../README.md", "sh").partition("source .venv/bin/activate")[2]
    script = after_installing.partition("bwdask run")[0]
    assert len(re.findall(r"Hz\.toml +[\d.]+ to [\d.]+ +\d +sum2F", run(tmp_path, "bash", "-ec", script))) == 2


def test_every_key_and_public_name_is_documented():
    page = (ROOT / "docs" / "search-file.md").read_text()
    keys = [key for table in TABLES.values() for key in table.model_fields]
    assert [key for key in keys if not re.search(rf"[`.]{key}[`.\]]", page)] == []
    guide = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in bwdask.__all__ if not re.search(rf"[`.]{name}\b", guide)] == []


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(tmp_path, path, monkeypatch):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    shutil.copytree(ROOT / "workflows", tmp_path / "workflows")
    (tmp_path / "notebooks").mkdir()
    monkeypatch.setenv("PATH", ENVIRONMENT["PATH"])
    NotebookClient(notebook, timeout=900, resources={"metadata": {"path": tmp_path / "notebooks"}}).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)


@pytest.mark.slow
def test_the_demo_and_the_paper_in_quick_mode(tmp_path):
    assert "100.0234000         100.023" in run(ROOT, sys.executable, "-m", "workflows.demo")
    paper = run(ROOT, sys.executable, "-m", "workflows.validation.paper", "--quick", "--output", tmp_path)
    assert "8 of 8 entries equal" in paper
    assert len(list(tmp_path.glob("*.png"))) == 4
