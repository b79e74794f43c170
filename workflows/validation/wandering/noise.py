"""Tracked searches of pure noise: their false-alarm probabilities, and their cost against the plan."""

from dataclasses import replace

import numpy as np
from scipy.stats import kstest

import bwdask
from bwdask.candidates.noise import measure_noise
from bwdask.forecast.cost import estimate_cost
from bwdask.job import prepare
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, sco_x1


def _search(days: int, length: int, max_fdot: float, mismatch: float, freq: float, **tables: dict) -> bwdask.Search:
    setup = {"segments": {"duration": length * DAY}, "bank": {"max_mismatch": mismatch}}
    tsft = 900 if freq < 42 else 600 if freq < 90 else 240
    return sco_x1(days, (freq, freq), tsft, wandering={"max_fdot": max_fdot}, **setup).replace(**tables)


def false_alarms(settings: Settings) -> list[float]:
    """Each band's loudest should have a uniformly distributed probability. Returns the tests' p-values.

    The first is for the theory as it stands, and the second for the odd bands with the trials fitted to the even ones.
    """
    setups = {
        "12 × 2 d, mismatch 0.5": ((24, 2, 2e-11, 0.5, 80), 0.01, 40 if settings.quick else 300, 0.1),
        "40 × 1 d in blocks of 4, mismatch 0.2": ((40, 1, 8e-12, 0.2, 60), 0.01, 200, 0.05),
        "36 × 10 d, mismatch 0.8": ((360, 10, 1e-12, 0.8, 40), 0.002, 100, 0.1),
    }
    rows, values = [], []
    for number, (name, (setup, width, count, asini)) in enumerate(list(setups.items())[: 1 if settings.quick else 3]):
        space = {"freq": [setup[-1], setup[-1] + width * count], "asini": [2, 2 + asini]}
        search = _search(*setup, space=space, toplist={"band_width": width, "size": 10})
        bwdask.run(search, store := settings.folder / f"noise-{number}.zarr", settings.client)
        noise = replace(measure_noise(store), trials_factor=1.0)
        peaks = noise.expected_peaks(noise.loudest, slice(None))
        factor = np.log(2) / np.median(peaks[::2])
        chances = [-np.expm1(-peaks), -np.expm1(-factor * peaks[1::2])]
        values += (tests := [kstest(one, "uniform").pvalue for one in chances])
        figures = [f"{np.mean(one < 0.1):.0%}; {test:.2g}" for one, test in zip(chances, tests, strict=True)]
        rows.append([name, count, int(noise.disturbed.sum()), figures[0], f"{factor:.2f}", figures[1]])
    header = ["Search", "Bands", "Flagged", "Theory: below 0.1; p", "Trials fitted to even bands", "Odd bands"]
    settings.table("false-alarms", header, rows)
    return values


def costs(settings: Settings) -> None:
    """The plan over the real count and time. Calibrate first, and keep the machine otherwise idle."""
    scale = 0.05 if settings.quick else 1
    searches = {
        "36 × 10 d, 0.8, 200 Hz": ((360 if scale == 1 else 30, 10, 1e-12, 0.8, 200), 0.02, "sum2F"),
        "60 × 2 d in blocks, 0.25, 60 Hz": ((120, 2, 3e-12, 0.25, 60), 1.5, "sum2F"),
        "20 × 3 d, 1.7, 400 Hz, log10BSGL": ((60, 3, 1e-11, 1.7, 400), 0.3, "log10BSGL"),
    }
    rows = []
    for number, (name, (setup, asini, rank_by)) in enumerate(searches.items()):
        space = {"freq": [setup[-1], setup[-1] + 0.05 * scale], "asini": [1.7, 1.7 + asini * scale]}
        search = _search(*setup, space=space, toplist={"rank_by": rank_by})
        cost, store = estimate_cost(prepare(search)), settings.folder / f"cost-{number}.zarr"
        real = bwdask.run(search, store, settings.client).n_templates
        seconds = bwdask.open_results(store, "tiles").seconds.sum().item()
        ratios = f"{cost.n_templates / real:.3f}", f"{cost.band_seconds['fast'].sum() / seconds:.2f}"
        rows.append([name, f"{real:.3g}", ratios[0], round(seconds), ratios[1]])
    settings.table("costs", ["Search", "Templates", "Forecast / real", "Core-seconds", "Forecast / real"], rows)
