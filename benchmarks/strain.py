"""`bwdask sfts` beside lalpulsar_MakeSFTs, on one core: agreement, time and memory.

The frames hold one SFT each, which is MakeSFTs' best case: it reads a whole frame several times for each SFT.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from tests.strain.files import T0, gwf, largest_difference, make_sfts_with_lal
from workflows.simulation.simulated_strain import SimulatedRun

TSFT = 240
BAND = (20, 520)
RATE = 4096
# The length (s) of GWOSC's files.
FILE_SECONDS = 4096
# The noise's amplitude spectral density, as frequencies (Hz) and values.
CURVE = (np.array([10.0, 20, 40, 200, 2000]), np.array([4e-20, 2e-22, 1e-23, 4e-24, 2e-23]))
RUN = SimulatedRun({"H1": np.array([[0, 2**31]])}, {"H1": CURVE}, RATE, lines={"H1": [(60, 1e-21), (503.1, 4e-21)]})


def children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def timed(work: Callable[[], object]) -> str:
    """Seconds on the clock, and of CPU in all child processes."""
    began = time.monotonic()
    cpu_before = children_cpu_seconds()
    work()
    return f"{time.monotonic() - began:.1f} s ({children_cpu_seconds() - cpu_before:.1f} s CPU)"


def sfts(strain: Path, out: Path, watch: bool = False) -> float:
    """Run the command. With `watch`, returns the peak (GB) of all its processes together, shared pages counted once."""
    options = ["--out", out, "--band", *BAND, "--tsft", TSFT, "--workers", 1]
    command = [sys.executable, "-m", "bwdask", "sfts", *map(str, [strain, *options])]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    peak = 0
    while watch and process.poll() is None:
        with suppress(psutil.Error):
            family = [process, *process.children(recursive=True)]
            peak = max(peak, sum(member.memory_full_info().pss for member in family))
        time.sleep(0.1)
    assert process.wait() == 0
    return peak / 1e9


def speed(folder: Path, hours: float) -> None:
    starts = range(T0, T0 + round(hours * 3600 / TSFT) * TSFT, TSFT)
    frames = [gwf(folder / "frames", start, RUN.strain("H1", start, TSFT)) for start in starts]
    theirs = timed(lambda: make_sfts_with_lal(folder / "lal", frames, (T0, starts.stop), BAND, TSFT, 0.01))
    ours = timed(lambda: sfts(folder / "frames", folder / "ours"))
    print(f"{hours:g} h of frames: bwdask sfts {ours}, MakeSFTs {theirs}")
    print(f"The largest difference in a bin is {largest_difference(folder / 'ours', folder / 'lal'):.1e} of the noise")


def memory(folder: Path, hours: float) -> None:
    """The peak memory for some files like GWOSC's, and for ten times as many."""
    count = max(1, round(hours * 3600 / FILE_SECONDS / 2))
    for number, start in enumerate(range(T0, T0 + 10 * count * FILE_SECONDS, FILE_SECONDS), 1):
        RUN.write(folder / f"H-H1_SIMULATED-{start}-{FILE_SECONDS}.hdf5", "H1", start, FILE_SECONDS)
        if number in (count, 10 * count):
            peak = sfts(folder, folder / f".out{number}", watch=True)
            print(f"{number} file(s) of {FILE_SECONDS} s: {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.strain", description=__doc__)
    parser.add_argument("parts", nargs="*", default=["speed", "memory"], help="speed, memory, or both")
    parser.add_argument("--hours", type=float, default=4)
    arguments = parser.parse_args()
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    for part in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            {"speed": speed, "memory": memory}[part](Path(scratch), arguments.hours)
