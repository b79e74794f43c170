"""A wandering signal among lines, glitches and gaps in unequal detectors, from SFT files to the report."""

from pathlib import Path

import numpy as np
import xarray as xr

import bwdask
from bwdask.search.sections import Injection
from workflows.simulation.artefacts import line_forest, locked_times, sft_bins, write_sfts
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, PERIOD, SQRT_SN, START, sco_x1

TSFT, LOW, HIGH = 600, 79.5, 80.7
SIGNAL = {"freq": 80.0712, "asini": 1.8123, "period": PERIOD + 0.01, "tasc": 1078153690.0, "cosi": 0.4}


def _make_sfts(folder: Path, days: int) -> None:
    bins = range(round(LOW * TSFT), round(HIGH * TSFT))
    for number, (detector, level) in enumerate({"H1": 1.0, "L1": 1.4}.items()):
        random = np.random.default_rng(number + 10)
        times, lines = locked_times(START, days * DAY, TSFT, random), line_forest(79.93, 80.3, 0.07, random)
        data = sft_bins(times - START, bins, TSFT, number, lines, glitches=0.02)
        write_sfts(folder / f"{detector}.sft", detector, times, bins, TSFT, data * level * SQRT_SN * np.sqrt(TSFT / 2))


def track_error(store: Path, signal: Injection, candidate: xr.Dataset) -> float:
    """The rms distance of a candidate's track from a signal's frequency, in units of 1 / a segment's length."""
    segments = bwdask.open_results(store, "segments")
    times = (segments.start + segments.end).values / 2 - bwdask.open_results(store).attrs["ref_time"]
    truth = signal.freq + signal.spin(float(np.abs(times).max())).offset(times)
    error = np.sqrt(np.mean((candidate.track.values - truth) ** 2))
    return float(error * np.max(segments.end.values - segments.start.values))


def among_lines(settings: Settings) -> dict[str, tuple[list[float], float, bool]]:
    """For each way to cope with lines: the survivors' frequencies, and the first one's track error and follow-up."""
    days, length, max_fdot, h0 = (24, 2, 2e-11, 1.7e-25) if settings.quick else (120, 4, 5e-12, 8e-26)
    if not (folder := settings.folder / "sfts").exists():
        _make_sfts(folder, days)
    search = sco_x1(
        days,
        (80.05, 80.1) if settings.quick else (80, 80.2),
        TSFT,
        data={"simulate": None, "sfts": [folder]},
        segments={"duration": length * DAY},
        bank={"max_mismatch": 0.4},
        wandering={"max_fdot": max_fdot},
    ).replace(space={"asini": [1.78, 1.85]}, injection=[SIGNAL | {"h0": h0, "max_fdot": max_fdot}])
    ways = {"cleaned": {"data": {"clean": True}}, "log10BSGL": {"toplist": {"rank_by": "log10BSGL"}}}
    rows, results = [], {}
    for name, tables in list(ways.items())[: 1 if settings.quick else None]:
        bwdask.run(search.replace(**tables), store := settings.folder / f"{name}.zarr", settings.client)
        found = bwdask.find_candidates(store, settings.client)
        survivors, followed = found.isel(candidate=found.veto.values == ""), bwdask.follow_up(store, settings.client)
        bwdask.upper_limits(store, settings.client, injections=0)
        bwdask.write_report(store)
        if not survivors.sizes["candidate"]:
            rows.append([name, found.sizes["candidate"], 0, "", "", ""])
            continue
        first = survivors.isel(candidate=0)
        error, grows = track_error(store, search.injection[0], first), bool(followed.grows[0])
        results[name] = survivors.freq.values.tolist(), error, grows
        counts = found.sizes["candidate"], survivors.sizes["candidate"]
        rows.append([name, *counts, f"{first.track2F.item():.0f}", f"{error:.2f}", "passes" if grows else "fails"])
    header = ["Search", "Candidates", "Survivors", "track2F", "Track's error (1 / segment)", "Follow-up"]
    settings.table("among-lines", header, rows)
    return results
