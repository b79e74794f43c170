"""A search of real LIGO data from O1, given an orbit: `python -m workflows.validation.o1 DATA [FOLDER]`.

DATA holds strain that was heterodyned at a pulsar's phase and sampled once a minute, as CWInPy's documentation has
it: `fine-H1-PULSAR08.txt.gz`, with hardware injection 8; `heterodyne_JPULSAR03_H1_*.hdf5`, with injection 3, and
its off-source twin, JPULSAR03A; `O1_Crab_H1.txt.gz`; and the same for L1. Each goes on a carrier that has the orbit
below. Only the 17 mHz about the carrier's track is real: the rest is Gaussian noise.
"""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import scipy.fft
from distributed import Client
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

import bwdask
from bwdask.data.geometry import barycentre
from bwdask.physics.orbit import Orbit
from workflows.simulation.artefacts import write_sfts

TSFT = 240
# GPS seconds, near the start of O1.
EPOCH = 1125969918
ORBIT = Orbit(asini=1.8123, period=68023.91, tasc=1132000000.0)
_MINUTES_AN_SFT = TSFT // 60
# The made-up series has this many samples for each real sample, so it is 2 Hz wide. The SFTs keep _N_BINS of it.
_SAMPLES_A_MINUTE = 120
_N_BINS = 320
# The noise level is a running mean over this many minutes.
_LEVEL_MINUTES = 61


@dataclass(frozen=True)
class Pulsar:
    """A pulsar's heterodyned data, and how it is searched."""

    files: str  # the files' name or pattern, with {} for the detector
    ra: str
    dec: str
    freq: float  # the carrier's frequency, in Hz
    days: int  # the length of a segment


INJECTION = Pulsar("fine-{}-PULSAR08.txt.gz", "23:25:33.4997", "-33:25:06.6608", 190.6343, 1)
CRAB = Pulsar("O1_Crab_{}.txt.gz", "05:34:31.973", "22:00:52.06", 59.3207, 1)
PULSAR_3 = Pulsar("heterodyne_JPULSAR03_{}_*.hdf5", "11:53:29.4178", "-33:26:11.7687", 108.8572, 2)
OFF_SOURCE_TWIN = Pulsar("heterodyne_JPULSAR03A_{}_*.hdf5", "18:48:47.9434", "-42:05:08.7957", 108.8572, 2)


def read_heterodyned(path: Path) -> NDArray:
    """A row for each minute: the GPS time of its middle, and the strain's real and imaginary parts."""
    if path.suffix != ".hdf5":
        return np.loadtxt(path, comments="%")
    with h5py.File(path) as file:
        strain = file["HeterodynedData"][:]
        times = np.concatenate([np.arange(first, last + 30, 60) for first, last in file["HeterodynedDataTimeSegments"]])
    return np.column_stack([times, strain.real, strain.imag])


def _minutes_of_sfts(middles: NDArray) -> NDArray:
    """Group the minutes, given by their middles' GPS times, into SFTs with no gap. Returns indices, shape (SFTs, 4)."""
    after_gaps = np.flatnonzero(np.diff(middles) != 60) + 1
    stretches = np.split(np.arange(middles.size), after_gaps)
    whole = [stretch[: stretch.size - stretch.size % _MINUTES_AN_SFT] for stretch in stretches]
    return np.concatenate(whole).reshape(-1, _MINUTES_AN_SFT)


def _widened(samples: NDArray, minutes: NDArray, random: np.random.Generator) -> NDArray:
    """A series for each SFT, of shape (SFTs, samples), whose mean over each minute is that minute's real sample.

    The faster variations are Gaussian noise at the level of the real noise.
    """
    # Neighbours' differences measure the noise without the signal, or any slow drift.
    differences = np.diff(samples, append=samples[-2])
    level = np.sqrt(uniform_filter1d(np.abs(differences) ** 2, _LEVEL_MINUTES) / 2)
    filling = random.standard_normal((*minutes.shape, 2 * _SAMPLES_A_MINUTE)).view(complex)
    filling = (filling - filling.mean(axis=-1, keepdims=True)) * np.sqrt(_SAMPLES_A_MINUTE / 2)
    return (samples[minutes, None] + level[minutes, None] * filling).reshape(len(minutes), -1)


def make_sfts(table: NDArray, detector: str, search: bwdask.Search, freq: float, path: Path) -> None:
    """Put heterodyned strain on a carrier of `freq` Hz that follows ORBIT, and write its SFTs.

    `table` has a row for each minute: the GPS time of its middle, and the strain's real and imaginary parts.
    """
    middles = table[:, 0]
    minutes = _minutes_of_sfts(middles)
    series = _widened(table[:, 1] + 1j * table[:, 2], minutes, np.random.default_rng(ord(detector[0])))
    n_samples = series.shape[1]

    starts = np.round(middles[minutes[:, 0]] - 30).astype(np.int64)
    since_start = (np.arange(n_samples) + 0.5) / n_samples * TSFT
    states = barycentre(detector, starts * 10**9, TSFT, EPOCH, search.target.ra, search.target.dec)
    arrival = states.arrival[:, None] + states.rate[:, None] * (since_start - TSFT / 2)
    emission = ORBIT.emission_time(arrival, EPOCH)[0]

    # The carrier is shifted down so that the first bin to keep is the FFT's first.
    central_bin = round(freq * TSFT)
    bins = range(central_bin - _N_BINS // 2, central_bin + _N_BINS // 2)
    series *= np.exp(2j * np.pi * (freq * emission % 1 - bins.start * since_start / TSFT))
    # The samples lie half a step after the times that the FFT assumes.
    half_step = np.exp(-1j * np.pi * np.arange(_N_BINS) / n_samples)
    data = TSFT * scipy.fft.fft(series, norm="forward")[:, :_N_BINS] * half_step
    write_sfts(path, detector, starts, bins, TSFT, data)


def make_search(pulsar: Pulsar, data: Path, folder: Path, last: float = np.inf) -> bwdask.Search:
    """A search about the carrier, of the data before GPS `last`. Its templates see little but the real 17 mHz."""
    search = bwdask.Search(
        target={"name": pulsar.files.format("O1").partition(".")[0].rstrip("_*"), "ra": pulsar.ra, "dec": pulsar.dec},
        data={"sfts": [folder], "clean": True},
        segments={"duration": f"{pulsar.days} d"},
        space={
            "freq": [pulsar.freq - 0.004, pulsar.freq + 0.005],
            "asini": [1.78, 1.84],
            "period": ORBIT.period,
            "tasc": [ORBIT.tasc - 130, ORBIT.tasc + 170],
        },
        bank={"max_mismatch": 0.1},
    )
    for detector in ("H1", "L1"):
        path = folder / f"{detector}.sft"
        if not path.exists():
            table = read_heterodyned(next(data.glob(pulsar.files.format(detector))))
            make_sfts(table[table[:, 0] < last], detector, search, pulsar.freq, path)
    return search


def recover_injection(
    data: Path, folder: Path, client: Client | None = None, pulsar: Pulsar = INJECTION, name: str = "injection"
) -> Path:
    """Search a pulsar's data, by default that with hardware injection 8, and judge the survivors. Returns the store."""
    store = folder / f"{name}.zarr"
    bwdask.run(make_search(pulsar, data, folder / f"{name}-sfts"), store, client)
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client)
    bwdask.estimate(store, client)
    return store


def limit_crab(
    data: Path, folder: Path, client: Client | None = None, injections: int = 100, last: float = np.inf
) -> Path:
    """Search the noise beside the Crab, and set a 90% limit in it. Returns the store."""
    store = folder / "crab.zarr"
    bwdask.run(make_search(CRAB, data, folder / "crab-sfts", last), store, client)
    bwdask.find_candidates(store, client)
    bwdask.upper_limits(store, client, confidence=0.9, injections=injections)
    return store


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    pulsar_3 = partial(recover_injection, pulsar=PULSAR_3, name="pulsar-3")
    twin = partial(recover_injection, pulsar=OFF_SOURCE_TWIN, name="off-source-twin")
    for step in (recover_injection, pulsar_3, twin, limit_crab):
        result = step(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "output/o1"))
        print(f"The report is {bwdask.write_report(result)}")
