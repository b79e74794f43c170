"""Checks of the steps after a search, and of the forecasts."""

from pathlib import Path

import numpy as np
from scipy.stats import kstest

import bwdask
from bwdask.candidates.detection import recover
from bwdask.candidates.noise import measure_noise
from bwdask.candidates.vetoes import BandVetoes
from bwdask.engines.fast.points import segment_sensitivities
from bwdask.forecast.cost import estimate_cost
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, with_signal
from workflows.validation import full_analysis
from workflows.validation.paper import paper_search, with_simulation
from workflows.validation.settings import Settings, run_parts

# The first seed of the signals that check a limit.
_FRESH_SEED = 1000


def _month_search(settings: Settings) -> tuple[Job, Path]:
    """Run the search of `full_analysis`, unless it has been run. Returns its job and its store."""
    search = full_analysis.make_search(settings.folder)
    store = settings.folder / "analysis.zarr"
    bwdask.run(search, store, settings.client)
    return prepare(search), store


def _score_and_veto(job: Job, band: int, h0: float, seed: int, threshold: float = -np.inf) -> tuple[float, bool]:
    """Inject a random signal. Returns its sum2F, and whether a veto would reject it beside a disturbed band."""
    signal = draw_signal(job.search, np.random.default_rng(seed), h0, job.tiling.band(band))
    data = with_signal(job.band_data(band), signal)
    recovery = recover(job, data, signal)
    band_vetoes = BandVetoes(job.dataset.detectors, threshold, near_disturbance=True)
    failed = band_vetoes.failed(recovery.values, segment_sensitivities(data), recovery.cleaned)
    return recovery.entry["score"], bool(failed)


def vetoes(settings: Settings) -> tuple[int, int]:
    """Inject weak signals in quiet bands. Returns how many are outliers, and how many of those are vetoed."""
    job, store = _month_search(settings)
    thresholds = measure_noise(store).level(0.05, whole_search=True)
    n_injections = 24 if settings.quick else 360
    bands = np.resize([0, 2, 5], n_injections).tolist()
    amplitudes = np.geomspace(6e-26, 2e-25, n_injections)
    cases = [(band, amplitudes[seed], seed, thresholds[band]) for seed, band in enumerate(bands)]
    scores, is_vetoed = zip(*settings.compute(_score_and_veto, job, cases), strict=True)

    is_outlier = np.array(scores) >= thresholds[bands]
    n_outliers = int(is_outlier.sum())
    n_vetoed = int(np.sum(is_outlier & np.array(is_vetoed)))
    settings.table("vetoes", ["Injections", "Detectable", "Of those, vetoed"], [[n_injections, n_outliers, n_vetoed]])
    return n_outliers, n_vetoed


def limits(settings: Settings) -> tuple[float, float]:
    """Set the first band's 90% limit by injection, and inject fresh signals at that amplitude.

    Returns the limit over the analytic one, and the share of the fresh signals that are found.
    """
    job, store = _month_search(settings)
    n_injections = 60 if settings.quick else 200
    all_bands = bwdask.upper_limits(store, settings.client, confidence=0.9, injections=n_injections, every=99)
    band = all_bands.isel(band=0)
    h0 = band.h0.item()
    analytic = band.h0_analytic.item()

    cases = [(0, h0, _FRESH_SEED + number) for number in range(n_injections)]
    outcomes = settings.compute(_score_and_veto, job, cases)
    share_found = np.mean([score > band.loudest.item() for score, _ in outcomes])
    row = [n_injections, f"{h0:.3g} ± {band.h0_error.item():.1g}", f"{analytic:.3g}", f"{share_found:.1%}"]
    settings.table("limits", ["Injections", "h0 at 90%", "Analytic", "Fresh signals found at that h0"], [row])
    return h0 / analytic, share_found


def _rank(job: Job, h0: float, seed: int) -> float:
    """Inject a random signal in the first band. Returns the statistic that it is ranked by."""
    signal = draw_signal(job.search, np.random.default_rng(seed), h0)
    return recover(job, with_signal(job.band_data(0), signal), signal).entry["rank"]


def robust_limits(settings: Settings) -> None:
    """The check of `limits`, for a search ranked by log10BSGL in which L1 has three times H1's noise."""
    search = paper_search("P3", 4 if settings.quick else 16, 1, 0.2)
    search = with_simulation(search, tsft=480, sqrt_sn={"H1": 1e-23, "L1": 3e-23})
    space = {"freq": [100, 100.05], "asini": [1.8, 2.2], "period": 68023.86, "tasc": [1178556100, 1178556500]}
    search = search.replace(space=space, toplist={"rank_by": "log10BSGL"})
    store = settings.folder / "robust.zarr"
    loudest = bwdask.run(search, store, settings.client).log10BSGL[0].item()
    n_injections = 20 if settings.quick else 150
    band = bwdask.upper_limits(store, settings.client, confidence=0.9, injections=n_injections).isel(band=0)

    cases = [(band.h0.item(), _FRESH_SEED + number) for number in range(n_injections)]
    ranks = settings.compute(_rank, prepare(search), cases)
    share_found = np.mean([rank > loudest for rank in ranks])
    amplitudes = [f"{band[name].item():.3g}" for name in ("h0", "h0_error", "h0_analytic")]
    header = ["Injections", "h0 at 90%", "Error", "Analytic", "Fresh signals found"]
    settings.table("robust-limits", header, [[n_injections, *amplitudes, f"{share_found:.1%}"]])


def false_alarms(settings: Settings) -> float:
    """Test that the false-alarm probability of a band's loudest noise is uniform. Returns the test's p-value."""
    search = with_simulation(paper_search("P3", 10, 1, 0.1), duty_cycle=0.75, tsft=600)
    search = search.replace(
        space={"freq": [100, 100.6 if settings.quick else 103], "asini": [1.8, 1.82], "tasc": [1178556200, 1178556300]},
        toplist={"band_width": 0.01, "size": 10},
    )
    store = settings.folder / "noise.zarr"
    bwdask.run(search, store, settings.client)
    noise = measure_noise(store)
    probabilities = noise.false_alarm(noise.loudest, slice(None))
    p_value = kstest(probabilities, "uniform").pvalue
    columns = {
        "Bands": probabilities.size,
        "Flagged": int(noise.disturbed.sum()),
        "Below 0.1": f"{np.mean(probabilities < 0.1):.1%}",
        "Kolmogorov–Smirnov p": f"{p_value:.2f}",
        "Trials, measured / theory": f"{noise.trials_factor:.2f}",
    }
    settings.table("false-alarms", list(columns), [list(columns.values())])
    return p_value


def _forecast_searches(quick: bool) -> list[tuple[str, str, bwdask.Search]]:
    """The name, the engine and the search of each run. Unless they are `quick`, each takes a minute or two."""
    scale = 0.02 if quick else 1
    days = 12 if quick else 180
    fine = paper_search("P3", days, 1, 0.031)
    fine = fine.replace(space={"freq": [150, 150 + 0.1 * scale], "asini": [2, 2 + 0.05 * scale]})

    coarse = paper_search("P3", 12, 5, 0.8)
    coarse = coarse.replace(space={"freq": [40, 40 + 0.15 * scale], "asini": [2, 2 + scale], "period": 68023.86})

    wide_orbit = {"asini": [12.5, 13.5], "period": [850170, 850180], "tasc": [1178555229, 1178557229]}
    cygnus = with_simulation(paper_search("P3", 30, 1, 0.1), duty_cycle=0.7)
    cygnus = cygnus.replace(space=wide_orbit | {"freq": [300, 300 + 0.1 * scale]}, toplist={"rank_by": "log10BSGL"})

    few_orbits = {"asini": [2, 2 + 0.06 * scale], "tasc": [1178556200, 1178556230]}
    small = paper_search("P3", 10, 1, 0.3).replace(space=few_orbits | {"freq": [100, 100.05]})
    return [
        (f"{days} × 1 d, 0.031, 4D, 150 Hz", "fast", fine),
        ("12 × 5 d, 0.8, 3D, 40 Hz", "fast", coarse),
        ("Cyg X-2, 30 × 1 d with gaps, 0.1, 300 Hz, log10BSGL", "fast", cygnus),
        ("10 × 1 d, 0.3, 3D, 100 Hz", "lal", small),
    ]


def forecasts(settings: Settings) -> list[float]:
    """Compare the plan with real runs. Returns each forecast number of templates over the real number.

    For the times to mean anything, calibrate first, and keep the machine otherwise idle.
    """
    rows = []
    count_ratios = []
    for number, (name, engine, search) in enumerate(_forecast_searches(settings.quick)):
        forecast = estimate_cost(prepare(search))
        store = settings.folder / f"forecast-{number}.zarr"
        n_templates = bwdask.run(search, store, settings.client, engine=engine).n_templates
        seconds = bwdask.open_results(store, "tiles").seconds.sum().item()
        count_ratio = forecast.n_templates / n_templates
        time_ratio = forecast.band_seconds[engine].sum() / seconds
        count_ratios.append(count_ratio)
        rows.append([name, engine, f"{n_templates:.3g}", f"{count_ratio:.3f}", round(seconds), f"{time_ratio:.2f}"])
    header = ["Search", "Engine", "Templates", "Forecast / real", "Core-seconds", "Forecast / real"]
    settings.table("forecasts", header, rows)
    return count_ratios


if __name__ == "__main__":
    parts = (vetoes, limits, robust_limits, false_alarms, forecasts)
    run_parts("analysis_checks", {part.__name__: part for part in parts})
