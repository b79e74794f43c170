"""Simulate the tutorial's strain: four days of H1 and L1, with gaps, glitches, a line and a signal from Sco X-1."""

import argparse
from pathlib import Path

import numpy as np

from workflows.scox1 import par_file, shipped_search
from workflows.simulation.simulated_strain import SimulatedRun

# GPS seconds: 2 April 2019, at midnight UTC.
START = 1238198418
# Samples a second. Real strain has 4096 or more; this is enough for a search at 40 Hz, and keeps the files small.
RATE = 128
# The hours after the start at which each detector begins and ends a stretch of observing. Each stretch is a file.
OBSERVING_HOURS = {
    "H1": [(0, 14), (17, 30), (38, 52), (55, 69), (73, 84), (87, 96)],
    "L1": [(2, 11), (15, 33), (36, 45), (52, 66), (68, 79), (85, 95)],
}
# Frequencies (Hz) and amplitude spectral densities (1/sqrt(Hz)): flat noise above a seismic wall.
NOISE_CURVE = (np.array([10.0, 20.0, 30.0]), np.array([1e-21, 1e-22, 8e-24]))
GLITCHES_AN_HOUR = 0.5

# The answers: search first, and read these afterwards. Frequencies are in Hz, and asini in light-seconds.
LINE_FREQ = 40.025
LINE_AMPLITUDE = 1.5e-24
SIGNAL_FREQ = 40.0712
SIGNAL_ASINI = 2.1
SIGNAL_H0 = 3.5e-25


def write_strain(folder: Path) -> None:
    """Write one HDF5 file, in the form that GWOSC publishes, for each stretch of observing."""
    observing = {detector: START + 3600 * np.array(hours) for detector, hours in OBSERVING_HOURS.items()}
    run = SimulatedRun(
        observing,
        curves=dict.fromkeys(observing, NOISE_CURVE),
        rate=RATE,
        pulsars=[par_file(shipped_search("O3a"), SIGNAL_FREQ, SIGNAL_ASINI, SIGNAL_H0)],
        lines={"H1": [(LINE_FREQ, LINE_AMPLITUDE)]},
        glitches_an_hour=GLITCHES_AN_HOUR,
    )
    folder.mkdir(parents=True, exist_ok=True)
    for detector, stretches in observing.items():
        for start, end in stretches.tolist():
            path = folder / f"{detector[0]}-{detector}_SIMULATED-{start}-{end - start}.hdf5"
            run.write(path, detector, start, end - start)
            print(path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m workflows.tutorial.strain", description=__doc__)
    parser.add_argument("folder", type=Path, help="where to write the files, which take 0.6 GB")
    write_strain(parser.parse_args().folder)
