"""The contracts in pyproject.toml, and the circles that they cannot see."""

import ast
import re
import shutil
import subprocess
import sys
import tomllib
from graphlib import TopologicalSorter
from pathlib import Path

import grimp

import bwdask
from tests.helpers import ROOT

# For each contract, a module and an import that it must not have.
BREACHES = {
    "Each package imports only from those below it": ("bank/lattice.py", "bwdask.store.schema"),
    "No circles within a package": ("store/files.py", "bwdask.store.journal"),
    "cluster knows nothing of searches": ("cluster/backlog.py", "bwdask.search.model"),
    "Only cluster imports Dask": ("monitor/dashboard.py", "distributed.dashboard"),
    "Only store imports Zarr": ("pipeline/driver.py", "zarr"),
    "Only kernels imports numba": ("engines/fast/fold.py", "llvmlite"),
}


def test_every_contract_catches_a_breach_even_inside_a_function(tmp_path):
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["importlinter"]
    assert {contract["name"] for contract in settings["contracts"] if "ignore_imports" not in contract} == {*BREACHES}
    shutil.copy(ROOT / "pyproject.toml", tmp_path)
    shutil.copytree(ROOT / "bwdask", tmp_path / "bwdask", ignore=shutil.ignore_patterns("__pycache__"))
    for module, imported in BREACHES.values():
        with open(tmp_path / "bwdask" / module, "a") as file:
            file.write(f"\ndef hidden():\n    import {imported}\n")
    linter = Path(sys.executable).with_name("lint-imports")
    report = subprocess.run([linter], cwd=tmp_path, capture_output=True, text=True).stdout
    assert [name for name in BREACHES if not re.search(f"{name} .*BROKEN", report)] == []


def test_no_circle_runs_through_a_packages_own_module():
    graph = grimp.build_graph("bwdask", cache_dir=None)
    TopologicalSorter({module: graph.find_modules_directly_imported_by(module) for module in graph.modules}).prepare()


def test_the_only_imports_by_name_are_the_public_ones_and_the_linter_sees_those():
    package = ROOT / "bwdask"
    by_name = sorted(path.name for path in package.rglob("*.py") if "import_module" in path.read_text())
    assert by_name == ["__init__.py", "surroundings.py"]
    calls = (re.findall(r"(?<!def )import_with_settings\((.*?)\)", path.read_text()) for path in package.rglob("*.py"))
    libraries = ("astropy.coordinates", "astropy.units", "distributed", "matplotlib", "numba", "zarr")
    assert {name for names in calls for name in names} == {f'"{library}"' for library in libraries}
    nodes = ast.walk(ast.parse((package / "__init__.py").read_text()))
    seen = {alias.name: node.module for node in nodes if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert all(seen[name] == f"bwdask.{bwdask._MODULES[name]}" for name in bwdask.__all__)
