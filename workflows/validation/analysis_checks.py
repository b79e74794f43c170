"""Checks of the steps after a search, and of the forecasts."""

import numpy as np
from scipy.stats import kstest

import bwdask
from bwdask.candidates.detection import recover
from bwdask.candidates.noise import measure_noise
from bwdask.candidates.vetoes import BandVetoes
from bwdask.cluster.backlog import Task
from bwdask.cluster.launch import Connection
from bwdask.cluster.pool import pool_on
from bwdask.engines.fast.points import segment_sensitivities
from bwdask.forecast.cost import estimate_cost
from bwdask.job import Job, prepare
from bwdask.tasks.injections import draw_signal, with_signal
from workflows.validation import full_analysis
from workflows.validation.paper import paper_search
from workflows.validation.settings import Settings, run_parts


def _analysis(settings: Settings) -> tuple[Job, np.ndarray]:
    """The search of `full_analysis`, and each band's threshold for candidates."""
    search = full_analysis.make_search(settings.folder)
    bwdask.run(search, settings.folder / "analysis.zarr", settings.client)
    return prepare(search), measure_noise(settings.folder / "analysis.zarr").level(0.05, whole_search=True)


def _recover(job: Job, band: int, h0: float, trial: int, threshold: float = -np.inf) -> tuple[float, bool]:
    """A random signal's sum2F, and whether a veto marks it, as if beside a disturbed band."""
    signal = draw_signal(job.search, np.random.default_rng(trial), h0, job.tiling.band(band))
    data = with_signal(job.band_data(band), signal)
    found, sensitivities = recover(job, data, signal), segment_sensitivities(data)
    reasons = BandVetoes(job.dataset.detectors, threshold, True).failed(found.values, sensitivities, found.cleaned)
    return found.entry["score"], bool(reasons)


def vetoes(settings: Settings) -> tuple[int, int]:
    """Signals from the threshold up, in the quiet bands of the real-looking data: how many do the vetoes lose?"""
    job, thresholds = _analysis(settings)
    trials, bands = 24 if settings.quick else 360, (0, 2, 5)
    amplitudes = np.geomspace(6e-26, 2e-25, trials)
    tasks = [[Task(i, _recover, (bands[i % 3], amplitudes[i], i, thresholds[bands[i % 3]]))] for i in range(trials)]
    with pool_on(Connection(settings.client), job) as pool:
        lost = [vetoed for i, (sum2f, vetoed) in pool.map(tasks) if sum2f >= thresholds[bands[i % 3]]]
    settings.table("vetoes", ["Injections", "Detectable", "Of those, vetoed"], [[trials, len(lost), sum(lost)]])
    return len(lost), sum(lost)


def limits(settings: Settings) -> tuple[float, float]:
    """One band's limit from injections over the analytic one, and the share of fresh signals found at that limit."""
    (job, _), store, trials = _analysis(settings), settings.folder / "analysis.zarr", 60 if settings.quick else 200
    band = bwdask.upper_limits(store, settings.client, confidence=0.9, injections=trials, every=99).isel(band=0)
    tasks = [[Task(i, _recover, (0, band.h0.item(), 1000 + i))] for i in range(trials)]
    with pool_on(Connection(settings.client), job) as pool:
        found = np.mean([sum2f > band.loudest.item() for _, (sum2f, _) in pool.map(tasks)])
    ratio = (band.h0 / band.h0_analytic).item()
    row = [
        trials,
        f"{band.h0.item():.3g} ± {band.h0_error.item():.1g}",
        f"{band.h0_analytic.item():.3g}",
        f"{found:.1%}",
    ]
    settings.table("limits", ["Injections", "h0 at 90%", "Analytic", "Fresh signals found at that h0"], [row])
    return ratio, found


def robust_limits(settings: Settings) -> None:
    """Limits where L1 has three times H1's noise, and the share of fresh signals that then outrank the loudest."""
    base, trials = paper_search("P3", 4 if settings.quick else 16, 1, 0.2), 20 if settings.quick else 150
    simulate = base.to_dict()["data"]["simulate"] | {"tsft": 480, "sqrt_sn": {"H1": 1e-23, "L1": 3e-23}}
    space = {"freq": [100, 100.05], "asini": [1.8, 2.2], "period": 68023.86, "tasc": [1178556100, 1178556500]}
    search = base.replace(data={"simulate": simulate}, space=space, toplist={"rank_by": "log10BSGL"})
    loudest = bwdask.run(search, store := settings.folder / "robust.zarr", settings.client).log10BSGL[0].item()
    band = bwdask.upper_limits(store, settings.client, confidence=0.9, injections=trials).isel(band=0)
    with pool_on(Connection(settings.client), prepare(search)) as pool:
        ranks = dict(pool.map([Task(i, _rank, (band.h0.item(), 1000 + i))] for i in range(trials))).values()
    found = np.mean([rank > loudest for rank in ranks])
    rows = [[trials, *(f"{band[name].item():.3g}" for name in ("h0", "h0_error", "h0_analytic")), f"{found:.1%}"]]
    settings.table("robust-limits", ["Injections", "h0 at 90%", "Error", "Analytic", "Fresh signals found"], rows)


def _rank(job: Job, h0: float, trial: int) -> float:
    signal = draw_signal(job.search, np.random.default_rng(trial), h0)
    return recover(job, with_signal(job.band_data(0), signal), signal).entry["rank"]


def false_alarms(settings: Settings) -> float:
    """In pure noise, each band's loudest value should have a uniformly distributed false-alarm probability."""
    base = paper_search("P3", 10, 1, 0.1)
    search = base.replace(
        data={"simulate": base.to_dict()["data"]["simulate"] | {"duty_cycle": 0.75, "tsft": 600}},
        space={"freq": [100, 100.6 if settings.quick else 103], "asini": [1.8, 1.82], "tasc": [1178556200, 1178556300]},
        toplist={"band_width": 0.01, "size": 10},
    )
    bwdask.run(search, settings.folder / "noise.zarr", settings.client)
    noise = measure_noise(settings.folder / "noise.zarr")
    chances = noise.false_alarm(noise.loudest, slice(None))
    test = kstest(chances, "uniform")
    row = [
        chances.size,
        int(noise.disturbed.sum()),
        f"{np.mean(chances < 0.1):.1%}",
        f"{test.pvalue:.2f}",
        f"{noise.trials_factor:.2f}",
    ]
    settings.table(
        "false-alarms", ["Bands", "Flagged", "Below 0.1", "Kolmogorov–Smirnov p", "Trials, measured / theory"], [row]
    )
    return test.pvalue


def _forecast_searches(scale: float) -> dict[tuple[str, str], bwdask.Search]:
    """By name and engine. At a scale of 1 each takes a minute or two."""
    cygnus = {"asini": [12.5, 13.5], "period": [850170, 850180], "tasc": [1178555229, 1178557229]}
    days, gappy = 180 if scale == 1 else 12, paper_search("P3", 30, 1, 0.1)
    gappy = gappy.replace(data={"simulate": gappy.to_dict()["data"]["simulate"] | {"duty_cycle": 0.7}})
    return {
        (f"{days} × 1 d, 0.031, 4D, 150 Hz", "fast"): paper_search("P3", days, 1, 0.031).replace(
            space={"freq": [150, 150 + 0.1 * scale], "asini": [2, 2 + 0.05 * scale]}
        ),
        ("12 × 5 d, 0.8, 3D, 40 Hz", "fast"): paper_search("P3", 12, 5, 0.8).replace(
            space={"freq": [40, 40 + 0.15 * scale], "asini": [2, 2 + scale], "period": 68023.86}
        ),
        ("Cyg X-2, 30 × 1 d with gaps, 0.1, 300 Hz, log10BSGL", "fast"): gappy.replace(
            space=cygnus | {"freq": [300, 300 + 0.1 * scale]}, toplist={"rank_by": "log10BSGL"}
        ),
        ("10 × 1 d, 0.3, 3D, 100 Hz", "lal"): paper_search("P3", 10, 1, 0.3).replace(
            space={"freq": [100, 100.05], "asini": [2, 2 + 0.06 * scale], "tasc": [1178556200, 1178556230]}
        ),
    }


def forecasts(settings: Settings) -> list[float]:
    """Forecast over real count, which is returned, and time. Calibrate first, and keep the machine otherwise idle."""
    rows, counts = [], []
    for number, ((name, engine), search) in enumerate(_forecast_searches(0.02 if settings.quick else 1).items()):
        cost, store = estimate_cost(prepare(search)), settings.folder / f"forecast-{number}.zarr"
        real = bwdask.run(search, store, settings.client, engine=engine).n_templates
        seconds = bwdask.open_results(store, "tiles").seconds.sum().item()
        forecast = cost.band_seconds[engine].sum()
        counts.append(cost.n_templates / real)
        rows.append([name, engine, f"{real:.3g}", f"{counts[-1]:.3f}", round(seconds), f"{forecast / seconds:.2f}"])
    header = ["Search", "Engine", "Templates", "Forecast / real", "Core-seconds", "Forecast / real"]
    settings.table("forecasts", header, rows)
    return counts


if __name__ == "__main__":
    run_parts(
        "analysis_checks", {part.__name__: part for part in (vetoes, limits, robust_limits, false_alarms, forecasts)}
    )
