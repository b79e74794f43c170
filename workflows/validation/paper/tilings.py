"""The 1D and 2D tilings around a signal with no noise, for 120 x 3 d and a maximum mismatch of 0.05."""

from itertools import combinations

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from numpy.typing import NDArray

import bwdask
from bwdask.report.figures import new_figure
from workflows.validation.paper import DAY, SPACES, paper_search, with_simulation
from workflows.validation.settings import Settings

MISMATCH = 0.05
SIGNAL = {"freq": 100.0, "asini": 1.8, "period": SPACES["P0"]["period"][0], "tasc": SPACES["P0"]["tasc"][0]}
# For the plots: each parameter's unit, and the number of those in the search's unit.
UNITS = {"freq": ("μHz", 1e6), "asini": ("light-ms", 1e3), "period": ("s", 1), "tasc": ("s", 1)}


def _half_widths(n_segments: int) -> dict[str, float]:
    """For each parameter, an offset that changes the signal's phase by roughly a radian. That spans a few templates."""
    angular_freq = 2 * np.pi * SIGNAL["freq"]
    omega = 2 * np.pi / SIGNAL["period"]
    tasc = 1 / (angular_freq * SIGNAL["asini"] * omega)
    # A change in the period shifts the orbit in proportion to the time from the middle, whose rms is 0.29 of the span.
    rms_time = 0.87 * n_segments * DAY
    return {
        "freq": 0.4 / (3 * DAY),
        "asini": 1 / angular_freq,
        "tasc": tasc,
        "period": tasc * SIGNAL["period"] / rms_time,
    }


def search_around(settings: Settings, names: tuple[str, ...]) -> xr.Dataset:
    """Search the parameters `names` about the signal, with the others fixed at the signal's. Returns the toplist."""
    n_segments = 4 if settings.quick else 120
    half_widths = _half_widths(n_segments)
    space = dict(SIGNAL)
    for name in names:
        # Off centre, because the bank has a template at the middle.
        space[name] = [SIGNAL[name] - 1.1 * half_widths[name], SIGNAL[name] + 1.4 * half_widths[name]]
    search = paper_search("P0", n_segments, 3, MISMATCH).replace(data={"assume_sqrt_sn": 1e-23})
    search = with_simulation(search, sqrt_sn=0, tsft=400)
    search = search.replace(space=space, injection=[SIGNAL | {"h0": 1e-24, "cosi": 0.5}])
    return bwdask.run(search, settings.folder / f"tiling-{'-'.join(names) or 'exact'}.zarr", settings.client)


def _offsets(toplist: xr.Dataset, name: str) -> NDArray:
    return (toplist[name].values - SIGNAL[name]) * UNITS[name][1]


def _label(name: str) -> str:
    return f"Δ{name} ({UNITS[name][0]})"


def _draw_1d(axes: Axes, toplist: xr.Dataset, kept: NDArray, name: str) -> None:
    """`kept` is each template's sum2F over that at the signal's exact parameters."""
    axes.plot(_offsets(toplist, name), kept, "o")
    axes.axhline(1 - MISMATCH, color="black", linestyle="--")
    axes.plot(0, 1, "k*")
    axes.set(xlabel=_label(name), ylabel="sum2F / exact")


def _draw_2d(axes: Axes, toplist: xr.Dataset, kept: NDArray, x: str, y: str) -> PathCollection:
    """Returns the dots, for a colour bar."""
    rims = np.where(kept >= 1 - MISMATCH, "red", "none")
    dots = axes.scatter(_offsets(toplist, x), _offsets(toplist, y), c=kept, vmin=0.3, vmax=1, edgecolors=rims)
    axes.plot(0, 0, "k*")
    axes.set(xlabel=_label(x), ylabel=_label(y))
    return dots


def main(settings: Settings) -> None:
    exact = search_around(settings, ()).sum2F.item()
    if settings.quick:
        choices = [("asini",), ("period", "tasc")]
    else:
        choices = [*combinations(SIGNAL, 1), *combinations(SIGNAL, 2)]
    figure, panels = new_figure(4, 3, height=2.3)
    rows = []
    for axes, names in zip(panels, choices, strict=False):
        toplist = search_around(settings, names)
        kept = toplist.sum2F.values / exact
        if len(names) == 1:
            _draw_1d(axes, toplist, kept, *names)
        else:
            dots = _draw_2d(axes, toplist, kept, *names)
        rows.append([", ".join(names), kept.size, f"{1 - kept[0]:.3f}", int(np.sum(kept >= 1 - MISMATCH))])

    unused = panels[len(choices) :]
    for axes in unused:
        axes.set_axis_off()
    figure.colorbar(dots, ax=unused[0], location="left", label="sum2F / exact")
    header = ["Searched", "Templates", "Best template's mismatch", f"Templates within {MISMATCH}"]
    settings.table("tilings", header, rows)
    settings.plot("tilings", figure)
