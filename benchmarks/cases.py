"""The searches that the benchmarks use: Sco X-1's orbit, H1 and L1, no gaps."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bwdask import Search
from bwdask.bank.tiling import Tile
from bwdask.data.dataset import fastest_orbit, longest_sft
from bwdask.data.loading import load_dataset
from bwdask.formats.tables import NANOSECONDS
from bwdask.job import Job, prepare
from bwdask.search.fields import Interval
from bwdask.search.sections import Injection
from workflows.simulation.artefacts import write_sfts

DAY = 86400
# The start of O3 (GPS s), Sco X-1's period (s), and about the middle of its range of asini (ls).
START = 1238166018
PERIOD = 68023.86
ASINI = 2.3
# SFTs are simulated and written this many at a time, which bounds the memory.
_SFTS_AT_ONCE = 4096


@dataclass(frozen=True)
class Case:
    """A search of `n_segments` segments, each `days` long, from `freq` Hz up.

    `target` is the ratio to LAL's time that the fast engine should reach. `eccentricity` is the range searched on each
    side of 0, in kappa and in eta. With a `max_fdot` (Hz/s), the search is tracked.
    """

    name: str
    n_segments: int
    days: float
    mismatch: float
    freq: float
    target: int = 0
    eccentricity: float = 0.0
    max_fdot: float = 0.0

    def search(self, width: float = 20.0, **tables: dict) -> Search:
        """A search over `width` Hz: by default, wide enough to get tiles of the usual size."""
        duration = self.n_segments * self.days * DAY
        space = {
            "freq": [self.freq, self.freq + width],
            "asini": [1.45, 3.25],
            "period": [PERIOD - 0.0432, PERIOD + 0.0432],
            "tasc": [START + duration / 2 - 50, START + duration / 2 + 50],
        }
        if self.eccentricity:
            space["kappa"] = space["eta"] = [-self.eccentricity, self.eccentricity]
        simulate = {"detectors": ["H1", "L1"], "start": START, "duration": duration, "tsft": 240, "sqrt_sn": 4e-24}
        search = Search(
            target={"ra": 4.27569792950277, "dec": -0.27297444011146},
            data={"simulate": simulate},
            segments={"duration": self.days * DAY},
            space=space,
            bank={"max_mismatch": self.mismatch},
            wandering={"max_fdot": self.max_fdot} if self.max_fdot else None,
        )
        limit = longest_sft(self.freq + width, fastest_orbit(search.space))
        tsft = next(length for length in (240, 200, 180, 150, 120) if length <= limit)
        return search.replace(data={"simulate": simulate | {"tsft": tsft}}).replace(**tables)


CASES = {
    "I-300": Case("Setup I, 300 Hz", 180, 1, 0.031, 300, 40_000),
    "II-300": Case("Setup II, 300 Hz", 120, 3, 0.056, 300, 20_000),
    "I-700": Case("Setup I, 700 Hz", 180, 1, 0.031, 700, 40_000),
    "II-700": Case("Setup II, 700 Hz", 120, 3, 0.056, 700, 20_000),
    "I-60": Case("Setup I, 60 Hz", 180, 1, 0.031, 60, 12_000),
    "coarse": Case("30 x 1 d, mismatch 0.5, 300 Hz", 30, 1, 0.5, 300, 600),
    "6D": Case("6D, 30 x 1 d, mismatch 0.1, 100 Hz, e <= 0.01", 30, 1, 0.1, 100, 2000, 0.01),
    # For O4 and 1e4 core-hours, `optimise` gives such segments the second mismatch. The first is the hard case.
    "long": Case("36 x 10 d, mismatch 0.55, 200 Hz", 36, 10, 0.55, 200, 600),
    "long-fine": Case("36 x 10 d, mismatch 0.017, 200 Hz", 36, 10, 0.017, 200, 600),
    "tracking": Case("Tracking 1e-12 Hz/s, 36 x 10 d, mismatch 0.55, 200 Hz", 36, 10, 0.55, 200, 300, max_fdot=1e-12),
}


def typical_tile(job: Job) -> Tile:
    """The middle one of the first band's tiles that hold asini = 2.3 ls."""
    numbers = np.arange(job.tiling.tiles[0])
    _, low, high = job.tiling.extents(numbers)
    holding = numbers[(low <= ASINI) & (high > ASINI)]
    return job.tiling.tile(int(holding[holding.size // 2]))


def write_sft_files(job: Job, folder: Path, freq: Interval, signals: Sequence[Injection] = ()) -> None:
    """Write a simulated search's data, with these signals, as far as templates in a range of frequencies need it."""
    recording = job.dataset.recording
    tsft = job.dataset.tsft
    # Room (Hz) for the running median's wings and for the Doppler shifts.
    reach = 0.6 + freq.high * 5e-4
    part = folder / "part"
    bins = range(int((freq.low - reach) * tsft), int((freq.high + reach) * tsft))
    for detector, all_states in recording.detector_states.items():
        with open(folder / f"{detector}.sft", "wb") as file:
            for rows in np.array_split(np.arange(len(all_states)), len(all_states) // _SFTS_AT_ONCE + 1):
                states = all_states[rows]
                data = recording.read(states, bins, tuple(signals))[0]
                write_sfts(part, detector, states.times // NANOSECONDS, bins, tsft, data)
                file.write(part.read_bytes())
                part.unlink()


def band_on_files(job: Job, band: int, folder: Path) -> Job:
    """A simulated search's job, with the data of one band written to SFT files and read from there."""
    freq = job.tiling.band(band)
    write_sft_files(job, folder, freq)
    from_files = job.search.replace(data={"simulate": None, "sfts": [folder]}, space={"freq": list(freq)})
    return replace(job, search=from_files, dataset=load_dataset(from_files))


def on_files(search: Search, folder: Path) -> Job:
    """The same for the first band of a search."""
    return band_on_files(prepare(search), 0, folder)


def print_header(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
