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

START = 1238166018
TSFT = 240
SQRT_SN = {"H1": 4e-24, "L1": 6e-24}
LINES = {"H1": [Line(300.31, 0.4)], "L1": [Line(300.77, 5.0, swing=2e-3)]}
# Each signal's frequency and h0. The first barely shows, and the last is a thousand sigma above the noise.
SIGNALS = ((300.012, 9e-26), (300.135, 1.2e-25), (300.521, 2e-25), (300.949, 2e-24))
# The number of each band's loudest entries that are compared.
N_COMPARED = 100
_PARAMETERS = ("freq", "asini", "period", "tasc")


def _make_sfts(folder: Path, days: int, random: np.random.Generator) -> None:
    bins = range(299 * TSFT, 302 * TSFT)
    for seed, (detector, sqrt_sn) in enumerate(SQRT_SN.items()):
        # The times are drawn even if the file exists, since the signals' orbits come from the same generator.
        times = locked_times(START, days * DAY, TSFT, random)
        path = folder / f"{detector}.sft"
        if not path.exists():
            data = sft_bins(times - START, bins, TSFT, seed, LINES[detector], glitches=0.002)
            write_sfts(path, detector, times, bins, TSFT, data * sqrt_sn * np.sqrt(TSFT / 2))


def make_searches(folder: Path, quick: bool) -> dict[str, bwdask.Search]:
    """Two searches, by name, of a month with gaps, unequal detectors, glitches, two lines and four signals."""
    days = 4 if quick else 30
    random = np.random.default_rng(14)
    _make_sfts(folder / "sfts", days, random)
    middle = START + days * DAY / 2
    injections = []
    for freq, h0 in SIGNALS:
        asini, period, tasc = random.uniform([2.0, 68023.86, middle - 90], [2.55, 68023.94, middle + 90]).tolist()
        injections.append({"freq": freq, "asini": asini, "period": period, "tasc": tasc, "h0": h0, "cosi": 0.5})
    fine = bwdask.Search(
        target={"ra": "16:19:55.067", "dec": "-15:38:25.02"},
        data={"sfts": [folder.absolute() / "sfts"]},
        segments={"duration": "1 d", "start": START},
        space={
            "freq": [300.0, 300.01 if quick else 301.0],
            "asini": [2.0, 2.02 if quick else 2.55],
            "period": [68023.86, 68023.94],
            "tasc": [middle - 100, middle + 100],
        },
        bank={"max_mismatch": 0.031},
        injection=injections,
    )
    longer = fine.replace(
        segments={"duration": "2 d" if quick else "3 d"},
        space={"freq": [300.1, 300.11 if quick else 300.6]},
        bank={"max_mismatch": 0.1},
    )
    return {"1 d, mismatch 0.031": fine, "3 d, mismatch 0.1": longer}


def run_released(search: bwdask.Search, store: Path, workers: int) -> None:
    """Run a search with the first release."""
    path = store.with_suffix(".toml")
    path.unlink(missing_ok=True)
    search.to_file(path)
    released_command(store.parent / "release", "run", path, f"--store={store}", f"--workers={workers}")


def band_toplists(store: Path) -> list[dict[tuple, float]]:
    """For each band, a dictionary from template to sum2F, loudest first."""
    bands = bwdask.open_results(store, "bands")
    # Rounded, because two versions can differ in the last bit of a template's asini.
    templates = np.stack([bands[name].values for name in _PARAMETERS], axis=-1).round(10)
    toplists = []
    for band_templates, sum2f in zip(templates, bands["sum2F"].values, strict=True):
        toplists.append(dict(zip(map(tuple, band_templates), sum2f, strict=True)))
    return toplists


def compare_band(screened: dict[tuple, float], reference: dict[tuple, float], n_segments: int) -> NDArray:
    """Compare the reference's loudest entries with the screened toplist. Returns the shape (2, N_COMPARED).

    The first row is for the entries that the screened toplist lacks: their lead over its last entry. The second is for
    the other entries: the error in their sum2F. Each row has NaN where it does not apply. The unit is the standard
    deviation of sum2F in noise, or a hundredth of the entry's power if that is more.
    """
    templates = list(reference)[:N_COMPARED]
    expected = np.array([reference[template] for template in templates])
    found = np.array([screened.get(template, np.nan) for template in templates])
    leads = np.where(np.isnan(found), expected - min(screened.values()), np.nan)
    unit = np.maximum(np.sqrt(8 * n_segments), (expected - 4 * n_segments) / 100)
    return np.array([leads, found - expected]) / unit


def at_scale(settings: Settings) -> None:
    """Run each search with both versions, and tabulate the differences."""
    folder = settings.folder.absolute()
    rows = []
    for number, (name, search) in enumerate(make_searches(folder, settings.quick).items()):
        reference = folder / f"unscreened-{number}.zarr"
        run_released(search, reference, len(settings.client.nthreads()))
        # Keeping no more entries than are compared makes the screen as tight as it can be.
        store = folder / f"screened-{number}.zarr"
        results = bwdask.run(search.replace(toplist={"size": N_COMPARED}), store, settings.client)

        pairs = zip(band_toplists(store), band_toplists(reference), strict=True)
        leads, errors = np.hstack([compare_band(*pair, results.n_segments) for pair in pairs])
        rows.append(
            [
                name,
                f"{results.n_templates:.2g}",
                f"{np.count_nonzero(np.isnan(errors))} of {errors.size:,}",
                f"{np.nanmax(leads, initial=0):.3f}",
                f"{np.sqrt(np.nanmean(errors**2)):.3f}",
                f"{np.nanmax(np.abs(errors)):.3f}",
            ]
        )
    header = ["Search", "Templates", "Replaced", "Their greatest lead over the hundredth", "Error, rms", "Largest"]
    settings.table("screening_at_scale", header, rows)


if __name__ == "__main__":
    run_parts("screening_at_scale", {"at_scale": at_scale})
