"""A search of real LIGO data from O1, given an orbit: `python -m workflows.validation.o1 DATA [FOLDER]`.

DATA holds strain that was heterodyned at a pulsar's phase and sampled once a minute, as CWInPy's documentation has
it: `fine-H1-PULSAR08.txt.gz`, with hardware injection 8, and `O1_Crab_H1.txt.gz`, and the same for L1. Each goes on
a carrier that has the orbit below. Only the 17 mHz about the carrier's track is real: the rest is Gaussian noise.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

import bwdask
from bwdask.cluster.launch import Client
from bwdask.data.geometry import barycentre
from bwdask.physics.orbit import Orbit
from workflows.simulation.artefacts import write_sfts

TSFT, EPOCH = 240, 1125969918
ORBIT = Orbit(asini=1.8123, period=68023.91, tasc=1132000000.0)
_SAMPLES_A_MINUTE, _BINS = 120, 320
_LEVEL_MINUTES = 61


@dataclass(frozen=True)
class Pulsar:
    """`files` takes the detector's name. `freq` is the carrier's, in Hz, and `days` the length of a segment."""

    files: str
    ra: str
    dec: str
    freq: float
    days: int


INJECTION = Pulsar("fine-{}-PULSAR08.txt.gz", "23:25:33.4997", "-33:25:06.6608", 190.6343, 1)
CRAB = Pulsar("O1_Crab_{}.txt.gz", "05:34:31.973", "22:00:52.06", 59.3207, 1)


def _whole_sfts(middles: NDArray) -> NDArray:
    """The indices, shape (SFTs, 4), of samples that follow each other without a gap."""
    runs = np.split(np.arange(middles.size), np.flatnonzero(np.diff(middles) != 60) + 1)
    return np.concatenate([run[: run.size // 4 * 4] for run in runs]).reshape(-1, 4)


def make_sfts(table: NDArray, detector: str, search: bwdask.Search, freq: float, path: Path) -> None:
    """`table` has a row for each minute: the GPS time of its middle, and the real and imaginary part."""
    samples, chosen = table[:, 1] + 1j * table[:, 2], _whole_sfts(table[:, 0])
    # Neighbours' differences measure the noise without the signal, or any slow drift.
    level = np.sqrt(uniform_filter1d(np.abs(np.diff(samples, append=samples[-2])) ** 2, _LEVEL_MINUTES) / 2)
    random = np.random.default_rng(ord(detector[0]))
    filling = random.standard_normal((*chosen.shape, 2 * _SAMPLES_A_MINUTE)).view(complex)
    filling = (filling - filling.mean(axis=-1, keepdims=True)) * np.sqrt(_SAMPLES_A_MINUTE / 2)
    series = (samples[chosen, None] + level[chosen, None] * filling).reshape(len(chosen), -1)

    starts = np.round(table[chosen[:, 0], 0] - 30).astype(np.int64)
    states = barycentre(detector, starts * 10**9, TSFT, EPOCH, search.target.ra, search.target.dec)
    within = (np.arange(series.shape[1]) + 0.5) / series.shape[1] * TSFT
    emission = ORBIT.emission_time(states.arrival[:, None] + states.rate[:, None] * (within - TSFT / 2), EPOCH)[0]
    bins = range(round(freq * TSFT) - _BINS // 2, round(freq * TSFT) + _BINS // 2)
    series *= np.exp(2j * np.pi * (freq * emission % 1 - bins.start * within / TSFT))
    data = (
        TSFT * scipy.fft.fft(series, norm="forward")[:, :_BINS] * np.exp(-1j * np.pi * np.arange(_BINS) / within.size)
    )
    write_sfts(path, detector, starts, bins, TSFT, data)


def make_search(pulsar: Pulsar, data: Path, folder: Path, last: float = np.inf) -> bwdask.Search:
    """A search about the carrier, of the data before GPS `last`. Its templates see little but the real 17 mHz."""
    search = bwdask.Search(
        target={"name": pulsar.files.format("O1").partition(".")[0], "ra": pulsar.ra, "dec": pulsar.dec},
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
    for detector in (name for name in ("H1", "L1") if not (folder / f"{name}.sft").exists()):
        table = np.loadtxt(data / pulsar.files.format(detector), comments="%")
        make_sfts(table[table[:, 0] < last], detector, search, pulsar.freq, folder / f"{detector}.sft")
    return search


def recover_injection(data: Path, folder: Path, client: Client | None = None) -> Path:
    """Search, sift and follow up the data with the hardware injection. Returns the store."""
    bwdask.run(make_search(INJECTION, data, folder / "injection-sfts"), store := folder / "injection.zarr", client)
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client)
    return store


def limit_crab(
    data: Path, folder: Path, client: Client | None = None, injections: int = 100, last: float = np.inf
) -> Path:
    """Search the noise beside the Crab, and set a 90% limit in it. Returns the store."""
    bwdask.run(make_search(CRAB, data, folder / "crab-sfts", last), store := folder / "crab.zarr", client)
    bwdask.find_candidates(store, client)
    bwdask.upper_limits(store, client, confidence=0.9, injections=injections)
    return store


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    for step in (recover_injection, limit_crab):
        result = step(Path(sys.argv[1]), Path(sys.argv[2] if len(sys.argv) > 2 else "output/o1"))
        print(f"The report is {bwdask.write_report(result)}")
