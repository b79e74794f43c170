"""The screened engine against the first release's, which gave every template its value, on 1e12 templates.

Usage, in a git checkout: python -m workflows.validation.screening_at_scale [--quick]. It takes about half a core-hour.
"""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

import bwdask
from workflows.simulation.artefacts import DAY, Line, locked_times, sft_bins, write_sfts
from workflows.validation.release import released_command
from workflows.validation.settings import Settings, run_parts

START, TSFT, LOUDEST = 1238166018, 240, 100
LEVELS = {"H1": 4e-24, "L1": 6e-24}
LINES = {"H1": [Line(300.31, 0.4)], "L1": [Line(300.77, 5.0, swing=2e-3)]}
# Frequency and h0: from one that barely shows to one of a thousand sigma.
SIGNALS = ((300.012, 9e-26), (300.135, 1.2e-25), (300.521, 2e-25), (300.949, 2e-24))
_PARAMETERS = ("freq", "asini", "period", "tasc")


def make_searches(folder: Path, quick: bool) -> dict[str, bwdask.Search]:
    """A month with gaps, unequal detectors, glitches, two lines and four signals."""
    days, bins, random = 4 if quick else 30, range(299 * TSFT, 302 * TSFT), np.random.default_rng(14)
    for seed, (detector, level) in enumerate(LEVELS.items()):
        times = locked_times(START, days * DAY, TSFT, random)
        if not (path := folder / "sfts" / f"{detector}.sft").exists():
            data = sft_bins(times - START, bins, TSFT, seed, LINES[detector], glitches=0.002)
            write_sfts(path, detector, times, bins, TSFT, data * level * np.sqrt(TSFT / 2))
    tasc = START + days * DAY / 2
    orbits = random.uniform([2.0, 68023.86, tasc - 90], [2.55, 68023.94, tasc + 90], (len(SIGNALS), 3)).tolist()
    fine = bwdask.Search(
        target={"ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"sfts": [folder.absolute() / "sfts"]},
        segments={"duration": "1 d", "start": START},
        space={
            "freq": [300.0, 300.01 if quick else 301.0],
            "asini": [2.0, 2.02 if quick else 2.55],
            "period": [68023.86, 68023.94],
            "tasc": [tasc - 100, tasc + 100],
        },
        bank={"max_mismatch": 0.031},
        injection=[
            dict(zip(_PARAMETERS, (freq, *orbit), strict=True), h0=h0, cosi=0.5)
            for (freq, h0), orbit in zip(SIGNALS, orbits, strict=True)
        ],
    )
    longer = fine.replace(segments={"duration": "2 d" if quick else "3 d"}, bank={"max_mismatch": 0.1})
    return {
        "1 d, mismatch 0.031": fine,
        "3 d, mismatch 0.1": longer.replace(space={"freq": [300.1, 300.11 if quick else 300.6]}),
    }


def run_released(search: bwdask.Search, store: Path, workers: int) -> None:
    (path := store.with_suffix(".toml")).unlink(missing_ok=True)
    search.to_file(path)
    released_command(store.parent / "release", "run", path, f"--store={store}", f"--workers={workers}")


def band_values(store: Path) -> list[dict[tuple, float]]:
    """For each band, sum2F by template, loudest first."""
    bands = bwdask.open_results(store, "bands")
    # Two versions can differ in the last bit of a template's asini.
    templates = np.stack([bands[name].values for name in _PARAMETERS], axis=-1).round(10)
    return [
        dict(zip(map(tuple, keys), values, strict=True))
        for keys, values in zip(templates, bands["sum2F"].values, strict=True)
    ]


def compare_band(ours: dict[tuple, float], theirs: dict[tuple, float], n_segments: int) -> NDArray:
    """For the reference's loudest: how far each lies above the last of ours, if it is not among them, or its error.

    Shape (2, LOUDEST), with NaN for the one that does not apply. The unit is sum2F's standard deviation in noise,
    or a hundredth of the power if that is more.
    """
    values, last = np.array(list(theirs.values())[:LOUDEST]), min(ours.values())
    found = np.array([ours.get(template, np.nan) for template in list(theirs)[:LOUDEST]])
    unit = np.maximum(np.sqrt(8 * n_segments), (values - 4 * n_segments) / 100)
    return np.array([np.where(np.isnan(found), values - last, np.nan), found - values]) / unit


def at_scale(settings: Settings) -> None:
    """The screened search keeps only the loudest hundred of each tile, so its screen is as tight as it can be."""
    folder, rows = settings.folder.absolute(), []
    for number, (name, search) in enumerate(make_searches(folder, settings.quick).items()):
        reference, store = folder / f"unscreened-{number}.zarr", folder / f"screened-{number}.zarr"
        run_released(search, reference, len(settings.client.nthreads()))
        results = bwdask.run(search.replace(toplist={"size": LOUDEST}), store, settings.client)
        pairs = zip(band_values(store), band_values(reference), strict=True)
        missed, errors = np.hstack([compare_band(*pair, results.n_segments) for pair in pairs])
        figures = np.nanmax(missed, initial=0), np.sqrt(np.nanmean(errors**2)), np.nanmax(np.abs(errors))
        swapped = f"{np.count_nonzero(np.isnan(errors))} of {errors.size:,}"
        rows.append([name, f"{results.n_templates:.2g}", swapped, *(f"{figure:.3f}" for figure in figures)])
    header = ["Search", "Templates", "Replaced", "Their greatest lead over the hundredth", "Error, rms", "Largest"]
    settings.table("screening_at_scale", header, rows)


if __name__ == "__main__":
    run_parts("screening_at_scale", {"at_scale": at_scale})
