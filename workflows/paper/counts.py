"""Real against bulk template counts, and run time against count."""

import numpy as np

import bwdask
from bwdask.report.figures import new_figure
from workflows.paper import DAY, SETUPS, paper_search
from workflows.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.settings import Settings


def box(setup: dict, freq: float, asini: float, width: float) -> bwdask.Search:
    """A narrow band of P0's periods and times of ascension."""
    return paper_search("P0", **setup).replace(space={"freq": [freq, freq + width], "asini": [asini, asini + 0.1]})


def main(settings: Settings) -> None:
    figure, (counts, times) = new_figure(2)
    frequencies, rows = (50, 500) if settings.quick else (10, 20, 50, 100, 200, 350, 500, 699), []
    for name in ("I",) if settings.quick else ("I", "II"):
        setup, ratios = SETUPS[name] | ({"n_segments": 20} if settings.quick else {}), []
        for freq in frequencies:
            search = box(setup, freq, 1.9, 0.05)
            bulk = closed_form_count(search.space, setup["n_segments"], setup["days"] * DAY, setup["max_mismatch"], 4)
            ratios.append(search.plan().n_templates / bulk)
        counts.semilogx(frequencies, ratios, "o-", label=f"setup {name}")
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
        measured = []
        for freq in (20,) if settings.quick else (10, 20, 35, 60):
            store = settings.folder / f"box-{name}-{freq}Hz.zarr"
            found = bwdask.run(box(setup, freq, 1.9, 0.02 / setup["days"]), store, settings.client)
            measured.append((found.attrs["n_templates"], bwdask.open_results(store, "tiles").seconds.sum().item()))
        times.loglog(*zip(*measured, strict=True), "o", label=f"bwdask, setup {name}")
    span = np.array(times.get_xlim())
    times.loglog(span, span * PAPER_SECONDS_A_TEMPLATE, "k--", label="paper: 0.145 ms a template")
    counts.set(xlabel="frequency (Hz)", ylabel="real / bulk templates")
    times.set(xlabel="templates", ylabel="core-seconds")
    for axes in (counts, times):
        axes.legend()
    settings.table("counts", ["Real / bulk, setup", *(f"{freq} Hz" for freq in frequencies)], rows)
    settings.plot("counts", figure)
