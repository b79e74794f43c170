"""A wandering signal among lines, glitches and gaps in unequal detectors, from SFT files to the report."""

from pathlib import Path

import numpy as np
import xarray as xr

import bwdask
from bwdask.search.sections import Injection
from workflows.simulation.artefacts import line_forest, locked_times, sft_bins, write_sfts
from workflows.validation.settings import Settings
from workflows.validation.wandering import DAY, PERIOD, SQRT_SN, START, sco_x1

TSFT = 600
# The SFTs hold 79.5 to 80.7 Hz.
BINS = range(round(79.5 * TSFT), round(80.7 * TSFT))
# Each detector's noise, in units of SQRT_SN.
LEVELS = {"H1": 1.0, "L1": 1.4}
SIGNAL = {"freq": 80.0712, "asini": 1.8123, "period": PERIOD + 0.01, "tasc": 1078153690.0, "cosi": 0.4}


def _make_sfts(folder: Path, days: int) -> None:
    """Noise with gaps, a line every 70 mHz, and glitches in 2% of the SFTs."""
    for number, (detector, level) in enumerate(LEVELS.items()):
        random = np.random.default_rng(number + 10)
        times = locked_times(START, days * DAY, TSFT, random)
        lines = line_forest(79.93, 80.3, 0.07, random)
        data = sft_bins(times - START, BINS, TSFT, number, lines, glitches=0.02)
        write_sfts(folder / f"{detector}.sft", detector, times, BINS, TSFT, data * level * SQRT_SN * np.sqrt(TSFT / 2))


def _make_search(settings: Settings) -> bwdask.Search:
    """A tracked search of those SFTs, with a weak signal that wanders as fast as the search allows."""
    days = 24 if settings.quick else 120
    max_fdot = 2e-11 if settings.quick else 5e-12
    h0 = 1.7e-25 if settings.quick else 8e-26
    folder = settings.folder / "sfts"
    if not folder.exists():
        _make_sfts(folder, days)
    return sco_x1(
        days,
        (80.05, 80.1) if settings.quick else (80, 80.2),
        TSFT,
        data={"simulate": None, "sfts": [folder]},
        segments={"duration": "2 d" if settings.quick else "4 d"},
        space={"asini": [1.78, 1.85]},
        bank={"max_mismatch": 0.4},
        wandering={"max_fdot": max_fdot},
        injection=[SIGNAL | {"h0": h0, "max_fdot": max_fdot}],
    )


def track_error(store: Path, signal: Injection, candidate: xr.Dataset) -> float:
    """The rms distance of a candidate's track from a signal's frequency, in units of 1 / a segment's length."""
    segments = bwdask.open_results(store, "segments")
    times = (segments.start + segments.end).values / 2 - bwdask.open_results(store).attrs["ref_time"]
    truth = signal.freq + signal.spin(float(np.abs(times).max())).offset(times)
    error = np.sqrt(np.mean((candidate.track.values - truth) ** 2))
    return float(error * np.max(segments.end.values - segments.start.values))


def among_lines(settings: Settings) -> dict[str, tuple[list[float], float, bool]]:
    """Search with each defence against lines: cleaning, and the line-robust statistic.

    For each that leaves a survivor, returns the survivors' frequencies, the error of the first one's track, and whether
    that survivor passes the follow-up.
    """
    plain = _make_search(settings)
    searches = {"cleaned": plain.replace(data={"clean": True})}
    if not settings.quick:
        searches["log10BSGL"] = plain.replace(toplist={"rank_by": "log10BSGL"})
    rows = []
    results = {}
    for name, search in searches.items():
        store = settings.folder / f"{name}.zarr"
        bwdask.run(search, store, settings.client)
        candidates = bwdask.find_candidates(store, settings.client)
        followed = bwdask.follow_up(store, settings.client)
        bwdask.upper_limits(store, settings.client, injections=0)
        bwdask.write_report(store)

        survivors = candidates.isel(candidate=candidates.veto.values == "")
        row = [name, candidates.sizes["candidate"], survivors.sizes["candidate"]]
        if not survivors.sizes["candidate"]:
            rows.append([*row, "", "", ""])
            continue
        first = survivors.isel(candidate=0)
        error = track_error(store, search.injection[0], first)
        passes = bool(followed.grows[0])
        results[name] = (survivors.freq.values.tolist(), error, passes)
        rows.append([*row, f"{first.track2F.item():.0f}", f"{error:.2f}", "passes" if passes else "fails"])
    header = ["Search", "Candidates", "Survivors", "track2F", "Track's error (1 / segment)", "Follow-up"]
    settings.table("among-lines", header, rows)
    return results
