"""Whole commands as a user would time them, with the driver and its worker on one core.

Usage: python -m benchmarks.commands [run] [limits]. The second needs a git checkout.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import bwdask
from benchmarks.cases import ASINI, CASES, Case, on_files, print_header, print_row
from bwdask.forecast.cost import estimate_cost
from bwdask.job import prepare
from workflows.validation.release import released_command

# The size of each timed search.
_TEMPLATES = 1e11
_DEMO = Path(__file__).parents[1] / "workflows" / "demo.toml"


def _command(*arguments: object) -> None:
    done = subprocess.run([sys.executable, "-m", "bwdask", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def _seconds(command: Callable[..., None], *arguments: object) -> float:
    """The time that a command takes with one worker."""
    began = time.perf_counter()
    command(*arguments, "--workers=1")
    return time.perf_counter() - began


def _sized(case: Case) -> bwdask.Search:
    """One band, and as much of asini as holds the wanted number of templates."""
    width = 0.05
    for _ in range(4):
        search = case.search(0.05, space={"asini": [ASINI, ASINI + width]})
        width *= _TEMPLATES / estimate_cost(prepare(search)).n_templates
    return search


def _time_run(name: str, search: bwdask.Search, store: Path) -> None:
    path = store.with_suffix(".toml")
    search.to_file(path)
    seconds = _seconds(_command, "run", path, "--store", store)
    tile_seconds = bwdask.open_results(store, "tiles").seconds.sum().item()
    n_templates = bwdask.open_results(store).n_templates
    planned_seconds = 3600 * search.plan().core_hours
    print_row(
        name,
        search.toplist.rank_by,
        f"{n_templates:.2g}",
        round(seconds),
        round(tile_seconds),
        f"{seconds / tile_seconds:.2f}",
        f"{1e9 * seconds / n_templates:.2f}",
        f"{planned_seconds / seconds:.2f}",
    )


def run(folder: Path) -> None:
    """Time `bwdask run` on setups I and II, with each rank."""
    print_header("Search", "Rank", "Templates", "Command (s)", "Tiles (s)", "Ratio", "ns a template", "Plan / command")
    # This run compiles the kernels, so that no timed run has to.
    _command("run", _DEMO, "--store", folder / "compiled.zarr", "--workers=1")
    for name in ("I-300", "II-300"):
        sfts = folder / name
        sfts.mkdir()
        search = on_files(_sized(CASES[name]), sfts).search
        for rank in ("sum2F", "log10BSGL"):
            _time_run(CASES[name].name, search.replace(toplist={"rank_by": rank}), folder / f"{name}-{rank}.zarr")


def limits(folder: Path) -> None:
    """Time `bwdask limits` on the demo, in this checkout and in a release."""
    print_header("Version", "`limits` on the demo (s)", "Each band's h0")
    commands = {"This": _command, "Released": partial(released_command, folder / "release")}
    for name, command in commands.items():
        store = folder / f"{name}.zarr"
        command("run", _DEMO, "--store", store, "--workers=1")
        seconds = _seconds(command, "limits", store)
        found = bwdask.open_results(store, "limits")
        bands = zip(found.h0.values, found.h0_error.values, strict=True)
        print_row(name, round(seconds), ", ".join(f"{h0:.3g} ± {error:.2g}" for h0, error in bands))


def main() -> None:
    parts = {"run": run, "limits": limits}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
