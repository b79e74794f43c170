"""The steps after a campaign of 19 searches, as it grows to 9,500 bands: `python -m benchmarks.campaign [BANDS...]`.

Each band has full toplists, but few templates and little data. These steps read the stores, and not the data.
"""

import os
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


def _campaign(n_bands: int) -> bwdask.Campaign:
    width = n_bands // _N_SEARCHES * _BAND_WIDTH
    target = {"distance": 2.8, "flux": 3.9e-7, "inclination": {"mean": "44 deg", "sigma": "6 deg"}}
    searches = {}
    for number in range(_N_SEARCHES):
        freq = (25 + number * width, 25 + (number + 1) * width)
        tables = {"target": target, "space": {"asini": [2, 2.02]}, "toplist": {"band_width": _BAND_WIDTH}}
        searches[f"{number:02d}"] = sco_x1(2, freq, 900, **tables)
    return bwdask.Campaign(searches)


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
    print_header("Bands", *(f"`{step[0]}`" for step in _STEPS))
    for n_bands in map(int, sys.argv[1:] or ["1900", "9500"]):
        with tempfile.TemporaryDirectory() as folder:
            store = Path(folder, "campaign")
            bwdask.start(_campaign(n_bands), store).result()
            measured = [_time_and_memory(store, *step) for step in _STEPS]
            n_made = bwdask.open_results(store, "limits").sizes["band"]
            print_row(f"{n_made:,}", *(f"{seconds:.0f} s, {memory:.2f} GB" for seconds, memory in measured))


if __name__ == "__main__":
    main()
