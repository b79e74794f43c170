"""A blind challenge in the manner of the Sco X-1 mock data challenge, arXiv:1504.05889.

lalsuite hides a signal in each of some narrow bands. The analysis sees only the SFTs and the bands. Its estimates are
then scored against the hidden values, beside the published pipelines. docs/validation.md has the results.
"""

import argparse
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import xarray as xr

import bwdask
from bwdask.cluster.launch import Resources
from workflows.simulation.artefacts import DAY, locked_times
from workflows.simulation.makefakedata import make_fake_data

DETECTORS = ("H1", "L1", "V1")
SQRT_SN = 4e-24
START = 1230336000
TARGET = {"name": "Sco X-1", "ra": 4.27569792950277, "dec": -0.27297444011146}
# What the analysis is told: each signal's orbit is drawn from these Gaussians, and its frequency lies in its band.
ASINI = (1.44, 0.18)
PERIOD = (68023.70, 0.04)
TASC = (START + 15_000_000, 50.0)
N_SIGMA = 3
BAND_WIDTH = 0.02
# The weakest signal has the original challenge's lowest h0, and the others are spread up to this.
H0_RANGE = (6.8e-26, 4e-25)
# The SFTs reach this far (Hz) beyond a band, and are short enough for the widest orbit up to 175 Hz.
_MARGIN = 0.2
_TSFT = 540
# A survivor within this distance (Hz) of a hidden signal has found it.
_MATCH = 1e-4
# Each pipeline's signals found, of 50, and its rms errors in frequency (Hz) and asini (ls), as far as published.
PUBLISHED = {
    "TwoSpect (arXiv:1504.05889)": ("34 of 50", "3.7e-4", "0.019"),
    "Viterbi (arXiv:1606.02412)": ("41 of 50", "", ""),
    "Viterbi with the J-statistic (arXiv:1710.07092)": ("50 of 50", "2e-5", ""),
    "Tracking the phase too (arXiv:2107.12822)": ("all that it tried", "1e-6", "1.6e-3"),
}


def _within_range(mean_and_sigma: tuple[float, float], random: np.random.Generator) -> float:
    """A Gaussian draw. It is kept within 2 sigma, so that period and tasc together lie in the searched ellipse."""
    return mean_and_sigma[0] + mean_and_sigma[1] * float(np.clip(random.standard_normal(), -2, 2))


def hide_signals(bands: list[float], h0_scale: float, seed: int) -> list[dict[str, float]]:
    """A random signal for each band, given by its lowest frequency."""
    random = np.random.default_rng(seed)
    signals = []
    for low, h0 in zip(bands, random.permutation(np.geomspace(*H0_RANGE, len(bands))), strict=True):
        orbit = {
            name: _within_range(prior, random) for name, prior in (("asini", ASINI), ("period", PERIOD), ("tasc", TASC))
        }
        angles = dict(zip(("cosi", "psi", "phi0"), random.uniform([-1, 0, 0], [1, np.pi, 2 * np.pi]), strict=True))
        signals.append({"freq": low + random.uniform(0, BAND_WIDTH), "h0": h0_scale * h0, **orbit, **angles})
    return signals


def make_sfts(folder: Path, low: float, signal: dict[str, float], timestamps: list[Path], seed: int) -> None:
    """Have lalpulsar_Makefakedata_v5 write one band's noise and signal, unless it has done so."""
    if folder.exists():
        return
    unfinished = folder.with_suffix(".unfinished")
    make_fake_data(
        unfinished,
        TARGET,
        signal,
        IFOs=",".join(DETECTORS),
        sqrtSX=",".join([str(SQRT_SN)] * len(DETECTORS)),
        timestampsFiles=",".join(map(str, timestamps)),
        Tsft=_TSFT,
        fmin=low - _MARGIN,
        Band=BAND_WIDTH + 2 * _MARGIN,
        randSeed=seed,
    )
    unfinished.rename(folder)


def write_timestamps(folder: Path, days: float) -> list[Path]:
    """Give each detector its own locks and gaps."""
    paths = []
    for number, detector in enumerate(DETECTORS):
        times = locked_times(START, days * DAY, _TSFT, np.random.default_rng(number))
        paths.append(folder / f"{detector}.timestamps")
        paths[-1].write_text("".join(f"{time} 0\n" for time in times))
    return paths


def band_search(sfts: Path, low: float, segment: str) -> bwdask.Search:
    """The search of one band, which knows nothing of its signal."""
    return bwdask.Search(
        target=TARGET,
        data={"sfts": [sfts]},
        segments={"duration": segment},
        space={
            "freq": [low, low + BAND_WIDTH],
            "asini": [ASINI[0] - N_SIGMA * ASINI[1], ASINI[0] + N_SIGMA * ASINI[1]],
            "period": {"mean": PERIOD[0], "sigma": PERIOD[1]},
            "tasc": {"mean": TASC[0], "sigma": TASC[1]},
            "n_sigma": N_SIGMA,
        },
        bank={"max_mismatch": 0.3},
    )


def score(signals: list[dict[str, float]], posterior: xr.Dataset) -> str:
    """The table of bwdask's results beside the published ones, in Markdown."""
    medians = posterior[["freq", "asini", "tasc", "h0"]].median("draw")
    errors = []
    for signal in signals:
        matches = np.flatnonzero(np.abs(medians["freq"].values - signal["freq"]) < _MATCH)
        if matches.size:
            found = medians.isel(survivor=matches[0])
            errors.append([found[name].item() - signal[name] for name in ("freq", "asini", "tasc")])
            errors[-1].append(found["h0"].item() / signal["h0"] - 1)
    freq, asini, tasc, h0 = np.sqrt(np.mean(np.square(errors), axis=0)) if errors else [np.nan] * 4
    rows = {"bwdask": (f"{len(errors)} of {len(signals)}", f"{freq:.1e}", f"{asini:.1e}"), **PUBLISHED}
    lines = ["| Pipeline | Found | Error in frequency (Hz) | Error in asini (ls) |", "|---|---|---|---|"]
    lines += [f"| {name} | {' | '.join(cells)} |" for name, cells in rows.items()]
    n_false = posterior.sizes["survivor"] - len(errors)
    return "\n".join(
        [*lines, "", f"{n_false} other survivor(s). The rms errors of tasc and h0 are {tasc:.2g} s and {h0:.0%}."]
    )


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m workflows.challenge", description=__doc__)
    parser.add_argument("--signals", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1, help="chooses the signals and the noise")
    parser.add_argument("--quick", action="store_true", help="two louder signals in four days")
    parser.add_argument("--output", type=Path, help="default: output/challenge-SEED")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    folder = options.output or Path("output", f"challenge-{options.seed}{'-quick' * options.quick}")
    folder.mkdir(parents=True, exist_ok=True)

    bands = [50.0 + 5 * number for number in range(2 if options.quick else options.signals)]
    signals = hide_signals(bands, 10 if options.quick else 1, options.seed)
    (folder / "hidden.json").write_text(json.dumps(signals, indent=1))
    timestamps = write_timestamps(folder, 4 if options.quick else 365)
    sfts = [folder / "sfts" / f"{low:g}Hz" for low in bands]
    seeds = 1000 * options.seed + 10 * np.arange(len(bands))
    with ThreadPoolExecutor(options.workers) as threads:
        list(threads.map(make_sfts, sfts, bands, signals, [timestamps] * len(bands), seeds))

    segment = "2 d" if options.quick else "3 d"
    campaign = bwdask.Campaign(
        {path.name: band_search(path, low, segment) for path, low in zip(sfts, bands, strict=True)}
    )
    store = folder / "campaign"
    with Resources(workers=options.workers).connect(folder) as connection:
        bwdask.run(campaign, store, connection.client)
        bwdask.find_candidates(store, connection.client)
        posterior = bwdask.estimate(store, connection.client)
    print(score(signals, posterior))
    print(f"The report is {bwdask.write_report(store)}")


if __name__ == "__main__":
    main()
