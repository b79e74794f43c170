"""Tracked searches of pure noise: their false-alarm probabilities, and their cost against the plan."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import kstest

import bwdask
from bwdask.candidates.noise import measure_noise
from bwdask.forecast.cost import estimate_cost
from bwdask.job import prepare
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, sco_x1


class Setup(NamedTuple):
    """A tracked search of simulated noise, from `freq` Hz upwards."""

    days: int
    segment_days: int
    max_fdot: float
    max_mismatch: float
    freq: float

    def search(self, width: float, asini: list[float], toplist: dict) -> bwdask.Search:
        """The search of `width` Hz and the range `asini`, with these keys in its table `toplist`."""
        # The SFTs are nearly as long as Sco X-1's orbit allows at this frequency.
        if self.freq < 42:
            tsft = 900
        elif self.freq < 90:
            tsft = 600
        else:
            tsft = 240
        return sco_x1(
            self.days,
            (self.freq, self.freq + width),
            tsft,
            segments={"duration": self.segment_days * DAY},
            space={"asini": asini},
            wandering={"max_fdot": self.max_fdot},
            bank={"max_mismatch": self.max_mismatch},
            toplist=toplist,
        )


def _many_bands(setup: Setup, n_bands: int, band_width: float, asini_width: float) -> bwdask.Search:
    return setup.search(band_width * n_bands, [2, 2 + asini_width], {"band_width": band_width, "size": 10})


def _uniformity(probabilities: NDArray) -> tuple[float, str]:
    """The p-value of a Kolmogorov-Smirnov test of uniformity; and a table's cell, with the share below 0.1 too."""
    p_value = kstest(probabilities, "uniform").pvalue
    return p_value, f"{np.mean(probabilities < 0.1):.0%}; {p_value:.2g}"


def false_alarms(settings: Settings) -> list[float]:
    """Test that the false-alarm probability of each band's loudest value is uniformly distributed.

    Returns two p-values for each search. The first is for the theoretical number of trials. The second is for the odd
    bands, with the number of trials fitted to the even bands.
    """
    n_bands = 40 if settings.quick else 300
    searches = {"12 × 2 d, mismatch 0.5": _many_bands(Setup(24, 2, 2e-11, 0.5, 80), n_bands, 0.01, 0.1)}
    if not settings.quick:
        searches["40 × 1 d in blocks of 4, mismatch 0.2"] = _many_bands(Setup(40, 1, 8e-12, 0.2, 60), 200, 0.01, 0.05)
        searches["36 × 10 d, mismatch 0.8"] = _many_bands(Setup(360, 10, 1e-12, 0.8, 40), 100, 0.002, 0.1)
    rows = []
    p_values = []
    for number, (name, search) in enumerate(searches.items()):
        store = settings.folder / f"noise-{number}.zarr"
        bwdask.run(search, store, settings.client)
        noise = replace(measure_noise(store), trials_factor=1.0)
        # For each band, the expected number of noise peaks above its loudest value. Its median should be ln 2.
        expected = noise.expected_peaks(noise.loudest, slice(None))
        factor = np.log(2) / np.median(expected[::2])
        theory_p, theory_cell = _uniformity(-np.expm1(-expected))
        fitted_p, fitted_cell = _uniformity(-np.expm1(-factor * expected[1::2]))
        p_values += [theory_p, fitted_p]
        rows.append([name, expected.size, int(noise.disturbed.sum()), theory_cell, f"{factor:.2f}", fitted_cell])
    header = ["Search", "Bands", "Flagged", "Theory: below 0.1; p", "Trials fitted to even bands", "Odd bands"]
    settings.table("false-alarms", header, rows)
    return p_values


def costs(settings: Settings) -> None:
    """Compare the plan with the real count and time. Calibrate first, and keep the machine otherwise idle."""
    scale = 0.05 if settings.quick else 1
    # Each search's setup, the width of its range of asini, and the statistic that it ranks by.
    cases = {
        "36 × 10 d, 0.8, 200 Hz": (Setup(30 if settings.quick else 360, 10, 1e-12, 0.8, 200), 0.02, "sum2F"),
        "60 × 2 d in blocks, 0.25, 60 Hz": (Setup(120, 2, 3e-12, 0.25, 60), 1.5, "sum2F"),
        "20 × 3 d, 1.7, 400 Hz, log10BSGL": (Setup(60, 3, 1e-11, 1.7, 400), 0.3, "log10BSGL"),
    }
    rows = []
    for number, (name, (setup, asini_width, rank_by)) in enumerate(cases.items()):
        search = setup.search(0.05 * scale, [1.7, 1.7 + asini_width * scale], {"rank_by": rank_by})
        forecast = estimate_cost(prepare(search))
        store = settings.folder / f"cost-{number}.zarr"
        n_templates = bwdask.run(search, store, settings.client).n_templates
        seconds = bwdask.open_results(store, "tiles").seconds.sum().item()
        count_ratio = forecast.n_templates / n_templates
        time_ratio = forecast.band_seconds["fast"].sum() / seconds
        rows.append([name, f"{n_templates:.3g}", f"{count_ratio:.3f}", round(seconds), f"{time_ratio:.2f}"])
    settings.table("costs", ["Search", "Templates", "Forecast / real", "Core-seconds", "Forecast / real"], rows)
