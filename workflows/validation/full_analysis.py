"""From SFT files to a report, on a month of data with gaps, a weak signal, a line in H1 and a burst of noise.

Usage: python -m workflows.validation.full_analysis [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from distributed import Client

import bwdask
from workflows.simulation.artefacts import locked_times, write_sfts

START, DAY, TSFT, SQRT_SN = 1238166018, 86400, 480, 4e-24
LOWEST, WIDTH = 99.6, 1.2
SIGNAL = {"freq": 100.0712, "asini": 1.8123, "period": 68023.93, "tasc": 1078153690.0, "h0": 8.5e-26, "cosi": 0.4}
LINE_FREQ, BURST_FREQ, BURST_START = 100.225, 100.335, START + 11.2 * DAY


def make_sfts(folder: Path, seed: int = 3) -> None:
    """Noise that drifts by 20%, with the line and the burst. The search file adds the signal."""
    random, bins = np.random.default_rng(seed), np.arange(round(LOWEST * TSFT), round((LOWEST + WIDTH) * TSFT))
    for detector in ("H1", "L1"):
        times = locked_times(START, 30 * DAY, TSFT, random)
        level = SQRT_SN * (1 + 0.2 * np.sin(times / (2.3 * DAY) + random.uniform(0, 6)))[:, None] * np.sqrt(TSFT) / 2
        data = level * random.standard_normal((times.size, 2 * bins.size)).view(complex)
        burst = np.ix_((times > BURST_START) & (times < BURST_START + 0.5 * DAY), abs(bins / TSFT - BURST_FREQ) < 0.012)
        data[burst] *= 7
        if detector == "H1":
            offsets = LINE_FREQ * TSFT - bins
            phases = LINE_FREQ * (times - START)[:, None] + offsets / 2
            data += 2e-24 * TSFT / 2 * np.sinc(offsets) * np.exp(2j * np.pi * phases)
        write_sfts(folder / f"{detector}.sft", detector, times, range(bins[0], bins[-1] + 1), TSFT, data)


def make_search(folder: Path) -> bwdask.Search:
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
    """Every step, each of which resumes if it is interrupted. Returns the store."""
    store = folder / "analysis.zarr"
    bwdask.run(make_search(folder), store, client)
    bwdask.toplist_statistics(store, client, n=20)
    # No line list is given, so the other two vetoes have to catch the line and the burst.
    bwdask.find_candidates(store, client)
    bwdask.follow_up(store, client)
    bwdask.upper_limits(store, client, confidence=0.9, injections=injections, every=every)
    print(f"The report is {bwdask.write_report(store)}")
    return store


if __name__ == "__main__":
    analyse(Path(sys.argv[1] if len(sys.argv) > 1 else "output/analysis"))
