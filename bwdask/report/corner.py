"""The corner plot of one survivor's posterior."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from bwdask.candidates.estimation.posterior import free_parameters
from bwdask.report.figures import Axes, Figure
from bwdask.report.result_plots import scaled_label

_BINS = 24
_PANEL_INCHES = 1.3
# The contours hold these shares of the draws.
_SHARES = (0.9, 0.5)


def _shown(survivor: xr.Dataset, name: str) -> tuple[NDArray, str]:
    """A parameter's draws as they are plotted, and their label. Those that are known to many digits are offsets."""
    draws = survivor[name].values
    if name in ("h0", "cosi", "psi"):
        exponent, label = scaled_label(name, name, draws.max() if name == "h0" else 1)
        return draws / 10.0**exponent, label
    offsets = draws - np.median(draws)
    exponent, label = scaled_label(name, f"Δ{name}", np.abs(offsets).max())
    return offsets / 10.0**exponent, label


def _draw_contours(axes: Axes, x: NDArray, y: NDArray) -> None:
    counts, x_edges, y_edges = np.histogram2d(x, y, _BINS)
    density = gaussian_filter(counts, 0.8)
    falling = np.sort(density.ravel())[::-1]
    levels = [falling[np.searchsorted(np.cumsum(falling), share * falling.sum())] for share in _SHARES]
    middles = [(edges[1:] + edges[:-1]) / 2 for edges in (x_edges, y_edges)]
    axes.contourf(*middles, density.T, np.unique([*levels, 2 * falling[0]]), colors=["#aecde6", "C0"])
    axes.set_ylim(y_edges[0], y_edges[-1])


def corner_figure(survivor: xr.Dataset) -> Figure:
    """Each free parameter's histogram, and each pair's 50% and 90% regions. Grey marks what is unconstrained."""
    names = free_parameters(survivor)
    if "period" not in names and "tasc_mid" in names:
        # With a fixed period, the two times of ascension differ only by a constant.
        names.remove("tasc_mid")
    draws, labels = zip(*(_shown(survivor, name) for name in names), strict=True)
    unconstrained = survivor["unconstrained"].item().split(", ")
    side = 1 + _PANEL_INCHES * len(names)
    figure = Figure(figsize=(side, side))
    margin = 0.9 / side
    layout = {"left": margin, "bottom": margin, "right": 0.99, "top": 0.99, "wspace": 0.08, "hspace": 0.08}
    grid = figure.add_gridspec(len(names), len(names), **layout)
    for row, name in enumerate(names):
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column])
            if column < row:
                _draw_contours(axes, draws[column], draws[row])
                axes.locator_params(axis="y", nbins=3)
            else:
                axes.hist(draws[row], _BINS, color="0.6" if name in unconstrained else "C0")
                axes.set_yticks([])
            axes.set(xlim=(draws[column].min(), draws[column].max()), xlabel=labels[column])
            axes.set_ylabel(labels[row] if row else "")
            axes.locator_params(axis="x", nbins=3)
            axes.tick_params(labelsize="small")
            axes.label_outer()
    note = "Contours hold 50% and 90%.\nΔ is from the median." + ("\nGrey: not constrained." * any(unconstrained))
    figure.text(0.98, 0.98, note, ha="right", va="top")
    return figure
