"""Plots of a plan and of a mismatch study."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from bwdask.report.figures import Axes, Figure, LogLocator, default_style, new_figure


@default_style()
def reach_figure(reach: Mapping[str, Sequence[float]]) -> Figure:
    figure, (axes,) = new_figure(height=4.5)
    axes.plot(reach["freq"], reach["h0"], label="detected with 90% confidence")
    axes.plot(reach["freq"], reach["torque_balance"], "k--", label="torque balance")
    wide = reach["freq"][-1] > 3 * reach["freq"][0]
    axes.set(xlabel="frequency (Hz)", ylabel="$h_0$", yscale="log", xscale="log" if wide else "linear")
    if wide:
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter="")
    axes.legend()
    return figure


def draw_mismatch(axes: Axes, study: xr.Dataset) -> None:
    limit = study.attrs["max_mismatch"]
    edges = np.linspace(-0.1 * limit, min(1, 1.4 * limit), 46).tolist()
    for name, label, kind in (("mismatch", "semi-coherent", "stepfilled"), ("coherent_mismatch", "coherent", "step")):
        values = study[name].values.ravel()
        axes.hist(values, edges, density=True, histtype=kind, label=f"{label}, mean {values.mean():.3f}")  # type: ignore[arg-type]
    axes.axvline(limit, color="black", linestyle="--", label="max_mismatch")
    axes.set(xlabel="share of signal power lost", ylabel="density")
    axes.set_ylim(top=1.35 * axes.get_ylim()[1])
    axes.legend(fontsize="small", loc="upper left")


@default_style()
def mismatch_figure(study: xr.Dataset) -> Figure:
    figure, (axes,) = new_figure(height=4.5)
    draw_mismatch(axes, study)
    return figure
