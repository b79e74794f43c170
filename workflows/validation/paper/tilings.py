"""The 1D and 2D tilings around a signal with no noise, for 120 x 3 d and a maximum mismatch of 0.05."""

from itertools import combinations

import numpy as np
import xarray as xr

import bwdask
from bwdask.report.figures import new_figure
from workflows.validation.paper import DAY, SPACES, paper_search
from workflows.validation.settings import Settings

MISMATCH = 0.05
SIGNAL = {"freq": 100.0, "asini": 1.8, "period": SPACES["P0"]["period"][0], "tasc": SPACES["P0"]["tasc"][0]}
UNITS = {"freq": ("μHz", 1e6), "asini": ("light-ms", 1e3), "period": ("s", 1), "tasc": ("s", 1)}


def search_around(settings: Settings, names: tuple[str, ...]) -> xr.Dataset:
    """The templates within a few steps of the signal, off centre, with the other parameters fixed at its own."""
    n_segments, depth, omega = 4 if settings.quick else 120, 2 * np.pi * SIGNAL["freq"], 2 * np.pi / SIGNAL["period"]
    tasc = 1 / (depth * SIGNAL["asini"] * omega)
    reach = {
        "freq": 0.4 / (3 * DAY),
        "asini": 1 / depth,
        "tasc": tasc,
        "period": tasc * SIGNAL["period"] / (0.87 * n_segments * DAY),
    }
    space = SIGNAL | {name: [SIGNAL[name] - 1.1 * reach[name], SIGNAL[name] + 1.4 * reach[name]] for name in names}
    base = paper_search("P0", n_segments, 3, MISMATCH)
    data = {"simulate": base.to_dict()["data"]["simulate"] | {"sqrt_sn": 0, "tsft": 400}, "assume_sqrt_sn": 1e-23}
    search = base.replace(data=data, space=space, injection=[SIGNAL | {"h0": 1e-24, "cosi": 0.5}])
    return bwdask.run(search, settings.folder / f"tiling-{'-'.join(names) or 'exact'}.zarr", settings.client)


def main(settings: Settings) -> None:
    exact = search_around(settings, ()).sum2F.item()
    choices = [*combinations(SIGNAL, 1), *combinations(SIGNAL, 2)]
    choices = [choices[1], choices[-1]] if settings.quick else choices
    figure, panels = new_figure(4, 3, height=2.3)
    rows = []
    for axes, names in zip(panels, choices, strict=False):
        found = search_around(settings, names)
        offsets = [(found[name].values - SIGNAL[name]) * UNITS[name][1] for name in names]
        labels, kept = [f"Δ{name} ({UNITS[name][0]})" for name in names], found.sum2F.values / exact
        if len(names) == 1:
            axes.plot(offsets[0], kept, "o")
            axes.axhline(1 - MISMATCH, color="black", linestyle="--")
        else:
            rims = np.where(kept >= 1 - MISMATCH, "red", "none")
            dots = axes.scatter(*offsets, c=kept, vmin=0.3, vmax=1, edgecolors=rims)
        axes.plot(0, 1 if len(names) == 1 else 0, "k*")
        axes.set(xlabel=labels[0], ylabel=labels[1] if len(names) > 1 else "sum2F / exact")
        rows.append([", ".join(names), kept.size, f"{1 - kept[0]:.3f}", int(np.sum(kept >= 1 - MISMATCH))])
    for axes in panels[len(choices) :]:
        axes.set_axis_off()
    figure.colorbar(dots, ax=panels[len(choices)], location="left", label="sum2F / exact")
    settings.table(
        "tilings", ["Searched", "Templates", "Best template's mismatch", f"Templates within {MISMATCH}"], rows
    )
    settings.plot("tilings", figure)
