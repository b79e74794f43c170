"""Real against bulk template counts, and run time against count."""

import numpy as np
from matplotlib.axes import Axes

import bwdask
from bwdask.job import prepare
from bwdask.report.figures import new_figure
from workflows.validation.paper import DAY, SETUPS, paper_search
from workflows.validation.paper.formulas import PAPER_SECONDS_A_TEMPLATE, closed_form_count
from workflows.validation.settings import Settings


def box(setup: dict, freq: float, width: float) -> bwdask.Search:
    """A search of `width` Hz from `freq`, and of 0.1 ls in asini, over P0's periods and times of ascension."""
    return paper_search("P0", **setup).replace(space={"freq": [freq, freq + width], "asini": [1.9, 2.0]})


def real_count(search: bwdask.Search) -> int:
    """The number of templates in the search's bank, counted row by row."""
    tiling = prepare(search).tiling
    count = 0
    for number in range(tiling.n_tiles):
        count += sum(sheet.n_templates for sheet in tiling.tile(number).sheets(tiling.region))
    return count


def _count_ratios(settings: Settings, setups: dict[str, dict], axes: Axes) -> None:
    """Tabulate and draw the real count over the paper's closed form, against frequency."""
    frequencies = (50, 200) if settings.quick else (10, 20, 50, 100, 200, 500, 699)
    rows = []
    for name, setup in setups.items():
        ratios = []
        for freq in frequencies:
            search = box(setup, freq, 0.05)
            bulk = closed_form_count(search.space, setup["n_segments"], setup["days"] * DAY, setup["max_mismatch"], 4)
            ratios.append(real_count(search) / bulk)
        axes.semilogx(frequencies, ratios, "o-", label=f"setup {name}")
        rows.append([name, *(f"{ratio:.2f}" for ratio in ratios)])
    axes.set(xlabel="frequency (Hz)", ylabel="real / bulk templates")
    settings.table("counts", ["Real / bulk, setup", *(f"{freq} Hz" for freq in frequencies)], rows)


def _run_times(settings: Settings, setups: dict[str, dict], axes: Axes) -> None:
    """Run small searches, and tabulate and draw their tiles' time against their number of templates."""
    frequencies = (20,) if settings.quick else (10, 20, 50, 100)
    rows = []
    for name, setup in setups.items():
        counts = []
        times = []
        for freq in frequencies:
            store = settings.folder / f"box-{name}-{freq}Hz.zarr"
            toplist = bwdask.run(box(setup, freq, 0.02 / setup["days"]), store, settings.client)
            counts.append(toplist.attrs["n_templates"])
            times.append(bwdask.open_results(store, "tiles").seconds.sum().item())
        axes.loglog(counts, times, "o", label=f"bwdask, setup {name}")
        cells = [f"{count:.1e} in {seconds:.0f} s" for count, seconds in zip(counts, times, strict=True)]
        rows.append([name, *cells])
    span = np.array(axes.get_xlim())
    axes.loglog(span, span * PAPER_SECONDS_A_TEMPLATE, "k--", label="paper: 0.145 ms a template")
    axes.set(xlabel="templates", ylabel="core-seconds")
    settings.table("run-times", ["Templates and time, setup", *(f"{freq} Hz" for freq in frequencies)], rows)


def main(settings: Settings) -> None:
    setups = {"I": SETUPS["I"], "II": SETUPS["II"]}
    if settings.quick:
        setups = {"I": SETUPS["I"] | {"n_segments": 20}}
    figure, (left, right) = new_figure(2)
    _count_ratios(settings, setups, left)
    _run_times(settings, setups, right)
    left.legend()
    right.legend()
    settings.plot("counts", figure)
