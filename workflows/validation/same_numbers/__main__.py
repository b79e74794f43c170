"""Compares this checkout with the last release: `python -m workflows.validation.same_numbers [SEARCH...]`."""

import argparse
import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

import bwdask
from workflows.simulation.artefacts import DAY, Line, locked_times, sft_bins, write_sfts
from workflows.validation.release import CHECKOUT, LAST_RELEASE, run_python, unpack

START = 1238166018
TSFT = 240
BINS = range(23872, 24160)
ORBIT = {"asini": 1.803, "period": 68023.91, "tasc": START + 10.0}
TRACKED = {"wandering": {"max_fdot": 6e-11}, "space": {"fdot": 1e-11}}
# How each search differs from the plain one.
SEARCHES = {
    "plain": {},
    "bsgl": {"toplist": {"rank_by": "log10BSGL"}},
    "cleaned": {"data": {"clean": True}},
    "tracked": TRACKED,
    "tracked_bsgl": TRACKED | {"toplist": {"rank_by": "log10BSGL"}},
}
# The time that a tile took is no result. The release gave a disturbed band the noise's scale of the quiet ones, so its
# false-alarm probabilities were wrong there.
NOT_COMPARED = {"seconds", "false_alarm", "band_false_alarm"}


def make_sfts(folder: Path) -> None:
    """Four days of two unequal detectors, with gaps, and a line in H1."""
    for number, (detector, sqrt_sn, lines) in enumerate([("H1", 1e-23, [Line(100.031, 1.0)]), ("L1", 1.4e-23, [])]):
        times = locked_times(START - DAY // 2, 4.5 * DAY, TSFT, np.random.default_rng(number + 4))
        times = times[times >= START]
        data = sft_bins(times - START, BINS, TSFT, number, lines) * sqrt_sn * np.sqrt(TSFT / 2)
        write_sfts(folder / f"{detector}.sft", detector, times, BINS, TSFT, data)


def plain_search(sfts: Path) -> bwdask.Search:
    return bwdask.Search(
        target={"ra": 4.27569792950277, "dec": -0.27297444011146},
        data={"sfts": [sfts]},
        segments={"duration": "1 d"},
        space=ORBIT | {"freq": [100.0, 100.02], "asini": [1.78, 1.83], "tasc": [START - 30, START + 30]},
        bank={"max_mismatch": 0.2},
        toplist={"size": 200, "band_width": 0.01},
        injection=[ORBIT | {"freq": 100.0023, "h0": 1.5e-24, "cosi": 0.5}],
    )


def analyse(package: Path, folder: Path, sfts: Path, names: list[str]) -> None:
    """Analyse the searches that have no report in `folder` yet, with the bwdask in the folder `package`."""
    folder.mkdir(exist_ok=True)
    names = [name for name in names if not (folder / f"{name}.html").exists()]
    for name in names:
        (folder / f"{name}.toml").unlink(missing_ok=True)
        plain_search(sfts).replace(**SEARCHES[name]).to_file(folder / f"{name}.toml")
    if names:
        run_python(package, Path(__file__).with_name("analyse.py"), folder, *names)


def differences(released: Path, present: Path, name: str) -> Iterator[str]:
    """The keys of the plan and the variables of the store that differ. What the release lacks is not compared."""
    old_plan, new_plan = (json.loads((folder / f"{name}.json").read_text()) for folder in (released, present))
    for key, old_value in old_plan.items():
        if key.startswith("depth"):
            # The release gave these unequal detectors the same weight in its depths, and no note about them.
            is_same = abs(new_plan[key] / old_value - 1) < 0.03
        elif key == "worker_memory":
            # A toplist entry now keeps its rank in a column of its own.
            is_same = abs(new_plan[key] / old_value - 1) < 1e-3
        elif key == "notes":
            is_same = set(old_value) <= set(new_plan[key])
        else:
            is_same = old_value == new_plan.get(key)
        if not is_same:
            yield f"plan: {key}"
    for group in (None, *xr.open_datatree(released / f"{name}.zarr", chunks=None).children):
        old, new = (bwdask.open_results(folder / f"{name}.zarr", group) for folder in (released, present))
        for variable in sorted(old.data_vars.keys() - NOT_COMPARED):
            if variable not in new or not old[variable].equals(new[variable]):
                yield f"{group or 'toplist'}: {variable}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("searches", nargs="*", default=list(SEARCHES), help=f"any of {', '.join(SEARCHES)}")
    parser.add_argument("--output", type=Path, default=Path("output/same_numbers"), help="keeps the release's results")
    parser.add_argument("--label", default="present", help="the folder for this checkout's results, within that")
    arguments = parser.parse_args()
    folder = arguments.output.absolute()
    sfts = folder / "sfts"
    released = folder / LAST_RELEASE
    present = folder / arguments.label
    if not sfts.exists():
        sfts.mkdir(parents=True)
        make_sfts(sfts)
    analyse(unpack(LAST_RELEASE, released), released, sfts, arguments.searches)
    shutil.rmtree(present, ignore_errors=True)
    analyse(CHECKOUT, present, sfts, arguments.searches)
    found = {name: list(differences(released, present, name)) for name in arguments.searches}
    for name, differing in found.items():
        print(f"{name}: {'DIFFERS in ' + ', '.join(differing) if differing else 'the same to the bit'}")
    sys.exit(any(found.values()))


if __name__ == "__main__":
    main()
