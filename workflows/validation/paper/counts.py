"""Real against bulk template counts, and run time against count."""

import numpy as np
from matplotlib.axes import Axes

import bwdask
from bwdask.job import prepare
from bwdask.report.figures import new_figure
from workflows.validation.paper import DAY, SETUPS, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings


def box(setup: dict, freq: float, asini: float, width: float) -> bwdask.Search:
    """A narrow band of P0's periods and times of ascension."""
    return paper_search("P0", **setup).replace(space={"freq": [freq, freq + width], "asini": [asini, asini + 0.1]})


def real_count(search: bwdask.Search) -> int:
    """Every template of every tile, counted row by row."""
    tiling = prepare(search).tiling
    return sum(sheet.n_templates for tile in range(tiling.n_tiles) for sheet in tiling.tile(tile).sheets(tiling.region))


def _count_ratios(settings: Settings, setups: dict[str, dict], axes: Axes) -> None:
    frequencies, rows = (50, 200) if settings.quick else (10, 20, 50, 100, 200, 500, 699), []
    for name, setup in setups.items():
        boxes = [box(setup, freq, 1.9, 0.05) for freq in frequencies]
        formula = setup["n_segments"], setup["days"] * DAY, setup["max_mismatch"], 4
        ratios = [real_count(search) / closed_form_count(search.space, *formula) for search in boxes]
        axes.semilogx(frequencies, ratios, "o-", label=f"setup {name}")
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    axes.set(xlabel="frequency (Hz)", ylabel="real / bulk templates")
    settings.table("counts", ["Real / bulk, setup", *(f"{freq} Hz" for freq in frequencies)], rows)


def _run_times(settings: Settings, setups: dict[str, dict], axes: Axes) -> None:
    frequencies, rows = (20,) if settings.quick else (10, 20, 50, 100), []
    for name, setup in setups.items():
        measured = []
        for freq in frequencies:
            store = settings.folder / f"box-{name}-{freq}Hz.zarr"
            found = bwdask.run(box(setup, freq, 1.9, 0.02 / setup["days"]), store, settings.client)
            measured.append((found.attrs["n_templates"], bwdask.open_results(store, "tiles").seconds.sum().item()))
        axes.loglog(*zip(*measured, strict=True), "o", label=f"bwdask, setup {name}")
        rows.append([name, *(f"{count:.1e} in {seconds:.0f} s" for count, seconds in measured)])
    span = np.array(axes.get_xlim())
    axes.loglog(span, span * PAPER_SECONDS_A_TEMPLATE, "k--", label="paper: 0.145 ms a template")
    axes.set(xlabel="templates", ylabel="core-seconds")
    settings.table("run-times", ["Templates and time, setup", *(f"{freq} Hz" for freq in frequencies)], rows)


def main(settings: Settings) -> None:
    setups = {"I": SETUPS["I"] | {"n_segments": 20}} if settings.quick else {name: SETUPS[name] for name in ("I", "II")}
    figure, panels = new_figure(2)
    for draw, axes in zip((_count_ratios, _run_times), panels, strict=True):
        draw(settings, setups, axes)
        axes.legend()
    settings.plot("counts", figure)
