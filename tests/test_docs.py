"""The docs' examples, the notebooks and the workflows, run as they are written."""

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

ENVIRONMENT = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def examples(page, language):
    text = (ROOT / "docs" / page).read_text()
    blocks = re.findall(rf"(<!-- needs a cluster -->\s*)?```{language}\n(.*?) *```", text, re.DOTALL)
    assert blocks
    return "\n".join(textwrap.dedent(code) for skipped, code in blocks if not skipped)


def run(folder, *arguments):
    done = subprocess.run(arguments, cwd=folder, env=os.environ | ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "search.toml").write_text(examples("search-file.md", "toml"))
    shutil.copy(ROOT / "cluster_configs" / "slurm.yaml", tmp_path / "cluster.yaml")
    return tmp_path


@pytest.mark.slow
def test_the_commands(folder, monkeypatch, capfd):
    """In this process, where LAL and the kernels load once and not for each command."""
    monkeypatch.chdir(folder)
    for line in filter(str.strip, examples("commands.md", "sh").splitlines()):
        command, _, file = line.partition(" > ")
        monkeypatch.setattr(sys, "argv", shlex.split(command, comments=True))
        with pytest.raises(SystemExit) as stop:
            main()
        output, said = capfd.readouterr()
        assert sys.argv[0] == "bwdask" and not stop.value.code and output, said
        if file:
            Path(file).write_text(output)
    assert "#SBATCH" in run(folder, "bash", "-ec", examples("clusters.md", "sh"))
    assert (folder / "out.html").exists() and len((folder / "candidates.csv").read_text().splitlines()) == 2
    assert bwdask.open_results(folder / "out.zarr", "followup").grows.values.tolist() == [True]


@pytest.mark.slow
def test_the_python_example(folder):
    (folder / "script.py").write_text(examples("python.md", "python"))
    assert float(run(folder, sys.executable, "script.py").split()[-2]) == pytest.approx(100.01, abs=1e-5)


@pytest.mark.slow
def test_the_readme_from_strain_to_the_plan(tmp_path):
    (tmp_path / "my-strain").mkdir()
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    observing, curves = ({"H1": value, "L1": value} for value in (np.array([[0, 2**31]]), ([10.0], [4e-24])))
    for detector in observing:
        SimulatedRun(observing, curves, 256).write(tmp_path / "my-strain" / f"{detector}.hdf5", detector, START, 12288)
    # The later steps take minutes, and are those of the commands' page.
    script = examples("../README.md", "sh").partition("source .venv/bin/activate")[2].partition("bwdask run")[0]
    assert "Segments    1, with H1 3.3 h, L1 3.3 h" in run(tmp_path, "bash", "-ec", script)


def test_every_key_and_public_name_is_documented():
    page = (ROOT / "docs" / "search-file.md").read_text()
    assert [
        key for table in TABLES.values() for key in table.model_fields if not re.search(rf"[`.]{key}[`.]", page)
    ] == []
    assert [name for name in bwdask.__all__ if f"`{name}" not in (ROOT / "docs" / "python.md").read_text()] == []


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
    assert "8 of 8 entries equal" in run(
        ROOT, sys.executable, "-m", "workflows.validation.paper", "--quick", "--output", tmp_path
    )
    assert len(list(tmp_path.glob("*.png"))) == 4
