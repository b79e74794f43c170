"""The steps after a campaign of 19 searches, as it grows to 9,500 bands.

Usage: python -m benchmarks.campaign [BANDSxDAYS...]. Each band has a full toplist, but few templates. The steps read
no data, so its length counts only once for each search, which the last default size measures.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

import bwdask
from benchmarks.cases import print_header, print_row
from workflows.validation.wandering import sco_x1

_N_SEARCHES = 19
_BAND_WIDTH = 0.002
_STEPS = (["candidates", "--workers=1"], ["limits", "--injections=0", "--workers=1"], ["report"])


def _make_campaign(store: Path, n_bands: int, days: int) -> None:
    """Run one search, and let copies of its store stand for the others. What the steps cost is the same."""
    target = {"distance": 2.8, "flux": 3.9e-7, "inclination": {"mean": "44 deg", "sigma": "6 deg"}}
    freq = (25, 25 + n_bands // _N_SEARCHES * _BAND_WIDTH)
    search = sco_x1(days, freq, 900, target=target, space={"asini": [2, 2.02]}, toplist={"band_width": _BAND_WIDTH})
    bwdask.start(bwdask.Campaign({"0": search}), store).result()
    for number in range(1, _N_SEARCHES):
        shutil.copytree(store / "0.zarr", store / f"{number}.zarr")
    bwdask.start(bwdask.Campaign({str(number): search for number in range(_N_SEARCHES)}), store).result()


def _time_and_memory(store: Path, command: str, *options: str) -> tuple[float, float]:
    """A command's time (s), and the peak memory (GB) of all its processes together."""
    began = time.monotonic()
    peak = 0
    with open(os.devnull, "w") as nowhere:
        process = psutil.Popen(
            [sys.executable, "-m", "bwdask", command, store, *options], stdout=nowhere, stderr=nowhere
        )
        while process.poll() is None:
            try:
                peak = max(peak, sum(each.memory_info().rss for each in [process, *process.children(recursive=True)]))
            except psutil.NoSuchProcess:
                continue
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.monotonic() - began, peak / 1e9


def main() -> None:
    print_header("Bands", "Days of data", *(f"`{step[0]}`" for step in _STEPS))
    for size in sys.argv[1:] or ["1900x2", "9500x2", "38x360"]:
        n_bands, days = map(int, size.split("x"))
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "campaign")
            _make_campaign(store, n_bands, days)
            measured = [_time_and_memory(store, *step) for step in _STEPS]
            n_made = bwdask.open_results(store, "limits").sizes["band"]
            print_row(f"{n_made:,}", days, *(f"{seconds:.0f} s, {memory:.2f} GB" for seconds, memory in measured))


if __name__ == "__main__":
    main()
