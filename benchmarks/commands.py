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

_TEMPLATES = 1e11
_DEMO = Path(__file__).parents[1] / "workflows" / "demo.toml"


def _command(*arguments: object) -> None:
    done = subprocess.run([sys.executable, "-m", "bwdask", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)


def _seconds(command: Callable[..., None], *arguments: object) -> float:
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


def run(folder: Path) -> None:
    print_header("Search", "Rank", "Templates", "Command (s)", "Tiles (s)", "Ratio", "ns a template", "Plan / command")
    _command("run", _DEMO, "--store", folder / "compiled.zarr", "--workers=1")
    for name in ("I-300", "II-300"):
        (sfts := folder / name).mkdir()
        from_files = on_files(_sized(CASES[name]), sfts).search
        for rank in ("sum2F", "log10BSGL"):
            search, store = from_files.replace(toplist={"rank_by": rank}), folder / f"{name}-{rank}.zarr"
            search.to_file(path := store.with_suffix(".toml"))
            whole = _seconds(_command, "run", path, "--store", store)
            tiles, count = (
                bwdask.open_results(store, "tiles").seconds.sum().item(),
                bwdask.open_results(store).n_templates,
            )
            ratios = (
                f"{one:.2f}" for one in (whole / tiles, 1e9 * whole / count, 3600 * search.plan().core_hours / whole)
            )
            print_row(CASES[name].name, rank, f"{count:.2g}", round(whole), round(tiles), *ratios)


def limits(folder: Path) -> None:
    print_header("Version", "`limits` on the demo (s)", "Each band's h0")
    for name, command in (("This", _command), ("Released", partial(released_command, folder / "release"))):
        command("run", _DEMO, "--store", store := folder / f"{name}.zarr", "--workers=1")
        seconds, found = _seconds(command, "limits", store), bwdask.open_results(store, "limits")
        each = ", ".join(
            f"{h0:.3g} ± {error:.2g}" for h0, error in zip(found.h0.values, found.h0_error.values, strict=True)
        )
        print_row(name, round(seconds), each)


def main() -> None:
    parser, parts = argparse.ArgumentParser(description=__doc__), {"run": run, "limits": limits}
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}")
    arguments = parser.parse_args()
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[part](Path(folder))


if __name__ == "__main__":
    main()
