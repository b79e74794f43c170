"""Plots of a plan and of a mismatch study."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bwdask.report.figures import Axes, Figure, LogLocator, default_style, new_figure


@default_style()
def reach_figure(*reaches: Mapping[str, Sequence[float]]) -> Figure:
    """The h0 that each planned search would detect, against frequency, beside torque balance."""
    figure, (axes,) = new_figure(height=4.5)
    # A NaN breaks the curves between two searches.
    freq, h0, balance = (
        np.hstack([[*reach[key], np.nan] for reach in reaches]) for key in ("freq", "h0", "torque_balance")
    )
    axes.plot(freq, h0, label="detected with 90% confidence")
    axes.plot(freq, balance, "k--", label="torque balance")
    axes.set(xlabel="frequency (Hz)", ylabel="$h_0$", yscale="log")
    if np.nanmax(freq) > 3 * np.nanmin(freq):
        axes.set_xscale("log")
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    else:
        axes.ticklabel_format(axis="x", useOffset=False)
    axes.legend()
    return figure


def draw_mismatch(axes: Axes, study: xr.Dataset) -> None:
    """Draw the histograms of a study's mismatches: over all the segments, and within each."""
    max_mismatch = study.attrs["max_mismatch"]
    edges = np.linspace(-0.1 * max_mismatch, min(1, 1.4 * max_mismatch), 46).tolist()
    semi_coherent = study["mismatch"].values.ravel()
    coherent = study["coherent_mismatch"].values.ravel()
    axes.hist(
        semi_coherent,
        edges,
        density=True,
        label=f"semi-coherent, mean {semi_coherent.mean():.3f}",
        histtype="stepfilled",
    )
    axes.hist(coherent, edges, density=True, label=f"coherent, mean {coherent.mean():.3f}", histtype="step")
    axes.axvline(max_mismatch, color="black", linestyle="--", label="max_mismatch")
    axes.set(xlabel="share of signal power lost", ylabel="density")
    # The room at the top is for the legend.
    axes.set_ylim(top=1.35 * axes.get_ylim()[1])
    axes.legend(fontsize="small", loc="upper left")


@default_style()
def mismatch_figure(study: xr.Dataset) -> Figure:
    """A figure with the histograms of a mismatch study."""
    figure, (axes,) = new_figure(height=4.5)
    draw_mismatch(axes, study)
    return figure
