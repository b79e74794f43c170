"""From SFT files to a report, on a month of data with gaps, a weak signal, a line in H1 and a burst of noise.

Usage: python -m workflows.validation.full_analysis [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from distributed import Client
from numpy.typing import NDArray

import bwdask
from workflows.simulation.artefacts import DAY, locked_times, write_sfts

START = 1238166018
TSFT = 480
SQRT_SN = 4e-24
# The SFTs hold 99.6 to 100.8 Hz.
BINS = range(round(99.6 * TSFT), round(100.8 * TSFT))
SIGNAL = {"freq": 100.0712, "asini": 1.8123, "period": 68023.93, "tasc": 1078153690.0, "h0": 8.5e-26, "cosi": 0.4}
LINE_FREQ = 100.225
LINE_AMPLITUDE = 2e-24
BURST_FREQ = 100.335
BURST_START = START + 11.2 * DAY


def _noise(times: NDArray, random: np.random.Generator) -> NDArray:
    """Gaussian noise whose level drifts by 20%, of shape (SFTs, bins). The burst is 7 times as loud, for half a day."""
    drift = 1 + 0.2 * np.sin(times / (2.3 * DAY) + random.uniform(0, 6))
    sigma = SQRT_SN * drift[:, None] * np.sqrt(TSFT) / 2
    data = sigma * random.standard_normal((times.size, 2 * len(BINS))).view(complex)
    during_burst = (times > BURST_START) & (times < BURST_START + 0.5 * DAY)
    near_burst = abs(np.array(BINS) / TSFT - BURST_FREQ) < 0.012
    data[np.ix_(during_burst, near_burst)] *= 7
    return data


def _line(times: NDArray) -> NDArray:
    """The SFTs of a steady sine wave, of shape (SFTs, bins)."""
    bins_away = LINE_FREQ * TSFT - np.array(BINS)
    cycles = LINE_FREQ * (times - START)[:, None] + bins_away / 2
    return LINE_AMPLITUDE * TSFT / 2 * np.sinc(bins_away) * np.exp(2j * np.pi * cycles)


def make_sfts(folder: Path, seed: int = 3) -> None:
    """Write the noise, the burst and the line. The search file adds the signal."""
    random = np.random.default_rng(seed)
    for detector in ("H1", "L1"):
        times = locked_times(START, 30 * DAY, TSFT, random)
        data = _noise(times, random)
        if detector == "H1":
            data += _line(times)
        write_sfts(folder / f"{detector}.sft", detector, times, BINS, TSFT, data)


def make_search(folder: Path) -> bwdask.Search:
    """The search of the SFTs in `folder`/sfts, which are made if they are not there."""
    if not (folder / "sfts").exists():
        make_sfts(folder / "sfts")
    return bwdask.Search(
        target={"name": "Sco X-1 (simulated)", "ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"sfts": [folder / "sfts"]},
        segments={"duration": "1 d", "start": START},
        space={
            "freq": [100.0, 100.4],
            "asini": [1.79, 1.83],
            "period": {"mean": 68023.91, "sigma": 0.017},
            "tasc": {"mean": 1078153676, "sigma": 33},
            "n_sigma": 3.3,
        },
        bank={"max_mismatch": 0.1},
        injection=[SIGNAL],
    )


def analyse(folder: Path, client: Client | None = None, injections: int = 200, every: int = 1) -> Path:
    """Run the search and every later step. Each resumes if it is interrupted. Returns the store."""
    store = folder / "analysis.zarr"
    bwdask.run(make_search(folder), store, client)
    bwdask.toplist_statistics(store, client, n=20)
    # No line list is given, so the other vetoes have to catch the line and the burst.
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client)
    bwdask.upper_limits(store, client, confidence=0.9, injections=injections, every=every)
    print(f"The report is {bwdask.write_report(store)}")
    return store


if __name__ == "__main__":
    analyse(Path(sys.argv[1] if len(sys.argv) > 1 else "output/analysis"))
